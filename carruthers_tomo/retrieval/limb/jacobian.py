"""The Jacobian of the limb's light.

What a ray's own gas emits and absorbs is differentiated exactly. The gas elsewhere shades it and lights it, and at the
limb that nearly cancels the rest. It is smooth, and comes from differences of the whole transfer in a rough form, for a
small basis of relative changes of the density: the probes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ...physics.constants import EXOBASE_RE
from ...physics.nodes import Nodes
from ...physics.transfer import Light
from ...physics.transfer.limb import ROUGH_CUTS, ROUGH_DEGREE, LimbTransfer, limb_nodes
from ...physics.transfer.mesh import POLE_RE
from ...physics.transfer.modes import degrees, solar_harmonics
from ..terms.motion import STEPS, moved
from .forward import DIRECTIONS, SHARES, LimbScene, light_and_slopes

_PROBE_INTERVALS = (7, 4, 2, 1)  # of the probes' splines, for each degree
_PROBED_RE = 15.0  # further out the probes are held
_STEP = 1e-3
_RADII_RE = torch.from_numpy(POLE_RE + np.geomspace(EXOBASE_RE - POLE_RE, _PROBED_RE - POLE_RE, 24))

_Probe = tuple[int, int, int]  # its degree, harmonic and spline


def _probe_splines(radius_re: Tensor) -> list[Tensor]:
    """Return (..., spline) for each degree."""
    height = (radius_re.clamp(EXOBASE_RE, _PROBED_RE) - POLE_RE).log().cpu().numpy()
    place = (height - math.log(EXOBASE_RE - POLE_RE)) / math.log((_PROBED_RE - POLE_RE) / (EXOBASE_RE - POLE_RE))
    return [radius_re.new_tensor(BSpline(np.arange(-3, n + 4) / n, np.eye(n + 3), 3)(place)) for n in _PROBE_INTERVALS]


@cache
def _probes() -> list[_Probe]:
    of_harmonic = enumerate(degrees(len(_PROBE_INTERVALS) - 1).tolist())
    return [(degree, k, spline) for k, degree in of_harmonic for spline in range(_PROBE_INTERVALS[degree] + 3)]


def _probed(scene: LimbScene) -> Callable[[_Probe | None, Nodes], Tensor]:
    """Return the density after a probe's step, or after none. It keeps what it works out for each set of nodes."""
    known: dict[int, tuple[Nodes, Tensor, list[Tensor], Tensor]] = {}

    def changed(probe: _Probe | None, nodes: Nodes) -> Tensor:
        if id(nodes) not in known:
            radius = nodes.log_radius.exp()
            angular = solar_harmonics(nodes.points() / radius[..., None], len(_PROBE_INTERVALS) - 1)
            known[id(nodes)] = nodes, scene.density(nodes), _probe_splines(radius), angular
        _, density, splines, angular = known[id(nodes)]
        return density * (1 + _STEP * splines[probe[0]][..., probe[2]] * angular[probe[1]]) if probe else density

    return changed


@dataclass(frozen=True, eq=False)
class Differences:
    """The rough light in one gas, and after a step in each probe, in the motion and in the thermosphere."""

    scene: LimbScene

    @cached_property
    def _lights(self) -> list[Light]:
        """The light without a step, and then after each."""
        scene, changed = self.scene, _probed(self.scene)
        rough = partial(LimbTransfer, rough=True, device=scene.device)
        transfer, same, layer = rough(scene.medium), partial(changed, None), scene.thermosphere
        moving = (rough(moved(scene.medium, step)) for step in np.diag(STEPS).tolist())
        near = transfer.illuminate(same, layer)
        first = transfer.illuminate(same, layer, near)

        def probed(probe: _Probe) -> Light:
            gas = partial(changed, probe)
            return (
                transfer.shaded(first, gas, layer) if probe[0] > ROUGH_DEGREE else transfer.illuminate(gas, layer, near)
            )

        return [
            first,
            *map(probed, _probes()),
            *(each.illuminate(same, layer, near) for each in moving),
            transfer.illuminate(same, layer * math.exp(_STEP), near),
        ]

    def along(self, starts: Tensor, rays: Tensor) -> Tensor:
        """Return (ray, step): d ln(light). A probe's is through the gas off the ray alone."""
        device, changed = self.scene.device, _probed(self.scene)
        nodes = limb_nodes(starts.to(device), rays.to(device), ROUGH_CUTS).remembering()
        first, *others = self._lights
        light, by_node = light_and_slopes(first, nodes, same := changed(None, nodes))
        found = []
        for each, probe in zip(others, [*_probes(), *[None] * (len(STEPS) + 1)], strict=True):
            stepped = (each.shine(nodes, density := changed(probe, nodes)).brightness * density).sum(1)
            found.append((stepped / light).log() - (by_node * (density - same)).sum(1))
        return torch.stack(found, 1).cpu() / rays.new_tensor([*[_STEP] * len(_probes()), *STEPS, _STEP])


class LimbJacobian(NamedTuple):
    """The light along some rays, to first order in the gas."""

    light: Tensor
    by_gas: Tensor  # d ln(light) by the fields of a `GasState`
    differences: Tensor  # from which part of that is made


@dataclass(frozen=True, eq=False)
class LimbPoint:
    """A linearisation point of the limb's light. Its `differences` may be those of a gas that is like it."""

    scene: LimbScene
    differences: Differences

    @cached_property
    def _as_probes(self) -> Tensor:
        """(probe, outer and inner coefficient): the probes that are nearest to what each coefficient does."""
        density, rows = self.scene.on_spheres(_RADII_RE)
        amplitudes = solar_harmonics(DIRECTIONS, len(_PROBE_INTERVALS) - 1) * SHARES @ (rows / density[..., None])
        fitting = list(map(torch.linalg.pinv, _probe_splines(_RADII_RE)))
        return torch.stack([fitting[degree][spline] @ amplitudes[:, k] for degree, k, spline in _probes()])

    def along(self, starts: Tensor, rays: Tensor, differences: Tensor | None = None) -> LimbJacobian:
        """Return the Jacobian along some rays. If their `differences` are given, those are not taken again."""
        differences = self.differences.along(starts, rays) if differences is None else differences
        light, on_ray = self.scene.along(limb_nodes(starts.to(self.scene.device), rays.to(self.scene.device)))
        off_ray, others = differences.tensor_split([len(_probes())], 1)
        return LimbJacobian(light, torch.cat([on_ray + off_ray @ self._as_probes, others], 1), differences)
