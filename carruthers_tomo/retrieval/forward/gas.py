"""From the density, through the transfer, to the light that arrives at a camera.

density  = calm gas * (1 + the view's change)
radiance = g * integral of brightness * density

The Jacobian is that of the calm gas, so the density's columns leave out what it adds through the change. Otherwise the
fit would move the calm gas along the rays, which costs it little, to where it needs the least change.
"""

from __future__ import annotations

from functools import cached_property, lru_cache, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...physics import Medium
from ...physics.nodes import Nodes, ShellTracer
from ...physics.transfer import Departure, Light, Shine, choose_transfer
from ...projector.devices import in_halves
from ..algebra import single_product
from ..density.basis import Basis
from ..density.design import Design
from ..measurements.views import View
from ..terms.base import Sight
from ..terms.change import TimeChange
from ..terms.density import Density
from ..terms.motion import MotionError, MotionResponse
from ..terms.response import SHADOW_BASIS, Glows, Shadows
from ..terms.transfer import DiffuseError, Opacity
from .state import Layout

_KEPT_RAYS = 20_000  # whose light is kept between a view's radiance and its rows: about 100 MB
_SAMPLE_RAYS, _KEPT_SAMPLES = 200, 40  # so few rays are a sample, which the next round or window asks for again


def _remembering_nodes(trace: ShellTracer, starts: bytes, rays: bytes) -> Nodes:
    """Return the nodes of rays that are packed into a key. They keep their places in the transfer's tables."""
    return trace(*(torch.tensor(np.frombuffer(each)).view(-1, 3) for each in (starts, rays))).remembering()


class GasModel:
    """The gas's terms and its transfer. A `rough` one is quicker, and serves only a first guess."""

    def __init__(self, basis: Basis, medium: Medium, device: torch.device, backend: str, rough: bool = False) -> None:
        self.basis, self.device, self.backend, self.rough = basis, device, backend, rough
        self.transfer = transfer = choose_transfer(medium, device, backend, rough)
        self.density = Density(basis, backend)
        self.diffuse = DiffuseError(transfer.scatters_again, backend)
        self.opacity = Opacity(int(transfer.shadows))
        self.motion = MotionError(medium, device, backend)
        self.change = TimeChange(backend)
        self.layout = Layout((term, term.size) for term in (self.density, self.diffuse, self.opacity, self.motion))
        self.parameters = slice(self.layout[self.opacity].start, self.layout.size)
        self._trace = ShellTracer(basis.shells_re, device, backend)
        self._sample_nodes = lru_cache(_KEPT_SAMPLES)(partial(_remembering_nodes, self._trace))
        if transfer.shadows:
            self.shadows = Shadows(medium, self.density.design, device)
            self.shadow_design = Design(SHADOW_BASIS, backend)
        if transfer.scatters_again:
            response = Glows(medium, basis, device, backend, rough)
            self.diffuse_by_density = response.coupling(basis).to(device)
            self.diffuse_by_change = response.coupling(self.change.basis).to(device)

    def nodes(self, piece: View) -> Nodes:
        """Return the nodes along a piece's rays."""
        if len(piece) <= _SAMPLE_RAYS:
            return self._sample_nodes(piece.starts.tobytes(), piece.rays.tobytes())
        return self._trace(torch.from_numpy(piece.starts), torch.from_numpy(piece.rays))

    def forget_nodes(self) -> None:
        self._sample_nodes.cache_clear()


