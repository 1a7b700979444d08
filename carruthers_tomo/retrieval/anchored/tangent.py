"""One view's forward model, linearised, with its share of the normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ...projector.jit import kernel
from ...system.cache import Arrays
from ..algebra import add_gram, product
from ..forward import Scene
from ..inputs.sampling import interpolation, spread_sample
from ..inputs.views import View
from ..solve.noise import noise_sigma
from ..terms.base import Image
from ..terms.picture import Picture

_SAMPLE_RAYS = 100  # of a stack: its remainder is then right to about a fifteenth of its noise


@dataclass(frozen=True)
class Tangent:
    """Columns are the static unknowns that the view's camera meets, and then the view's own."""

    radiance: np.ndarray  # predicted where it touches
    sigma: np.ndarray  # by which the rows are divided
    rows: np.ndarray  # float32, to halve the memory and the time. All sums are in double precision, of these values
    narrow: np.ndarray  # the products of the columns after the static ones with all
    sample: np.ndarray  # the places of some of the rays, or of all
    sampled: np.ndarray  # their radiance when they are alone, and so make their own picture
    gram: np.ndarray  # the upper triangle of the static columns' products
    from_sample: np.ndarray | None = None  # (ray, sampled ray): interpolates

    def moved(self, step: np.ndarray, factors: np.ndarray, first: int = 0) -> np.ndarray:
        """Return (2, ray): the Rayleighs that a step adds to first order, by the other columns and by the `factors`.

        The step is of a run of the columns, from `first` on.
        """
        factors = factors[first : first + len(step)]
        return _times(self.rows, first, np.where(factors, 0, step), np.where(factors, step, 0)) * self.sigma

    def radiance_after(self, moved: np.ndarray) -> np.ndarray:
        """Return the radiance after a step. Factors scale what the rest adds, as where a flat field meets the sky."""
        return (self.radiance + moved[0]) * (1 + moved[1] / np.where(abs(self.radiance) > 1e-9, self.radiance, 1))

    def remainder(self, linear: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """Return what to add to a `radiance_after`, given the model's own radiance for the sample there."""
        left = sampled - self.sampled - (linear - self.radiance)[self.sample]
        return left if self.from_sample is None else self.from_sample @ left

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Return the rows' transpose times a value for each ray."""
        return _weighted_sum(self.rows, values)


@dataclass(frozen=True)
class Move:
    """How a view's rays differ from the anchor's. The gas's light moves by a ratio, and the background by a sum.

    With a negative background the whole radiance can pass through zero, so a ratio of that would not serve.
    """

    radiance: np.ndarray  # after the move
    background_before: np.ndarray
    background_after: np.ndarray
    ratio: np.ndarray

    def carried(self, rays: np.ndarray, radiance: np.ndarray) -> np.ndarray:
        """Return the radiances after the move, from the anchor's along lines of sight that lie near these rays."""
        return (radiance - self.background_before[rays]) * self.ratio[rays] + self.background_after[rays]


@njit
def _four_rays(ray: int, quarter: int, count: int) -> tuple[int, int, int, int]:
    """Return a ray of each quarter, or the last. Memory is quicker when it is read in several places at once."""
    return ray, min(ray + quarter, count - 1), min(ray + 2 * quarter, count - 1), min(ray + 3 * quarter, count - 1)


# Summed in single precision, these would let the rounding of one library or another move the answer by 1e-5.
@kernel(nogil=True, fastmath={"contract", "reassoc"})
def _times(rows: np.ndarray, first: int, step: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return (2, ray): a run of the columns, from `first` on, times each of two steps. The rows are read once."""
    found, quarter, run = np.empty((2, len(rows))), -(-len(rows) // 4), slice(first, None)
    for ray in range(quarter):
        i, j, m, n = _four_rays(ray, quarter, len(rows))
        a, b, c, d = rows[i, run], rows[j, run], rows[m, run], rows[n, run]
        a0 = b0 = c0 = d0 = a1 = b1 = c1 = d1 = 0.0
        for k in range(len(step)):
            a0, b0, c0, d0 = a0 + a[k] * step[k], b0 + b[k] * step[k], c0 + c[k] * step[k], d0 + d[k] * step[k]
            a1, b1, c1, d1 = a1 + a[k] * other[k], b1 + b[k] * other[k], c1 + c[k] * other[k], d1 + d[k] * other[k]
        found[0, i], found[0, j], found[0, m], found[0, n] = a0, b0, c0, d0
        found[1, i], found[1, j], found[1, m], found[1, n] = a1, b1, c1, d1
    return found


@kernel(nogil=True, fastmath={"contract"})
def _weighted_sum(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the sum of the rows, each times its weight."""
    total, quarter = np.zeros(rows.shape[1]), -(-len(rows) // 4)
    padded = np.append(weights, np.zeros(3))
    for ray in range(quarter):
        i, j, m, n = _four_rays(ray, quarter, len(rows))
        a, b, c, d = rows[i], rows[j], rows[m], rows[n]
        p, q, r, s = padded[ray], padded[ray + quarter], padded[ray + 2 * quarter], padded[ray + 3 * quarter]
        for k in range(len(total)):
            total[k] += p * a[k] + q * b[k] + r * c[k] + s * d[k]
    return total


@lru_cache(4)
def triangle(size: int) -> Tensor:
    """Return the flat indices of a square's upper triangle."""
    rows, columns = torch.triu_indices(size, size)
    return rows * size + columns


def folded_rows(scene: Scene, view: View, scale: np.ndarray, images: Sequence[Image] = ()) -> Tensor:
    """Return the Jacobian's rows times `scale`, with the columns of a `Tangent`."""
    parts = [scene.folded(rows) for rows in scene.linearise(view, scale, images)]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def linearise(scene: Scene, view: View) -> Arrays:
    """Return a tangent's fields. The scene has one view, whose own unknowns are zero."""
    view, model = replace(view, number=0), scene.model  # a copy, so that what the model keeps for it is freed
    images = scene.arriving(view, keep=True)
    radiance = np.concatenate([scene.measure(image, np.zeros(model.own_size)) for image in images])
    sigma = noise_sigma(view.fit_variance, radiance)
    rows = folded_rows(scene, view, 1 / sigma, images)
    wide, size = rows.double(), rows.shape[1] - model.own_size
    gram = wide.new_zeros(size, size, device=model.gas.device)
    add_gram(gram, wide[:, :size].to(gram.device))
    sums = {"narrow": product(wide[:, size:].T, wide).numpy(), "gram": gram.cpu().take(triangle(size)).numpy()}
    fields = {"radiance": radiance, "sigma": sigma, "rows": rows.numpy(), **sums}
    if len(view) <= 2 * _SAMPLE_RAYS:
        return fields | {"sample": np.arange(len(view)), "sampled": radiance}
    few = view.of(sample := spread_sample(view, _SAMPLE_RAYS))
    light = np.concatenate([image.radiance for image in images])[sample]
    sampled = scene.measure(Image(few, light, Picture(few, light)), np.zeros(model.own_size))
    return fields | {"sample": sample, "sampled": sampled, "from_sample": interpolation(few, view)}
