"""How much the radiative transfer changes the light of the fitted gas, against impact parameter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ...observations.polar import polar_rays
from ...physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ...physics.medium import phase_function
from ...projector import ViewGeom
from ..forward import Scene
from ..measurements.views import View
from .estimate import DensityEstimate

_IMPACTS_RE = np.geomspace(INNER_RE * 1.01, PRODUCT_OUTER_RE, 16)
_ANGLES = 2 * np.pi * (np.arange(12) + 0.5) / 12


@dataclass(frozen=True)
class Correction:
    """What the transfer does to the light, as seen from one position."""

    position_re: np.ndarray
    impact_re: np.ndarray
    ratio: np.ma.MaskedArray  # (impact, angle): the radiance over that of thin gas. Masked in the shadow


def transfer_correction(scene: Scene, views: list[View], estimate: DensityEstimate) -> Correction | None:
    """Return the calm gas's correction from the middle view.

    It is None without a view from outside the gas, or with no gas.
    """
    if not (views := [view for view in views if view.is_distant]):
        return None
    position = views[len(views) // 2].starts.mean(0)
    rays = polar_rays(position, _IMPACTS_RE[:, None], _ANGLES)
    ones = np.ones(rays.shape[:-1])
    view = View.select(0, position, rays, ones, ones, ones)
    light = scene.gas.radiance(view)
    column = replace(estimate, mean=scene.gas.coefficients.cpu()).column(ViewGeom(view.starts, view.rays), inner=False)[
        0
    ]
    thin = 1e-6 * phase_function(torch.from_numpy(view.rays)).numpy() * column
    ratio = np.full(ones.shape, np.nan)
    ratio.flat[view.index] = light / np.where(thin > 0, thin, np.nan)
    return Correction(position, _IMPACTS_RE, np.ma.masked_invalid(ratio)) if np.isfinite(ratio).any() else None
