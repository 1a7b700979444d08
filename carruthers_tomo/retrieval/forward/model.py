"""The whole forward model: the gas's light, passed through the instrument's terms in turn."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...projector.devices import in_halves
from ..algebra import single_product
from ..inputs.views import View
from ..priors import Prior
from ..terms.base import Derivatives, Image, InstrumentTerm
from ..terms.picture import Picture
from .gas import GasModel, LitGas
from .state import Layout, State


@dataclass(frozen=True)
class Linearised:
    """Rows of the Jacobian for some rays of a view. Rows that share `places` can be summed together."""

    part: slice
    places: tuple[int, ...]  # of the static columns among the model's. The first `first` are zero, and left out
    first: int
    by_static: Tensor
    by_own: Tensor


class _Chain:
    """The terms that one camera's light meets."""

    def __init__(self, terms: list[InstrumentTerm], gas: GasModel, layout: Layout) -> None:
        self.terms = terms
        self.columns = Layout((term, term.size) for term in terms)
        self.own = Layout((term, term.own_prior.size) for term in terms)
        later = gas.columns - gas.layout.size
        met = [k for term in terms for k in range(layout[term].start, layout[term].stop)]
        self.places = (*range(gas.columns), *(k + later for k in met))
        self.unknowns = torch.tensor([*range(gas.layout.size), *met])  # the same among the static unknowns


class ForwardModel:
    """The gas and the instrument's terms, laid out as one state vector."""

    def __init__(self, gas: GasModel, instrument: Sequence[InstrumentTerm], cameras: int) -> None:
        self.gas, self.instrument = gas, instrument
        self.layout = Layout((term, term.size) for term in (*gas.layout, *instrument))
        self.columns = self.layout.size + gas.columns - gas.layout.size
        self.chains = [
            _Chain([term for term in instrument if term.camera in (None, camera)], gas, self.layout)
            for camera in range(cameras)
        ]
        self.own_size = max(chain.own.size for chain in self.chains) + gas.change.size
        self.change = slice(self.own_size - gas.change.size, self.own_size)  # of a view's own unknowns

    @property
    def priors(self) -> list[Prior]:
        return [*(term.prior for term in self.layout), *(term.own_prior for term in self.instrument)]

    def zero(self, views: int) -> State:
        """Return the state with every unknown at zero, for so many views."""
        return State(*(torch.zeros(shape, dtype=torch.float64) for shape in (self.layout.size, (views, self.own_size))))

    def columns_of(self, terms: Iterable[InstrumentTerm], camera: int) -> np.ndarray:
        """Return which columns of a camera's `Scene.folded` rows belong to these terms."""
        chain, marks = self.chains[camera], self.zero(1)
        for term in (term for term in terms if term in chain.terms):
            marks.static[self.layout[term]] = marks.own[0, chain.own[term]] = 1
        return torch.cat([marks.static[chain.unknowns], marks.own[0]]).numpy() > 0

    def background(self, camera: int, rows: np.ndarray, state: State) -> np.ndarray:
        """Return the part of the radiance that does not come from the gas, scaled as these folded rows are."""
        columns = np.flatnonzero(self.columns_of((term for term in self.instrument if term.is_offset), camera))
        return rows[:, columns] @ state.static[self.chains[camera].unknowns[columns]].numpy()

    def at(self, state: State, guess: bool = False, near: Scene | None = None) -> Scene:
        """Return the model at a state. A `guess` leaves out what only the error bars need.

        The transfer is solved from the light of a scene that is `near`, which is quicker.
        """
        return Scene(self, state, guess, near)


