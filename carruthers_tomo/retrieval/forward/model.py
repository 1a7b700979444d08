"""The whole forward model: the gas's light, passed through the instrument's terms in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...projector.devices import in_halves
from ..measurements.views import View
from ..priors import Prior
from ..terms.base import Derivatives, Image, InstrumentTerm, ModelParameters
from ..terms.picture import Picture
from .gas import GasModel, GasScene
from .state import Layout, StateVector


class SignalChain:
    """The terms that one camera's light meets.

    The columns of that camera's Jacobian are the gas's static unknowns, then its terms', and then a view's own.
    """

    def __init__(self, terms: list[InstrumentTerm], gas: GasModel, layout: Layout) -> None:
        self.terms = terms
        self.static = Layout((term, term.size) for term in terms)
        self.per_view = Layout((term, term.view_prior.size) for term in terms)
        met = [k for term in terms for k in range(layout[term].start, layout[term].stop)]
        self.unknowns = torch.tensor([*range(gas.layout.size), *met])  # its static columns' places in the state


class ForwardModel:
    """The gas and the instrument's terms, laid out as one state vector."""

    def __init__(self, gas: GasModel, instrument: Sequence[InstrumentTerm]) -> None:
        self.gas = gas
        self.instrument = instrument
        self.layout = Layout((term, term.size) for term in (*gas.layout, *instrument))
        self.fitted = {term: part for term, part in self.layout.items() if not isinstance(term, ModelParameters)}
        self.density = self.layout[gas.density]
        self.chains = [
            SignalChain([term for term in instrument if term.camera in (None, camera)], gas, self.layout)
            for camera in range(1 + max((term.camera or 0 for term in instrument), default=0))
        ]
        # A view's own unknowns are its faults, of which a camera may lack some, and then its change.
        self.faults = slice(0, max(chain.per_view.size for chain in self.chains))
        self.change = slice(self.faults.stop, self.faults.stop + gas.change.size)
        self.view_size = self.change.stop

    @property
    def priors(self) -> list[Prior]:
        return [*(term.prior for term in self.fitted), *(term.view_prior for term in self.instrument)]

    def zero(self, views: int) -> StateVector:
        """Return the state with every unknown at zero, for so many views."""
        static = torch.zeros(self.layout.size, dtype=torch.float64)
        return StateVector(static, static.new_zeros(views, self.view_size))

    def columns_of(self, camera: int, chosen: Callable[[InstrumentTerm], bool]) -> np.ndarray:
        """Return which columns of a camera's Jacobian belong to the chosen terms of the instrument."""
        chain = self.chains[camera]
        marks = self.zero(1)
        for term in filter(chosen, chain.terms):
            marks.static[self.layout[term]] = marks.per_view[0, chain.per_view[term]] = 1
        return torch.cat([marks.static[chain.unknowns], marks.per_view[0]]).numpy() > 0

    def at(self, static: Tensor, near: Scene | None = None) -> Scene:
        """Return the model at these static unknowns. Its transfer is solved more quickly from a scene that is near."""
        return Scene(self, static, near)


class Scene:
    """The forward model at one value of the static unknowns. A view's own are zero unless they are given."""

    def __init__(self, model: ForwardModel, static: Tensor, near: Scene | None) -> None:
        self.model = model
        self.static = static
        self.gas: GasScene = GasScene(model.gas, static, near.gas.light if near else None)

    def _stages(self, view: View, per_view: np.ndarray | None) -> list[tuple[InstrumentTerm, np.ndarray, np.ndarray]]:
        """Return each term that a view's light meets, with its static unknowns and the view's."""
        chain = self.model.chains[view.camera]
        per_view = np.zeros(self.model.view_size) if per_view is None else per_view
        static = self.static.numpy()
        return [(term, static[self.model.layout[term]], per_view[chain.per_view[term]]) for term in chain.terms]

    def arriving(self, view: View, change: np.ndarray | None = None, keep: bool = False) -> list[Image]:
        """Return the light that arrives, for each of a view's pieces. `keep` saves work for `jacobian`."""
        radiances = [self.gas.radiance(piece, change, keep) for _, piece in view.pieces]
        picture = Picture(view, np.concatenate(radiances))
        return [Image(piece, radiance, picture) for (_, piece), radiance in zip(view.pieces, radiances, strict=True)]

    def measure(self, image: Image, per_view: np.ndarray | None = None) -> np.ndarray:
        """Return what the instrument makes of the light that arrives."""
        for term, static, of_view in self._stages(image.view, per_view):
            image = replace(image, radiance=term.apply(image, static, of_view))
        return image.radiance

    def predict(self, view: View, per_view: np.ndarray | None = None) -> np.ndarray:
        """Return F(x) along a view's rays, in Rayleighs."""
        images = self.arriving(view, None if per_view is None else per_view[self.model.change])
        return np.concatenate([self.measure(image, per_view) for image in images])

    def derivatives(self, image: Image, scale: np.ndarray, per_view: np.ndarray | None = None) -> Derivatives:
        """Return the derivatives of `measure`, times `scale`."""
        chain = self.model.chains[image.view.camera]
        stages = []
        for term, static, of_view in self._stages(image.view, per_view):
            stages.append(term.derivatives(image, static, of_view))
            image = replace(image, radiance=term.apply(image, static, of_view))
        by_values = np.empty((len(scale), chain.static.size))
        by_view = np.zeros((len(scale), self.model.faults.stop))
        for term, stage in zip(reversed(chain.terms), reversed(stages), strict=True):
            np.multiply(stage.by_values, scale[:, None], out=by_values[:, chain.static[term]])
            if stage.by_view is not None:
                by_view[:, chain.per_view[term]] = stage.by_view * scale[:, None]
            scale = scale * stage.by_radiance
        return Derivatives(by_values, by_view, scale)

    def jacobian(self, view: View, images: Sequence[Image], scale: np.ndarray) -> Iterator[Tensor]:
        """Yield runs of the rows of K, each times its ray's `scale`, in single precision and on the device.

        The `images` are those of the calm gas's light, from `arriving`.
        """
        for (part, piece), image in zip(view.pieces, images, strict=True):
            yield from in_halves(partial(self._rows, piece, self.derivatives(image, scale[part])), len(piece))

    def _rows(self, piece: View, instrument: Derivatives, rays: slice) -> Tensor:
        """Return the rows of K for some `rays` of a piece of a view."""
        assert instrument.by_view is not None
        gas = self.model.gas
        sizes = [gas.layout.size, instrument.by_values.shape[1], instrument.by_view.shape[1], gas.change.size]
        rows = torch.empty(rays.stop - rays.start, sum(sizes), dtype=torch.float32, device=gas.device)
        by_gas, by_instrument, by_faults, by_change = rows.split(sizes, 1)
        self.gas.columns(self.gas.part_of(piece, rays), np.asarray(instrument.by_radiance)[rays], by_gas, by_change)
        by_instrument.copy_(torch.from_numpy(instrument.by_values[rays]))
        by_faults.copy_(torch.from_numpy(instrument.by_view[rays]))
        return rows
