"""One view's forward model, linearised about an anchor, with its share of the normal equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import pad

from ...cache import Arrays, Cache
from ..forward import ForwardModel
from ..solve.equations import add_gram
from ..solve.noise import FLOOR, spread, taper
from ..solve.stages import ROUGH_FLOOR
from ..views import View
from .anchor import Anchor
from .sampling import spread_sample

_SAMPLE_RAYS = 160  # of a view, on which the model's departure from its tangent is found


@dataclass(frozen=True)
class Tangent:
    """Columns are the static unknowns that the view's camera meets, then its own, then its change."""

    radiance: np.ndarray  # predicted at the anchor
    sample: np.ndarray  # the places of a few rays
    sampled: np.ndarray  # their radiance when they are alone, and so make their own picture
    from_sample: np.ndarray  # (ray, sampled ray): interpolates
    sigma: np.ndarray  # by which the rows are divided
    rows: np.ndarray  # float32, to halve the memory. The sums below are of the rounded values
    gram: np.ndarray  # the lower triangle of the static columns' products
    narrow: np.ndarray  # the products of the other columns with all

    def radiance_after(self, step: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The columns among `factors` scale what the others add, which matters where a flat field meets the sky."""
        added, scaled = _times(self.rows, np.where(factors, 0, step), np.where(factors, step, 0)) * self.sigma
        return (self.radiance + added) * (1 + scaled / np.where(abs(self.radiance) > 1e-9, self.radiance, 1))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return _transposed(self.rows, values)


@njit(cache=True, fastmath={"reassoc", "contract"})
def _times(rows: Any, first: Any, second: Any) -> Any:
    out = np.empty((2, len(rows)))
    for i in range(len(rows)):
        one = other = 0.0
        for j in range(len(first)):
            one, other = one + rows[i, j] * first[j], other + rows[i, j] * second[j]
        out[0, i], out[1, i] = one, other
    return out


@njit(cache=True, fastmath={"contract"})
def _transposed(rows: Any, values: Any) -> Any:
    out = np.zeros(rows.shape[1])
    for i in range(len(rows)):
        for j in range(len(out)):
            out[j] += rows[i, j] * values[i]
    return out


@lru_cache(4)
def triangle(size: int) -> Tensor:
    """The flat indices of a square's lower triangle."""
    return torch.tensor([size, 1]) @ torch.tril_indices(size, size)


def fit_own(model: ForwardModel, view: View, predicted: np.ndarray, by_own: np.ndarray) -> np.ndarray:
    """The step in a view's own unknowns that best fits it alone, under their widest prior."""
    chain, own, precision = model.chains[view.camera], np.zeros(model.own_size), np.ones(model.own_size)
    for term in chain.terms:
        precision[chain.own[term]] = term.own_prior.most.numpy() ** -2
    sigma = np.sqrt(view.variance + (ROUGH_FLOOR * predicted) ** 2 + 1e-12)
    z, columns = (view.radiance - predicted) / sigma, by_own / sigma[:, None]
    for _ in range(4):
        scale = max(spread(left := z - columns @ own), 0.5)
        weight = (taper(left / scale) / scale) ** 2
        own = np.linalg.solve((columns.T * weight) @ columns + np.diag(precision), (z * weight) @ columns)
    return own


def _linearise(anchor: Anchor, view: View) -> Arrays:
    scene = anchor.scene
    images, none = scene.arriving(view, keep=True), np.zeros(anchor.model.own_size)
    radiance = np.concatenate([scene.measure(image, none) for image in images])
    sigma, parts = np.sqrt(view.variance + (FLOOR * radiance) ** 2 + 1e-12), []
    for found in scene.linearise(view, 1 / sigma, images):
        assert found.by_change is not None
        by_static = scene.fold(pad(found.by_static.cpu(), (found.first, 0)))
        parts.append(torch.cat([by_static, found.by_own.cpu(), found.by_change.cpu()], 1).float())
    rows, size = torch.cat(parts), by_static.shape[1]
    gram = torch.zeros(rows.shape[1], rows.shape[1], dtype=torch.float64)
    add_gram(gram, rows.double())
    narrow, corner = gram[size:].clone(), gram[size:, size:].tril()
    narrow[:, size:] = corner + corner.tril(-1).T
    sample, from_sample = spread_sample(view, _SAMPLE_RAYS)
    return {
        "radiance": radiance,
        "sample": sample,
        "sampled": scene.predict(view.of(sample)),
        "from_sample": from_sample.astype(np.float32),
        "sigma": sigma,
        "rows": rows.numpy(),
        "gram": gram[:size, :size].take(triangle(size)).numpy(),
        "narrow": narrow.numpy(),
    }


def tangent(anchor: Anchor, view: View, cache: Cache, keep: bool) -> Tangent:
    view = replace(view, number=0, knot=0.0)
    return Tangent(**cache.get(lambda: _linearise(anchor, view), "tangent", anchor, view, keep=keep))
