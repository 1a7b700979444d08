"""The gas below 3 Re, which no fitted ray measures: a standard profile, scaled to the density above it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constants import INNER_RE, RE_KM

FLOOR_RE = 1 + 110 / RE_KM  # molecular oxygen absorbs the light that sinks this far
_ESCAPE_PARAMETER = 7.58  # G M m / (k T Re), for hydrogen at 1000 K
# The thermosphere: about 1e7 cm^-3 at the floor at solar maximum, falling off with the heavier air's scale height.
_THERMOSPHERE_EXCESS, _THERMOSPHERE_HEIGHT_RE = 75.0, 12 / RE_KM
_OUTER_EXPONENT = 2.75  # only a reference: the solver multiplies it by the true density's ratio to it


def core_profile(radius_re: Tensor) -> Tensor:
    """The density over that at 3 Re in the same direction; 1 from there outward."""
    radius = radius_re.clamp(FLOOR_RE, INNER_RE)
    thermosphere = 1 + _THERMOSPHERE_EXCESS * torch.exp((FLOOR_RE - radius) / _THERMOSPHERE_HEIGHT_RE)
    return thermosphere * torch.exp(_ESCAPE_PARAMETER * (1 / radius - 1 / INNER_RE))


def standard_profile(radius_re: Tensor) -> Tensor:
    """The core, continued outward by a power law."""
    return core_profile(radius_re) * (radius_re / INNER_RE).clamp_min(1) ** -_OUTER_EXPONENT
