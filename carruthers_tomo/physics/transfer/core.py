"""The standard core: a profile below 3 Re, scaled to the density above it, for where the inner gas is not known."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constants import ESCAPE_KELVIN, INNER_RE, RE_KM, UNIT_KELVIN
from ..motion import Motion

FLOOR_RE = 1 + 110 / RE_KM  # molecular oxygen absorbs the light that sinks this far
EARTH_DEPTH = 1e3  # of a node under the floor
# The thermosphere: about 1e7 cm^-3 at the floor at solar maximum, falling off with the heavier air's scale height.
_THERMOSPHERE_EXCESS, _THERMOSPHERE_HEIGHT_RE = 75.0, 12 / RE_KM
_OUTER_EXPONENT = 2.75  # only a reference: the solver multiplies it by the true density's ratio to it


def thermosphere(radius_re: Tensor, factor: float = 1.0) -> Tensor:
    """Return the density over the barometric one, with the standard excess of gas multiplied by a factor."""
    depth = (FLOOR_RE - radius_re).clamp_max(0) / _THERMOSPHERE_HEIGHT_RE
    return 1 + factor * _THERMOSPHERE_EXCESS * depth.exp()


def core_profile(radius_re: Tensor, motion: Motion | None = None) -> Tensor:
    """Return the density over that at 3 Re in the same direction; 1 from there outward.

    It is that of the exosphere which has the `motion`, or else barometric at 1000 K.
    """
    radius = radius_re.clamp(FLOOR_RE, INNER_RE)
    if motion is not None:
        return thermosphere(radius) * motion.density(radius.log()) / motion.density(radius.new_tensor(INNER_RE).log())
    return thermosphere(radius) * torch.exp(ESCAPE_KELVIN / UNIT_KELVIN * (1 / radius - 1 / INNER_RE))


def standard_profile(radius_re: Tensor) -> Tensor:
    """Return the core, continued outward by a power law."""
    return core_profile(radius_re) * (radius_re / INNER_RE).clamp_min(1) ** -_OUTER_EXPONENT
