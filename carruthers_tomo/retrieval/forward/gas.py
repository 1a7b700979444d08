"""From the density, through the transfer, to the light that arrives at a camera.

density  = background(c) * (1 + change(the view's d))
radiance = g * integral of brightness * density

The background's columns leave out what it adds through the change. Otherwise the fit would move the background along
the rays, which costs it little, to where it needs the least change, as the prior favours.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...physics import Medium
from ...physics.nodes import Nodes, ShellTracer
from ...physics.transfer import Departure, Light, Slopes, choose_transfer
from ...projector.devices import in_halves
from ..density.basis import Basis
from ..density.design import Design
from ..inputs.views import View
from ..terms.base import Sight
from ..terms.change import TimeChange
from ..terms.density import Density
from ..terms.motion import MotionError, MotionResponse
from ..terms.response import SHADOW_BASIS, Glows, Shadows
from ..terms.transfer import DiffuseError, Opacity
from .state import Layout, State

_KEPT_RAYS = 120_000  # about 600 MB of nodes and the light at them
_SAMPLE_RAYS, _KEPT_SAMPLES = 200, 40  # so few rays are a sample, which the next window asks for again


def _remembering_nodes(trace: ShellTracer, starts: bytes, rays: bytes) -> Nodes:
    """Return the nodes of rays that are packed into a key. They keep their places in the transfer's tables."""
    return trace(*(torch.tensor(np.frombuffer(each)).view(-1, 3) for each in (starts, rays))).remembering()


class GasModel:
    """Its Jacobian has a column for each unknown, and then the shadows' columns, which `LitGas.coupling` folds in."""

    def __init__(self, basis: Basis, medium: Medium, device: torch.device, backend: str, rough: bool = False) -> None:
        self.basis, self.device, self.backend = basis, device, backend
        self.transfer = transfer = choose_transfer(medium, device, backend, rough)
        self.density, self.change = Density(basis, backend), TimeChange(backend)
        self.opacity, self.diffuse = Opacity(transfer.shadows), DiffuseError(transfer.scatters_again, backend)
        self.motion = MotionError(medium, device, backend)
        self.layout = Layout((term, term.size) for term in (self.density, self.opacity, self.diffuse, self.motion))
        self.columns = self.layout.size + SHADOW_BASIS.size * transfer.shadows
        self._trace = ShellTracer(basis.shells_re, device, backend)
        self._traced: WeakKeyDictionary[View, Nodes] = WeakKeyDictionary()
        self._sample_nodes = lru_cache(_KEPT_SAMPLES)(partial(_remembering_nodes, self._trace))
        if transfer.shadows:
            self.shadows = Shadows(medium, self.density.design, device)
            self.shadow_design = Design(SHADOW_BASIS, backend)
        if transfer.scatters_again:
            response = Glows(medium, basis, device, backend, rough)
            self.diffuse_by_density = response.coupling(basis)
            self.diffuse_by_change = response.coupling(self.change.basis).to(device)

    def nodes(self, piece: View) -> Nodes:
        """Return a piece's nodes. They are kept from round to round while the piece lives and there is room."""
        if len(piece) <= _SAMPLE_RAYS:
            return self._sample_nodes(piece.starts.tobytes(), piece.rays.tobytes())
        if piece in self._traced:
            return self._traced[piece]
        nodes = self._trace(torch.from_numpy(piece.starts), torch.from_numpy(piece.rays))
        if sum(map(len, self._traced)) < _KEPT_RAYS:
            self._traced[piece] = nodes
        return nodes

    def forget_nodes(self) -> None:
        self._traced.clear()
        self._sample_nodes.cache_clear()


@dataclass(frozen=True)
class _Shone:
    """The gas and its light along a piece's rays."""

    nodes: Nodes
    density: Tensor
    background: Tensor
    emitted: Tensor
    slopes: Slopes | None


@dataclass(frozen=True)
class GasColumns:
    """The Jacobian's columns for the gas's terms."""

    first: int  # the density's columns before this are zero, and left out
    by_static: Tensor
    by_change: Tensor