class Scene:
    """The forward model at one state."""

    def __init__(self, model: ForwardModel, state: State, guess: bool, near: Scene | None) -> None:
        self.model = model
        self.gas: LitGas = LitGas(model.gas, state, guess, near.gas.light if near else None)
        self._static, self._own = state.static.numpy(), state.own.numpy()
        self._kept: WeakKeyDictionary[View, list[Image]] = WeakKeyDictionary()  # for `linearise`

    def _stages(self, view: View, own: np.ndarray) -> list[tuple[InstrumentTerm, np.ndarray, np.ndarray]]:
        chain, layout = self.model.chains[view.camera], self.model.layout
        return [(term, self._static[layout[term]], own[chain.own[term]]) for term in chain.terms]

    def arriving(self, view: View, keep: bool = False) -> list[Image]:
        """Return the light that arrives, for each of a view's pieces."""
        radiances = [self.gas.radiance(piece, keep=keep) for _, piece in view.pieces]
        picture = Picture(view, np.concatenate(radiances))
        return [Image(piece, radiance, picture) for (_, piece), radiance in zip(view.pieces, radiances, strict=True)]

    def predict(self, view: View, keep: bool = False) -> np.ndarray:
        """Return Rayleighs. `keep` saves work for `linearise`."""
        if not len(view):
            return np.empty(0)
        images = self.arriving(view, keep)
        if keep:
            self._kept[view] = images
        return np.concatenate([self.measure(image, self._own[view.number]) for image in images])

    def measure(self, image: Image, own: np.ndarray) -> np.ndarray:
        """Return what the instrument makes of the light that arrives, in a view with these unknowns of its own."""
        for term, values, its_own in self._stages(image.view, own):
            image = replace(image, radiance=term.apply(image, values, its_own))
        return image.radiance

    def derivatives(self, image: Image, own: np.ndarray, scale: np.ndarray) -> Derivatives:
        """Return the derivatives of `measure` times `scale`."""
        chain, found = self.model.chains[image.view.camera], []
        for term, values, its_own in self._stages(image.view, own):
            found.append(term.derivatives(image, values, its_own))
            image = replace(image, radiance=term.apply(image, values, its_own))
        by_values, by_own = np.empty((len(scale), chain.columns.size)), np.zeros((len(scale), len(own)))
        for term, stage in zip(reversed(chain.terms), reversed(found), strict=True):
            np.multiply(stage.by_values, scale[:, None], out=by_values[:, chain.columns[term]])
            if stage.by_own is not None:
                by_own[:, chain.own[term]] = stage.by_own * scale[:, None]
            scale = scale * stage.by_radiance
        return Derivatives(by_values, by_own, scale)

    def linearise(self, view: View, scale: np.ndarray, images: Sequence[Image] = ()) -> Iterator[Linearised]:
        """Return the Jacobian's columns, with each ray's row multiplied by its `scale`. See `fold`."""
        images = images or self._kept.pop(view, []) or self.arriving(view)
        for (part, piece), image in zip(view.pieces, images, strict=True):
            found = self.derivatives(image, self._own[view.number], scale[part])
            yield from in_halves(partial(self._rows, piece, part.start, found), len(piece))

    def _rows(self, piece: View, first_ray: int, found: Derivatives, rays: slice) -> Linearised:
        """Return the Jacobian for some `rays` of a piece of a view, which starts at the view's `first_ray`."""
        assert found.by_own is not None
        spare, places = found.by_values.shape[1], self.model.chains[piece.camera].places
        gas = self.gas.columns(self.gas.part_of(piece, rays), np.asarray(found.by_radiance)[rays], spare)
        by_static, part = gas.by_static, slice(first_ray + rays.start, first_ray + rays.stop)
        by_static[:, by_static.shape[1] - spare :] = torch.from_numpy(found.by_values[rays])
        by_own = torch.cat([by_static.new_tensor(found.by_own[rays, : self.model.change.start]), gas.by_change], 1)
        return Linearised(part, places, gas.first, by_static, by_own)

    def fold(self, by_column: Tensor) -> Tensor:
        """Take columns from (..., column) to (..., static unknown), with the effect of the gas off each ray
        added in.
        """
        gas = self.model.gas
        folded = torch.cat([by_column[..., : gas.layout.size], by_column[..., gas.columns :]], -1)
        coupling = self.gas.coupling.to(folded.device)
        folded[..., : gas.layout.size] += by_column[..., gas.basis.size : gas.columns] @ coupling
        return folded

    def folded(self, rows: Linearised) -> Tensor:
        """Return the same of some rows, and then their own columns, in single precision and on the CPU."""
        gas, by_static, by_own = self.model.gas, rows.by_static.cpu(), rows.by_own.cpu()
        density, size, columns = (each - rows.first for each in (gas.basis.size, gas.layout.size, gas.columns))
        parts = by_static.new_zeros(len(by_static), rows.first), by_static[:, :size], by_static[:, columns:], by_own
        folded = torch.empty(len(by_static), sum(part.shape[1] for part in parts), dtype=torch.float32)
        for part, place in zip(parts, folded.split([part.shape[1] for part in parts], 1), strict=True):
            place.copy_(part)
        folded[:, : gas.layout.size] += single_product(by_static[:, density:columns], self.gas.coupling)
        return folded