class GasScene:
    """The calm gas at one state, with its light. Most of its methods take a piece of a view."""

    def __init__(self, model: GasModel, static: Tensor, near: Light | None = None) -> None:
        self._model = model
        self._near = near
        self._kept: WeakKeyDictionary[View, tuple[Nodes, Tensor, Shine]] = WeakKeyDictionary()  # for `columns`
        self.coefficients = static[model.layout[model.density]].to(model.device)
        self._diffuse = static[model.layout[model.diffuse]].to(model.device)

    @cached_property
    def light(self) -> Light:
        """The solution of the transfer in the calm gas."""
        near, self._near = self._near, None
        return self._model.transfer.illuminate(self._model.density.design.gas(self.coefficients), near)

    @cached_property
    def _by_motion(self) -> MotionResponse:
        return self._model.motion.in_gas(self._model.density.design.gas(self.coefficients))

    @cached_property
    def _node_depth(self) -> Tensor:
        shadows = self._model.shadows
        return shadows.opacity * self._model.density.design.density(shadows.lines.nodes, self.coefficients)

    @cached_property
    def _depth(self) -> Tensor:
        return self._model.shadows.lines.table(self._node_depth).clamp_min(1e-6)

    @cached_property
    def _depth_by_change(self) -> Tensor:
        return self._model.shadows.table(self._model.change.design, self._node_depth)

    @cached_property
    def _off_ray(self) -> Tensor:
        """What the gas off a ray does to it: (shadow or diffuse coefficient, density, opacity or change)."""
        model = self._model
        by_density, by_change = model.shadows.coupling(self._depth, self._depth_by_change)
        coupling = torch.cat([by_density, by_density.new_zeros(len(by_density), 1), by_change], 1)
        if not model.transfer.scatters_again:
            return coupling
        by_density = model.diffuse_by_density
        diffuse = torch.cat([by_density, by_density @ self.coefficients[:, None], model.diffuse_by_change], 1)
        return torch.cat([coupling, diffuse])

    def _shine(self, piece: View, change: Tensor | None, slopes: bool) -> tuple[Nodes, Tensor, Shine]:
        """Return a piece's nodes, the density at them, and the light that they send to the camera."""
        model = self._model
        nodes = model.nodes(piece)
        density = model.density.design.density(nodes, self.coefficients)
        diffuse = self._diffuse
        deepen = None
        if change is not None:
            density = torch.addcmul(density, density, model.change.design.density(nodes, change))
            if model.transfer.shadows:  # as a ratio, in which the coarse table's errors cancel
                growth = 1 + (self._depth_by_change @ change.float()).view_as(self._depth) / self._depth
                deepen = model.shadows.lines.lookup(growth, model.backend)
            if model.transfer.scatters_again:
                diffuse = diffuse + model.change.log_ratio(change) * (model.diffuse_by_change @ change)
        brighten = model.diffuse.design.density(nodes, diffuse).clamp_(-2, 2).exp_() if len(diffuse) else None
        return nodes, density, self.light.shine(nodes, density, Departure(deepen, brighten), slopes)

    def radiance(self, piece: View, change: np.ndarray | None = None, keep: bool = False) -> np.ndarray:
        """Return Rayleighs, of the calm gas or with a view's `change`. `keep` saves work for `columns`."""
        relative = None if change is None or not change.any() else self.coefficients.new_tensor(change)
        keep = keep and sum(map(len, self._kept)) < _KEPT_RAYS

        def emitted(part: slice) -> np.ndarray:
            rays = self.part_of(piece, part)
            _, density, shine = found = self._shine(rays, relative, keep and rays is piece)
            if keep and rays is piece:
                self._kept[piece] = found
            return (shine.brightness * density).sum(1).cpu().numpy()

        return piece.g_factor * np.concatenate(list(in_halves(emitted, len(piece))))

    def along(self, view: View) -> np.ndarray:
        """Return the calm `radiance` of a whole view, which may have no rays."""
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

    def columns(self, piece: View, scale: np.ndarray, static: Tensor, change: Tensor) -> None:
        """Write the Jacobian's columns for the gas's `static` terms and for the `change`, each row times its `scale`.

        A rough model's columns for the motion, which serve only the error bars, are zero.
        """
        model, layout = self._model, self._model.layout
        nodes, density, shine = self._kept.pop(piece) if piece in self._kept else self._shine(piece, None, True)
        assert shine.slopes is not None
        row_scale = nodes.t.new_tensor(scale * piece.g_factor)[:, None]
        sight = Sight(nodes, density, (shine.brightness * density).sum(1), shine.slopes, row_scale)

        first = model.basis.first_reaching(float(nodes.impact.min()))
        static[:, :first] = 0
        static[:, first : model.basis.size] = model.density.columns(sight, first)
        change[:] = model.change.columns(sight)
        for term in (model.diffuse, model.opacity):
            if term.size:
                static[:, layout[term]] = term.columns(sight)
        if model.motion.size:
            static[:, layout[model.motion]] = 0 if model.rough else self._by_motion.columns(piece) * row_scale
        if shine.slopes.log_sunward_depth is not None:
            shadow = model.shadow_design.rows(nodes, shine.slopes.log_sunward_depth * row_scale)
            off_ray = single_product(torch.cat([shadow.float(), static[:, layout[model.diffuse]]], 1), self._off_ray)
            by_density, by_opacity, by_change = off_ray.split([model.basis.size, 1, model.change.size], 1)
            static[:, layout[model.density]] += by_density
            static[:, layout[model.opacity]] += by_opacity
            change += by_change
