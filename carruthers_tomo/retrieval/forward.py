"""The radiance that a set of unknowns predicts, and its derivatives.

density  = background(c) * (1 + change(d at the view's time))
radiance = gain * g * integral of brightness * density + offset
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..physics import Medium
from ..physics.nodes import Nodes, ShellTracer
from ..physics.sunward import SunwardLines, fine_lines
from .basis import Basis
from .design import Design
from .views import View

CHANGE_BASIS = Basis((8, 2))
_KEPT_RAYS = 90_000  # about 350 MB of nodes and the light at them
_SIGHT_GROUPS = 8  # the sunward depth's derivative is taken at this many points of each ray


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

    def depth_table(self, design: Design, per_node: Tensor) -> Tensor:
        """(coarse table entry, coefficient): the sunward sum of `per_node` times each basis function."""
        lines, cuts = self.coarse.nodes, self.coarse.shape[2] - 1
        axes = (part.repeat_interleave(cuts, 0) for part in (lines.toward, lines.along, lines.impact))
        toward, along, impact = axes
        cells = Nodes(toward, along, impact, lines.t.view(len(impact), -1), lines.ds.view(len(impact), -1))
        rows = design.rows(cells, per_node.view(len(impact), -1)).float()
        return self.coarse.integrate(rows.view(len(lines.t), cuts, -1)).flatten(0, 2)

    @cached_property
    def depth_by_coefficient(self) -> Tensor:
        return self.depth_table(self.design, self.medium.opacity(self.coarse.nodes))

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
                self._depth_by_change = model.depth_table(model.change_design, own)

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
            yield part, _Light(nodes, background, factor, brightness, brightness * density)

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
        """The Jacobian, with each ray's row multiplied by its `scale`."""
        model = self._model
        thick, cameras, gain = model.medium.optical_depth, model.cameras, float(self._gain[view.camera])
        for part, light in self._kept.pop(view, None) or self._light(view):
            nodes = light.nodes
            row_scale, g = nodes.t.new_tensor(scale[part]), nodes.t.new_tensor(view.g_factor[part])
            to_radiance = (gain * g * row_scale)[:, None]
            by_density = light.brightness
            if thick:  # a node also dims all that lies behind it
                behind = light.emitted.sum(1, keepdim=True) - light.emitted.cumsum(1) + light.emitted / 2
                by_density = by_density - model.medium.opacity(nodes) * behind
            by_density = by_density * to_radiance

            first = 0 if thick else model.basis.first_reaching(float(nodes.impact.min()))
            by_static = model.design.rows(nodes, by_density * light.factor, first, 2 * cameras)
            by_static[:, -2 * cameras :] = 0
            by_static[:, view.camera - 2 * cameras] = light.emitted.sum(1) * g * row_scale * (view.camera > 0)
            by_static[:, view.camera - cameras] = row_scale
            by_change = None
            if len(self._change):
                by_change = model.change_design.rows(nodes, by_density * light.background)
            if thick:  # and shades whatever lies on its nightward side
                index, weight = self._shaded(light, to_radiance)
                shade = embedding_bag(index, model.depth_by_coefficient, mode="sum", per_sample_weights=weight)
                if by_change is not None:
                    by_change -= embedding_bag(index, self._depth_by_change, mode="sum", per_sample_weights=weight)
                    shade *= (light.brightness * light.factor).sum(1, True) / light.brightness.sum(1, True).add(1e-300)
                by_static[:, : -2 * cameras] -= shade
            yield Linearised(part, first, by_static, by_change)

    def _shaded(self, light: _Light, to_radiance: Tensor) -> tuple[Tensor, Tensor]:
        """Coarse table entries, and how much of each ray's light is scattered there."""
        nodes = light.nodes
        angle = torch.atan(nodes.t / nodes.impact)
        group = ((angle / math.pi + 0.5) * _SIGHT_GROUPS).long().clamp_(0, _SIGHT_GROUPS - 1)
        size = light.emitted.abs()
        emitted, total, moment = (
            angle.new_zeros(len(angle), _SIGHT_GROUPS).scatter_add_(1, group, values)
            for values in (light.emitted, size, size * angle)
        )
        centres = replace(nodes, t=nodes.impact * torch.tan(moment / total.clamp_min(1e-300)), ds=total)
        index, weight = self._model.coarse.corners(self._model.coarse.locate(centres))
        return index.flatten(1), (weight * (emitted * to_radiance)[..., None]).flatten(1).float()
