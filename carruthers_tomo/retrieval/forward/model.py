"""The whole forward model: the gas's light, passed through the instrument's terms in turn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..terms.base import Image, InstrumentTerm
from ..terms.change import CHANGE_BASIS
from ..views import View
from .gas import GasModel, LitGas
from .state import Layout, State


@dataclass(frozen=True)
class Linearised:
    """Rows of the Jacobian for some rays of a view. Rows that share `places` can be summed together."""

    part: slice
    places: tuple[int, ...]  # of the static columns among the model's. The first `first` are zero, and left out
    first: int
    by_static: Tensor
    by_change: Tensor | None
    by_own: Tensor


class _Chain:
    """The terms that one camera's light meets."""

    def __init__(self, terms: list[InstrumentTerm], gas: GasModel, layout: Layout) -> None:
        self.terms = terms
        self.columns = Layout((term, term.size) for term in terms)
        self.own = Layout((term, term.own_prior.size) for term in terms)
        later = gas.columns - gas.layout.size
        own_places = (k + later for term in terms for k in range(layout[term].start, layout[term].stop))
        self.places = (*range(gas.columns), *own_places)


class ForwardModel:
    def __init__(self, gas: GasModel, instrument: Sequence[InstrumentTerm], cameras: int) -> None:
        self.gas, self.instrument = gas, instrument
        self.layout = Layout((term, term.size) for term in (*gas.layout, *instrument))
        self.columns = self.layout.size + gas.columns - gas.layout.size
        self.chains = [
            _Chain([term for term in instrument if term.camera in (None, camera)], gas, self.layout)
            for camera in range(cameras)
        ]

    def zero(self, knots: int, views: int) -> State:
        shapes = (self.layout.size,), (knots, CHANGE_BASIS.size), (views, max(c.own.size for c in self.chains))
        return State(*(torch.zeros(shape, dtype=torch.float64) for shape in shapes))

    def at(self, state: State) -> Scene:
        return Scene(self, state)


class Scene:
    """The forward model at one state."""

    def __init__(self, model: ForwardModel, state: State) -> None:
        self.model, self.gas = model, LitGas(model.gas, state)
        self._static, self._own = state.static.numpy(), state.own.numpy()
        self._kept: WeakKeyDictionary[View, list[Image]] = WeakKeyDictionary()  # for `linearise`

    def _stages(self, view: View) -> list[tuple[InstrumentTerm, np.ndarray, np.ndarray]]:
        chain, layout, own = self.model.chains[view.camera], self.model.layout, self._own[view.number]
        return [(term, self._static[layout[term]], own[chain.own[term]]) for term in chain.terms]

    def _arriving(self, view: View, steady: bool = False, keep: bool = False) -> list[Image]:
        return [Image(piece, self.gas.radiance(piece, steady, keep)) for _, piece in view.pieces]

    def predict(self, view: View, steady: bool = False, keep: bool = False) -> np.ndarray:
        """Rayleighs. `steady` leaves out the change in time, and `keep` saves work for `linearise`."""
        if not len(view):
            return np.empty(0)
        images = self._arriving(view, steady, keep)
        if keep:
            self._kept[view] = images
        for term, values, own in self._stages(view):
            images = [replace(image, radiance=term.apply(image, values, own)) for image in images]
        return np.concatenate([image.radiance for image in images])

    def linearise(self, view: View, scale: np.ndarray) -> Iterator[Linearised]:
        """The Jacobian's columns, with each ray's row multiplied by its `scale`. See `fold`."""
        chain, stages = self.model.chains[view.camera], self._stages(view)
        images = self._kept.pop(view, []) or self._arriving(view)
        for (part, piece), image in zip(view.pieces, images, strict=True):
            found = []
            for term, values, own in stages:
                found.append(term.derivatives(image, values, own))
                image = replace(image, radiance=term.apply(image, values, own))
            by_values, by_own = np.empty((len(piece), chain.columns.size)), np.zeros((len(piece), self._own.shape[1]))
            onward = scale[part]  # the derivative of a row by what leaves the term
            for term, derivatives in zip(reversed(chain.terms), reversed(found), strict=True):
                np.multiply(derivatives.by_values, onward[:, None], out=by_values[:, chain.columns[term]])
                if derivatives.by_own is not None:
                    by_own[:, chain.own[term]] = derivatives.by_own * onward[:, None]
                onward = onward * derivatives.by_radiance
            gas = self.gas.columns(piece, onward, chain.columns.size)
            by_static = gas.by_static
            by_static[:, by_static.shape[1] - chain.columns.size :] = torch.from_numpy(by_values)
            yield Linearised(part, chain.places, gas.first, by_static, gas.by_change, by_static.new_tensor(by_own))

    @cached_property
    def _ties(self) -> Tensor:
        return self.gas.ties

    def fold(self, by_column: Tensor) -> Tensor:
        """From (..., column) to (..., static unknown), with the effect of the gas off each ray added in."""
        gas = self.model.gas
        folded = torch.cat([by_column[..., : gas.layout.size], by_column[..., gas.columns :]], -1)
        folded[..., : gas.layout.size] += by_column[..., gas.basis.size : gas.columns] @ self._ties
        return folded
