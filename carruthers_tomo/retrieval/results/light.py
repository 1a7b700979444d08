"""The light of a retrieved gas along any rays, with its error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...physics import Medium
from ...physics.constants import INNER_RE, OUTER_RE
from ...physics.nodes import Nodes, ShellTracer, lowest_radius
from ...physics.radiance import ends_on_earth, reaching
from ...physics.transfer import Light, choose_transfer
from ...physics.transfer.limb import FINE_CUTS, LimbTransfer, limb_nodes
from ...projector import ViewGeom
from ..density.design import Design
from ..density.inner import depth_of
from ..limb.errors import transfer_error
from ..limb.forward import GasState, LimbScene
from ..limb.jacobian import Differences, LimbPoint
from ..terms.change import size_of
from ..terms.motion import STEPS
from .estimate import DensityEstimate, Pair

_RAYS = 1024  # at once
_RELIT = 0.02  # the gas's light is solved again when it has changed by this much. Each ray's own gas is always exact
_STEPS_IN_HOUR = 6  # to which times are rounded


@dataclass(frozen=True)
class Illumination:
    """What a fit knows of the light, beside the density."""

    medium: Medium  # with the fitted motion
    times: np.ndarray
    g_factor: np.ndarray  # at those times, in 1/s
    thermosphere: float = 1.0  # the factor on its excess
    motion_factor: Tensor | None = None  # (step of `moved`, mode): its error, by the modes of the inner gas's factor


class GasLight:
    """The light of one estimate. Without an inner gas, rays that reach below 3 Re get NaN, with a warning."""

    def __init__(self, estimate: DensityEstimate, illumination: Illumination) -> None:
        self._estimate, self._illumination = estimate, illumination
        self._design = Design(estimate.basis)
        self._of_change = Design(estimate.change.basis) if estimate.change else None
        self._trace = ShellTracer(np.geomspace(INNER_RE, OUTER_RE, 20), torch.device("cpu"))

    @cached_property
    def _point(self) -> LimbPoint:
        """The calm gas from the exobase outward, about which the errors are worked out."""
        inner, known = self._estimate.inner, self._illumination
        assert inner
        zeros = inner.mean.new_zeros(len(STEPS))
        state = self._estimate.mean, inner.mean[-inner.basis.size :], zeros, zeros[:1] + math.log(known.thermosphere)
        scene = LimbScene(inner.basis, known.medium, GasState(*state))
        return LimbPoint(scene, Differences(scene.rounded()))

    def _density(self, change: Tensor | None, nodes: Nodes) -> Tensor:
        """Return cm^-3 at each node, as a transfer takes it."""
        inner = self._estimate.inner
        calm = self._point.scene.density(nodes) if inner else self._design.gas(self._estimate.mean)(nodes)
        if change is None or self._of_change is None:
            return calm.clamp_min(0)
        left = inner.basis.fading(depth_of(nodes.log_radius.exp())) if inner else 1.0
        return (calm * (1 + left * self._of_change.density(nodes, change))).clamp_min(0)

    def _light(self, change: Tensor | None) -> Light:
        known, gas = self._illumination, partial(self._density, change)
        if self._estimate.inner:
            return LimbTransfer(known.medium).illuminate(gas, known.thermosphere)
        return choose_transfer(known.medium, torch.device("cpu")).illuminate(gas)

    def _calm_error(self, starts: Tensor, rays: Tensor) -> Tensor:
        """Return each ray's relative 1 sigma from the calm gas, its motion and the transfer."""
        estimate, of_motion = self._estimate, self._illumination.motion_factor
        if not estimate.inner:
            column, sigma = replace(estimate, change=None).column(ViewGeom(starts, rays), inner=False)
            return torch.from_numpy(sigma / np.where(column > 0, column, np.inf))
        of_inner = estimate.inner.factor[-estimate.inner.basis.size :]
        assert of_motion is not None
        parts = estimate.factor, of_inner, of_motion
        factor = torch.cat([pad(each, (0, of_motion.shape[1] - each.shape[1])) for each in parts])
        by_gas = self._point.along(starts, rays).by_gas[:, : len(factor)].nan_to_num()
        return (by_gas @ factor).norm(dim=1).hypot(transfer_error(lowest_radius(starts, rays)))

    def _shone(self, light: Light, step: float | None, starts: Tensor, rays: Tensor) -> Tensor:
        """Return the rays' light for g = 1/s, and its 1 sigma from the farthest gas and the change at that step."""
        nodes = limb_nodes(starts, rays, FINE_CUTS) if self._estimate.inner else self._trace(starts, rays)
        density = self._density(self._change_at(step), nodes)
        shine = light.shine(nodes, density, slopes=True)
        found = (shine.brightness * density).sum(1)
        # Without the inner gas, `_calm_error` is that of a column, which has this already.
        far = self._estimate.continuation_sigma(nodes, shine.brightness * density) * bool(self._estimate.inner)
        if step is None:
            return torch.stack([found, far])
        assert shine.slopes
        assert self._of_change
        assert self._estimate.change
        rows = self._of_change.rows(nodes, shine.slopes.density * density)
        return torch.stack([found, (rows @ self._estimate.change.factor[round(step)]).norm(dim=1).hypot(far)])

    def _change_at(self, step: float | None) -> Tensor | None:
        if step is None or not (change := self._estimate.change):
            return None
        return change.mean[math.floor(step)].lerp(change.mean[math.ceil(step)], step % 1)

    def along(self, starts: Tensor, rays: Tensor, times: np.ndarray, steps: np.ndarray | None) -> Pair:
        """Return Rayleighs and their 1 sigma along unit rays: of the calm gas, or at `steps` of its change."""
        estimate, known = self._estimate, self._illumination
        lacking = "They get NaN, since the product has no gas there."
        blocked = ends_on_earth(starts, rays) if estimate.inner else reaching(starts, rays, INNER_RE, lacking)
        found = torch.full((2, len(rays)), torch.nan, dtype=torch.float64)
        usable = (~blocked & (starts + rays).isfinite().all(1)).nonzero()[:, 0]
        rounded = np.zeros(len(rays)) if steps is None else np.round(steps * _STEPS_IN_HOUR) / _STEPS_IN_HOUR
        light, lit = None, None
        for place in np.unique(rounded[usable]).tolist():
            change = self._change_at(step := None if steps is None else place)
            if light is None or self._is_far(change, lit):
                light, lit = self._light(change), change
            for part in usable[torch.from_numpy(rounded)[usable] == place].split(_RAYS):
                found[:, part] = self._shone(light, step, starts[part], rays[part])
        for part in usable.split(_RAYS) if len(usable) else ():
            found[1, part] = found[1, part].hypot(found[0, part] * self._calm_error(starts[part], rays[part]))
        value, sigma = found.numpy() * np.interp(times.astype(float), known.times.astype(float), known.g_factor)
        return value, sigma

    def _is_far(self, change: Tensor | None, lit: Tensor | None) -> bool:
        if change is None or lit is None or self._of_change is None:
            return False
        return bool(size_of(self._of_change.basis, (change - lit)[None].numpy())[0] > _RELIT)
