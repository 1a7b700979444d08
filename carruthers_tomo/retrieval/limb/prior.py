"""What is known of the inner gas before the limb is seen."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...physics import Medium
from ...physics.constants import EXOBASE_RE, INNER_RE
from ..density.inner import InnerBasis, depth_of
from ..terms.motion import STEPS, moved

# The mean profile is compared with the collisionless law on these spheres.
LAW_RE = torch.from_numpy(np.concatenate([np.geomspace(EXOBASE_RE, INNER_RE, 9)[:-1], [INNER_RE, 3.7, 4.5]]))
# Charge exchange and radiation pressure act more, the longer atoms fly. So the rms departure is this times r in Re.
# It is the likeliest for the profiles of Hodges' (1994) eight gases and as many of test atoms, with the motion fitted.
_DEPARTURE, _DEPARTURE_LENGTH = 0.05, 0.7
_FREE = 3.0  # the 1 sigma of a logarithm that the law or the data are to fix
# The rms of degrees 1 to 3 at the exobase, as in Hodges' (1994) eight. They fall as 1 / r^2, to those of the outer gas.
_AT_EXOBASE, _ALOFT, _LENGTH = (0.45, 0.25, 0.08), (0.15, 0.1, 0.05), 0.5
THERMOSPHERE_SIGMA = 0.7  # of ln(its excess): it changes far less over a solar cycle than the exobase's density does
_RADII_RE = torch.from_numpy(np.geomspace(EXOBASE_RE, INNER_RE, 30))


def matern(apart: Tensor) -> Tensor:
    """Return the correlation of a Matern-3/2 process, at distances in its own length."""
    return (1 + apart.abs()) * (-apart.abs()).exp()


def log_law(medium: Medium, radius_re: Tensor = LAW_RE) -> Tensor:
    """Return ln of a collisionless exosphere's density, over that at its exobase."""
    return medium.motion.density(radius_re.log()).log()


def law_by_motion(medium: Medium) -> Tensor:
    """Return (sphere, step of `moved`): the derivatives of `log_law`."""
    stepped = torch.stack([log_law(moved(medium, step)) for step in np.diag(STEPS).tolist()], 1)
    return (stepped - log_law(medium)[:, None]) / stepped.new_tensor(STEPS)


def law_covariance() -> Tensor:
    """Return that of ln(the mean density) less `log_law`. Its constant part is the exobase's unknown density."""
    size, place = _DEPARTURE * LAW_RE, LAW_RE.log() / _DEPARTURE_LENGTH
    return size.outer(size) * matern(place[:, None] - place) + _FREE**2 + 1e-5 * torch.eye(len(size))


def first_guess(basis: InnerBasis, medium: Medium) -> Tensor:
    """Return the coefficients of a spherical gas that follows the law, as far as it can without a kink."""
    law, depth = log_law(medium, _RADII_RE), depth_of(_RADII_RE)
    monopole = torch.linalg.pinv(basis.splines(0, depth)) @ (law - law[-1] - basis.outer.exponent * depth)
    return torch.cat([monopole, monopole.new_zeros(basis.size - len(monopole))])


def inner_factor(basis: InnerBasis) -> Tensor:
    """Return a factor of the coefficients' covariance. Each harmonic is a process that starts from rest at 3 Re."""
    depth = depth_of(_RADII_RE)
    place = depth / _LENGTH
    value, slope = matern(place), place * (-place).exp()
    given = matern(place[:, None] - place) - value.outer(value) - slope.outer(slope)
    blocks = [_FREE * torch.eye(basis.monopole_size, dtype=torch.float64)]
    for degree, (low, high) in enumerate(zip(_AT_EXOBASE, _ALOFT, strict=True), 1):
        rms = (low * (EXOBASE_RE / _RADII_RE) ** 2).hypot(depth.new_tensor(high)) / (2 * degree + 1) ** 0.5
        fitted = torch.linalg.pinv(basis.splines(degree, depth)) * rms
        blocks += [torch.linalg.cholesky(fitted @ given @ fitted.T)] * (2 * degree + 1)
    return torch.block_diag(*blocks)