class LitGas:
    """The gas at one state. Most of its methods take a piece of a view.

    In a `guess` the motion's columns, which serve only the error bars, are left at zero.
    """

    def __init__(self, model: GasModel, state: State, guess: bool, near: Light | None = None) -> None:
        self._model, self._change, self._guess, layout = model, state.own[:, -model.change.size :], guess, model.layout
        self._near = near
        self._kept: WeakKeyDictionary[View, _Shone] = WeakKeyDictionary()  # for `columns`
        self.coefficients, self._diffuse = (
            state.static[layout[term]].to(model.device) for term in (model.density, model.diffuse)
        )
        # The light depends on the density and the cross-section only through their product.
        self._opacity = math.exp(float(state.static[layout[model.opacity]].sum()))

    def without_change(self) -> LitGas:
        """Return the calm gas, which shares the light that has been solved for this one."""
        calm = copy(self)
        calm._change, calm._kept = torch.zeros_like(self._change), WeakKeyDictionary()
        return calm

    @cached_property
    def light(self) -> Light:
        """The solution of the transfer in the calm gas."""
        gas, near, self._near = self._model.density.design.gas(self._opacity * self.coefficients), self._near, None
        return self._model.transfer.illuminate(gas, near)

    @cached_property
    def _by_motion(self) -> MotionResponse:
        return self._model.motion.in_gas(self._model.density.design.gas(self.coefficients))

    @cached_property
    def _own_depth(self) -> Tensor:
        shadows = self._model.shadows
        return shadows.opacity * self._model.density.design.density(shadows.lines.nodes, self.coefficients)

    @cached_property
    def _depth(self) -> Tensor:
        return self._model.shadows.lines.table(self._own_depth).clamp_min(1e-6)

    @cached_property
    def _depth_by_change(self) -> Tensor:
        return self._model.shadows.table(self._model.change.design, self._own_depth)

    @cached_property
    def _shadow_couplings(self) -> list[Tensor]:
        """By the density, and by the change."""
        return self._model.shadows.coupling(self._depth, self._depth_by_change)

    @cached_property
    def coupling(self) -> Tensor:
        """(column past the density's, unknown): what each of those columns adds to the Jacobian of the others."""
        model, layout = self._model, self._model.layout
        coupling = torch.zeros(model.columns, layout.size, dtype=torch.float64)
        density, diffuse = layout[model.density], layout[model.diffuse]
        if model.transfer.shadows:
            coupling[layout.size :, density] = self._shadow_couplings[0].cpu()
        if model.transfer.scatters_again:
            coupling[diffuse, density] = model.diffuse_by_density
            coupling[diffuse, layout[model.opacity]] = model.diffuse_by_density @ self.coefficients.cpu()[:, None]
        return coupling[density.stop :]

    def _shine(self, piece: View, slopes: bool) -> _Shone:
        """Return the light along a piece's rays, with its view's change applied."""
        model, diffuse, nodes = self._model, self._diffuse, self._model.nodes(piece)
        density = background = model.density.design.density(nodes, self.coefficients)
        deepen = None
        if self._change[piece.number].any():
            change = self._change[piece.number].to(model.device)
            density = torch.addcmul(background, background, model.change.design.density(nodes, change))
            if model.transfer.shadows:  # as a ratio, in which the coarse table's errors cancel
                growth = 1 + (self._depth_by_change @ change.float()).view_as(self._depth) / self._depth
                deepen = model.shadows.lines.lookup(growth, model.backend)
            if model.transfer.scatters_again:
                diffuse = diffuse + model.change.log_ratio(change) * (model.diffuse_by_change @ change)
        brighten = model.diffuse.design.density(nodes, diffuse).clamp_(-2, 2).exp_() if len(diffuse) else None
        shine = self.light.shine(nodes, self._opacity * density, Departure(deepen, brighten), slopes)
        return _Shone(nodes, density, background, (shine.brightness * density).sum(1), shine.slopes)

    def radiance(self, piece: View, keep: bool = False) -> np.ndarray:
        """Return Rayleighs. `keep` saves work for `columns`."""
        keep = keep and sum(map(len, self._kept)) < _KEPT_RAYS

        def emitted(part: slice) -> np.ndarray:
            own = self.part_of(piece, part)
            shone = self._shine(own, keep and own is piece)
            if keep and own is piece:
                self._kept[piece] = shone
            return shone.emitted.cpu().numpy()

        return piece.g_factor * np.concatenate(list(in_halves(emitted, len(piece))))

    def along(self, view: View) -> np.ndarray:
        """Return the `radiance` of a whole view, which may have no rays."""
        return np.concatenate([np.empty(0), *(self.radiance(piece) for _, piece in view.pieces)])

    def part_of(self, piece: View, part: slice) -> View:
        """Return part of a piece.

        Less than the whole is asked for when the device is short of memory, so what is kept there is given up.
        """
        if part.stop - part.start == len(piece):
            return piece
        self._kept.clear()
        self._model.forget_nodes()
        return piece.of(part)

    def columns(self, piece: View, scale: np.ndarray, spare: int) -> GasColumns:
        """Return the Jacobian's columns, with each ray's row multiplied by its `scale`, and `spare` unset columns after
        the static ones.
        """
        model, layout = self._model, self._model.layout
        shone = self._kept.pop(piece, None) or self._shine(piece, True)
        nodes, slopes = shone.nodes, shone.slopes
        assert slopes is not None
        row_scale = nodes.t.new_tensor(scale * piece.g_factor)[:, None]
        sight = Sight(nodes, shone.density, shone.background, shone.emitted, slopes, self._opacity, row_scale)

        first = model.basis.first_reaching(float(nodes.impact.min()))
        by_static = model.density.columns(sight, first, model.columns - model.basis.size + spare)

        def part(where: slice) -> Tensor:
            return by_static[:, where.start - first : where.stop - first]

        for term in (model.opacity, model.diffuse):
            if term.size:
                part(layout[term])[:] = term.columns(sight)
        if model.motion.size:
            part(layout[model.motion])[:] = 0 if self._guess else self._by_motion.columns(piece) * row_scale
        shadow = part(slice(layout.size, model.columns))
        if slopes.log_sunward_depth is not None:
            shadow[:] = model.shadow_design.rows(nodes, slopes.log_sunward_depth * (row_scale / self._opacity))
        off_ray = shadow @ self._shadow_couplings[1] if model.transfer.shadows else None
        if off_ray is not None and model.transfer.scatters_again:
            off_ray += part(layout[model.diffuse]) @ model.diffuse_by_change
        return GasColumns(first, by_static, model.change.columns(sight, off_ray))
