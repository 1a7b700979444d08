"""The radiance that a set of unknowns predicts, and its derivatives.

density  = background(c) * (1 + change(d at the view's time))
radiance = gain * g * integral of brightness * density + offset
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..physics import Medium
from ..physics.nodes import Nodes, ShellTracer
from ..physics.sunward import SunwardLines, fine_lines
from .basis import Basis
from .design import Design
from .views import View

CHANGE_BASIS = Basis((8, 2))
_KEPT_RAYS = 90_000  # about 350 MB of nodes and the light at them


@dataclass(frozen=True)
class State:
    static: Tensor  # the basis's coefficients, then each camera's gain less 1, then each camera's offset in R
    change: Tensor  # (knot, coefficient); no knots where the density is taken to be constant


@dataclass(frozen=True)
class Linearised:
    """Derivatives for some rays of a view. Those by the static unknowns before `first` are zero."""

    part: slice
    first: int
    by_static: Tensor
    by_change: Tensor | None


class ForwardModel:
    def __init__(self, basis: Basis, medium: Medium, cameras: int, device: torch.device, backend: str = "auto") -> None:
        self.basis, self.medium, self.cameras, self.device = basis, medium, cameras, device
        self.design, self.change_design = Design(basis, backend), Design(CHANGE_BASIS, backend)
        self._trace = ShellTracer(basis.shells_re, device, backend)
        self._traced: WeakKeyDictionary[View, list[tuple[slice, Nodes]]] = WeakKeyDictionary()
        if medium.optical_depth:
            self.fine, self.coarse = fine_lines(device), SunwardLines(5, 24, 16, 3, device)

    def depth_by_change(self, per_node: Tensor) -> Tensor:
        """(coarse table entry, coefficient): the sunward sum of `per_node` times each function of the change."""
        lines, cuts = self.coarse.nodes, self.coarse.shape[2] - 1
        axes = (part.repeat_interleave(cuts, 0) for part in (lines.toward, lines.along, lines.impact))
        toward, along, impact = axes
        cells = Nodes(toward, along, impact, lines.t.view(len(impact), -1), lines.ds.view(len(impact), -1))
        rows = self.change_design.rows(cells, per_node.view(len(impact), -1)).float()
        return self.coarse.integrate(rows.view(len(lines.t), cuts, -1)).flatten(0, 2)

    def nodes(self, view: View) -> list[tuple[slice, Nodes]]:
        """Kept from round to round while the view lives and there is room."""
        if view in self._traced:
            return self._traced[view]
        traced = [(part, self._trace(starts, rays)) for part, starts, rays in view.chunks()]
        if sum(map(len, self._traced)) < _KEPT_RAYS:
            self._traced[view] = traced
        return traced

    def at(self, state: State) -> Scene:
        return Scene(self, state)


@dataclass(frozen=True)
class _Light:
    nodes: Nodes
    background: Tensor
    factor: Tensor | float  # 1 + change
    brightness: Tensor
    emitted: Tensor
    shaded: Tensor | None  # (R, 1): the emission, weighted by its sunward depth


class Scene:
    """The forward model at one state."""

    def __init__(self, model: ForwardModel, state: State) -> None:
        self._model, self._change = model, state.change.to(model.device)
        self._kept: WeakKeyDictionary[View, list[tuple[slice, _Light]]] = WeakKeyDictionary()  # for `linearise`
        size = model.basis.size
        self._coefficients = state.static[:size].to(model.device)
        self._gain, self._offset = (1 + state.static[size : size + model.cameras]), state.static[size + model.cameras :]
        if model.medium.optical_depth:
            self._depth = model.fine.table(self._own_depth(model.fine.nodes))
            if len(state.change):
                own = self._own_depth(model.coarse.nodes)
                self._coarse_depth = model.coarse.table(own).clamp_min(1e-6)
                self._depth_by_change = model.depth_by_change(own)

    def _own_depth(self, nodes: Nodes) -> Tensor:
        return self._model.medium.opacity(nodes) * self._model.design.density(nodes, self._coefficients)

    def _light(self, view: View, steady: bool = False) -> Iterator[tuple[slice, _Light]]:
        model = self._model
        change = growth = None
        if len(self._change) and not steady:
            change = torch.stack([weight * self._change[knot] for knot, weight in view.knot_weights()]).sum(0)
            if model.medium.optical_depth:  # as a ratio, in which the coarse table's errors cancel
                growth = 1 + (self._depth_by_change @ change.float()).view(model.coarse.shape) / self._coarse_depth
        for part, nodes in model.nodes(view):
            background = model.design.density(nodes, self._coefficients)
            factor = 1.0 if change is None else model.change_design.density(nodes, change).add_(1)
            depth = None
            if model.medium.optical_depth:
                places = model.fine.locate(nodes)
                depth = model.fine.interpolate(self._depth, places)
                if growth is not None:
                    depth *= model.coarse.interpolate(growth, places)
            density = background * factor
            brightness = model.medium.brightness(nodes, density, depth)
            emitted = brightness * density
            shaded = None if depth is None else (emitted * depth).sum(1, keepdim=True)
            yield part, _Light(nodes, background, factor, brightness, emitted, shaded)

    def predict(self, view: View, steady: bool = False) -> np.ndarray:
        """Rayleighs. `steady` leaves out the change in time."""
        if not len(view):
            return np.empty(0)
        lights = list(self._light(view, steady))
        if not steady and sum(map(len, self._kept)) < _KEPT_RAYS:
            self._kept[view] = lights
        emitted = torch.cat([light.emitted.sum(1) for _, light in lights]).cpu().numpy()
        return float(self._gain[view.camera]) * view.g_factor * emitted + float(self._offset[view.camera])

    def linearise(self, view: View, scale: np.ndarray) -> Iterator[Linearised]:
        """The Jacobian, with each ray's row multiplied by its `scale`.

        The sunward depth is taken to vary in proportion to the depth toward the camera, which is nearly the same
        direction. That is exact for a change of scale, and claims no knowledge of structure from shadows. A derivative
        interpolated from the table would: its errors look like information, and shrink the error bars.
        """
        model = self._model
        cameras, gain = model.cameras, float(self._gain[view.camera])
        for part, light in self._kept.pop(view, None) or self._light(view):
            nodes = light.nodes
            row_scale, g = nodes.t.new_tensor(scale[part]), nodes.t.new_tensor(view.g_factor[part])
            to_radiance = (gain * g * row_scale)[:, None]
            by_density = light.brightness
            if light.shaded is not None:  # a node also dims all that lies behind it
                behind = light.emitted.sum(1, keepdim=True) - light.emitted.cumsum(1) + light.emitted / 2
                dimming = model.medium.opacity(nodes) * behind
                dimmed = (dimming * light.background * light.factor).sum(1, keepdim=True)
                by_density = by_density - dimming * (1 + (light.shaded / dimmed).nan_to_num(0).clamp(0, 3))
            by_density = by_density * to_radiance

            first = model.basis.first_reaching(float(nodes.impact.min()))
            by_static = model.design.rows(nodes, by_density * light.factor, first, 2 * cameras)
            by_static[:, -2 * cameras :] = 0
            by_static[:, view.camera - 2 * cameras] = light.emitted.sum(1) * g * row_scale * (view.camera > 0)
            by_static[:, view.camera - cameras] = row_scale
            by_change = None
            if len(self._change):
                by_change = model.change_design.rows(nodes, by_density * light.background)
            yield Linearised(part, first, by_static, by_change)
