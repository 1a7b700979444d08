"""The radiance that a set of unknowns predicts, and its derivatives.

density  = background(c) * (1 + change(d at the view's time))
radiance = gain * g * integral of brightness * density + offset

The brightness comes from the transfer, which has two terms of its own. One scales every optical depth, as an error
of the temperature does. The other is a smooth relative error of the diffuse light.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..physics import Medium
from ..physics.nodes import Nodes, ShellTracer
from ..physics.transfer import Departure, Slopes, choose_transfer
from .basis import Basis
from .design import Design
from .response import DIFFUSE_BASIS, SHADOW_BASIS, Glows, Shadows
from .views import View

CHANGE_BASIS = Basis((8, 2))
_KEPT_RAYS = 120_000  # about 600 MB of nodes and the light at them


class Layout(NamedTuple):
    """Where each kind of static unknown lies. One that the transfer lacks is empty."""

    density: slice  # the basis's coefficients
    gain: slice  # each camera's, less 1
    offset: slice  # each camera's, in R
    opacity: slice  # ln of a factor on the cross-section
    diffuse: slice  # coefficients of ln of a factor on the diffuse light
    shadow: slice  # no unknowns, but columns of the Jacobian that `Scene.ties` folds into the others

    @classmethod
    def of(cls, *sizes: int) -> Layout:
        ends = np.cumsum(sizes).tolist()
        return cls(*(slice(end - size, end) for end, size in zip(ends, sizes, strict=True)))

    @property
    def unknowns(self) -> int:
        return self.diffuse.stop

    @property
    def columns(self) -> int:
        return self.shadow.stop


@dataclass(frozen=True)
class State:
    static: Tensor  # see `Layout`
    change: Tensor  # (knot, coefficient); no knots where the density is taken to be constant


@dataclass(frozen=True)
class Linearised:
    """Derivatives for some rays of a view. The static columns before `first` are zero."""

    part: slice
    first: int
    by_static: Tensor
    by_change: Tensor | None


class ForwardModel:
    def __init__(
        self,
        basis: Basis,
        medium: Medium,
        cameras: int,
        device: torch.device,
        backend: str = "auto",
        rough: bool = False,
    ) -> None:
        self.basis, self.device, self.backend = basis, device, backend
        self.transfer = choose_transfer(medium, device, backend, rough)
        self.design, self.change_design, self.shadow_design, self.diffuse_design = (
            Design(each, backend) for each in (basis, CHANGE_BASIS, SHADOW_BASIS, DIFFUSE_BASIS)
        )
        shadows, glows = self.transfer.shadows, self.transfer.scatters_again
        self.layout = Layout.of(
            basis.size, cameras, cameras, int(shadows), DIFFUSE_BASIS.size * glows, SHADOW_BASIS.size * shadows
        )
        self._trace = ShellTracer(basis.shells_re, device, backend)
        self._traced: WeakKeyDictionary[View, list[tuple[slice, Nodes]]] = WeakKeyDictionary()
        if shadows:
            self.shadows = Shadows(medium, self.design, device)
        if glows:
            response = Glows(medium, basis, device, backend)
            self.diffuse_by_density, self.diffuse_by_change = response.tie(basis), response.tie(CHANGE_BASIS).to(device)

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
    emitted: Tensor  # (R,), for g = 1/s
    slopes: Slopes | None


class Scene:
    """The forward model at one state."""

    def __init__(self, model: ForwardModel, state: State) -> None:
        self._model, self._change, layout = model, state.change.to(model.device), model.layout
        self._kept: WeakKeyDictionary[View, list[tuple[slice, _Light]]] = WeakKeyDictionary()  # for `linearise`
        self._coefficients, self._diffuse = (
            state.static[part].to(model.device) for part in (layout.density, layout.diffuse)
        )
        self._gain, self._offset = 1 + state.static[layout.gain], state.static[layout.offset]
        # The light depends on the density and the cross-section only through their product.
        self._opacity = math.exp(float(state.static[layout.opacity].sum()))
        self._light = model.transfer.illuminate(model.design.gas(self._opacity * self._coefficients))
        if model.transfer.shadows:
            shadows = model.shadows
            own = shadows.opacity * model.design.density(shadows.lines.nodes, self._coefficients)
            self._depth = shadows.lines.table(own).clamp_min(1e-6)
            self._depth_by_change = shadows.table(model.change_design, own)

    @cached_property
    def _shadow_ties(self) -> list[Tensor]:
        """By the density, and by the change."""
        return self._model.shadows.ties(self._depth, self._model.shadows.by_density, self._depth_by_change)

    @property
    def ties(self) -> Tensor:
        """(column, unknown): the static Jacobian is the columns of `linearise` times this."""
        model, layout = self._model, self._model.layout
        ties = torch.eye(layout.columns, layout.unknowns, dtype=torch.float64)
        if model.transfer.shadows:
            ties[layout.shadow, layout.density] = self._shadow_ties[0].cpu()
        if model.transfer.scatters_again:
            ties[layout.diffuse, layout.density] = model.diffuse_by_density
            ties[layout.diffuse, layout.opacity] = model.diffuse_by_density @ self._coefficients.cpu()[:, None]
        return ties

    def _shine(self, view: View, steady: bool = False, slopes: bool = True) -> Iterator[tuple[slice, _Light]]:
        model, diffuse = self._model, self._diffuse
        change = deepen = None
        if len(self._change) and not steady:
            change = torch.stack([weight * self._change[knot] for knot, weight in view.knot_weights()]).sum(0)
            if model.transfer.shadows:  # as a ratio, in which the coarse table's errors cancel
                growth = 1 + (self._depth_by_change @ change.float()).view_as(self._depth) / self._depth
                deepen = model.shadows.lines.lookup(growth, model.backend)
            if model.transfer.scatters_again:
                diffuse = diffuse + _log_ratio(change) * (model.diffuse_by_change @ change)
        for part, nodes in model.nodes(view):
            background = model.design.density(nodes, self._coefficients)
            factor = 1.0 if change is None else model.change_design.density(nodes, change).add_(1)
            density = background * factor
            brighten = model.diffuse_design.density(nodes, diffuse).clamp_(-2, 2).exp_() if len(diffuse) else None
            shine = self._light.shine(nodes, self._opacity * density, Departure(deepen, brighten), slopes)
            yield part, _Light(nodes, background, factor, (shine.brightness * density).sum(1), shine.slopes)

    def predict(self, view: View, steady: bool = False, keep: bool = False) -> np.ndarray:
        """Rayleighs. `steady` leaves out the change in time, and `keep` saves work for `linearise`."""
        if not len(view):
            return np.empty(0)
        keep = keep and sum(map(len, self._kept)) < _KEPT_RAYS
        lights = list(self._shine(view, steady, keep))
        if keep:
            self._kept[view] = lights
        emitted = torch.cat([light.emitted for _, light in lights]).cpu().numpy()
        return float(self._gain[view.camera]) * view.g_factor * emitted + float(self._offset[view.camera])

    def linearise(self, view: View, scale: np.ndarray) -> Iterator[Linearised]:
        """The Jacobian's columns, with each ray's row multiplied by its `scale`."""
        model, layout = self._model, self._model.layout
        gain = float(self._gain[view.camera])
        for part, light in self._kept.pop(view, None) or self._shine(view):
            nodes, slopes = light.nodes, light.slopes
            assert slopes is not None
            row_scale, g = nodes.t.new_tensor(scale[part]), nodes.t.new_tensor(view.g_factor[part])
            to_radiance = (gain * g * row_scale)[:, None]
            by_density = slopes.density * to_radiance
            by_background = by_density * light.factor

            first = model.basis.first_reaching(float(nodes.impact.min()))
            by_static = model.design.rows(nodes, by_background, first, layout.columns - model.basis.size)
            gains, offsets, opacity, diffuse, shadow = (
                by_static[:, s.start - first : s.stop - first] for s in layout[1:]
            )
            gains[:], offsets[:] = 0, 0
            gains[:, view.camera] = light.emitted * g * row_scale * (view.camera > 0)
            offsets[:, view.camera] = row_scale
            if slopes.log_sunward_depth is not None:
                by_depth = slopes.log_sunward_depth * (to_radiance / self._opacity)
                shadow[:] = model.shadow_design.rows(nodes, by_depth)
                whole = torch.addcmul(by_depth, by_background, light.background).sum(1)
                opacity[:, 0] = whole - light.emitted * to_radiance[:, 0]
            if slopes.log_diffuse is not None:
                diffuse[:] = model.diffuse_design.rows(nodes, slopes.log_diffuse * (to_radiance / self._opacity))

            by_change = None
            if len(self._change):
                by_change = model.change_design.rows(nodes, by_density * light.background)
                if model.transfer.shadows:
                    afar = shadow @ self._shadow_ties[1]
                    if model.transfer.scatters_again:
                        afar += diffuse @ model.diffuse_by_change
                    # The ties are relative to the background, and the columns to the changed density.
                    column = light.background * nodes.ds
                    by_change += (
                        afar / ((column * light.factor).sum(1) / column.sum(1)).nan_to_num(1).clamp(0.1, 20)[:, None]
                    )
            yield Linearised(part, first, by_static, by_change)


def _log_ratio(change: Tensor) -> float:
    """ln(1 + a) / a, with a the mean change near 3 Re. The diffuse light goes as a power of the density."""
    mean = max(float(change[CHANGE_BASIS.block(0)[0, :3]].mean()), -0.9)
    return math.log1p(mean) / mean if mean else 1.0
