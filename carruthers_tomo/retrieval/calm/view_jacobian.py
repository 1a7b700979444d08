"""One view's rows of the Jacobian at a linearisation point, with their sums for the normal equations.

The model is not taken to be linear. The flat field and the frame's gain multiply whatever light reaches them, and that
product is kept exactly. What else the model departs from its rows by, the remainder, is small and smooth, so it is
computed on a sample of the rays.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from ...projector.jit import kernel
from ...system.cache import Arrays
from ..algebra import add_gram, product
from ..forward import ForwardModel, Scene
from ..measurements.sampling import interpolation, spread_sample
from ..measurements.views import View
from ..solve.weights import noise_sigma, robust_fit
from ..terms.base import Image
from ..terms.gain import GAIN_SIGMA
from ..terms.picture import Picture
from .errors import FLOOR, ROUGH_FLOOR

_SAMPLE_RAYS = 100  # of an image: its remainder is then right to about a fifteenth of its noise
_ROOM = 3  # a view's sums are kept unless they would take more than this many times the room of its rows
_LEVEL_R = 500.0  # the widest that the sky's prior may be
_BEFORE, _FACTOR, _AFTER = range(3)  # where the light meets a column's term: before those factors, as one, or after


@dataclass(frozen=True)
class ViewJacobian:
    """Its columns are the static unknowns that the view's camera meets, and then the view's own."""

    radiance: np.ndarray  # F at the linearisation point
    level: np.ndarray  # see `_level`
    multiplied: np.ndarray  # the radiance that the factors' columns are in proportion to, with that level
    sigma: np.ndarray  # by which the rows are divided
    rows: np.ndarray  # float32, to halve the memory and the time. All sums are in double precision, of these values
    stage: np.ndarray  # of each column
    sample: np.ndarray  # the places of some of the rays, or of all
    sampled: np.ndarray  # their radiance when they are alone, and so make their own picture
    from_sample: np.ndarray | None = None  # (ray, sampled ray): interpolates
    # A view with few rays lacks these two.
    gram: np.ndarray | None = None  # the upper triangle of the static columns' products
    view_products: np.ndarray | None = None  # those of the view's own columns with all

    @cached_property
    def _runs(self) -> np.ndarray:
        """(run, 3): the start, end and stage of each run of columns that share their stage."""
        starts = np.flatnonzero(np.diff(self.stage, prepend=-1))
        return np.column_stack([starts, [*starts[1:], len(self.stage)], self.stage[starts]])

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return (stage, ray): K times a step, in Rayleighs."""
        return _times(self.rows, self._runs, step) * self.sigma

    def radiance_after(self, added: np.ndarray) -> np.ndarray:
        """Return the radiance without its remainder, after a step that `times` gives these for."""
        factor = added[_FACTOR] / np.where(abs(self.multiplied) > 1e-9, self.multiplied, np.inf)
        return self.radiance + added.sum(0) + factor * (added[_BEFORE] - self.level)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """Return K' times a value for each ray."""
        return _weighted_sum(self.rows, values * self.sigma)

    def remainder(self, radiance_after: np.ndarray, sampled: np.ndarray) -> np.ndarray:
        """Return what to add to a `radiance_after`, given the model's own radiance for the sample there."""
        left = sampled - self.sampled - (radiance_after - self.radiance)[self.sample]
        return left if self.from_sample is None else self.from_sample @ left


# Summed in single precision, these would let the rounding of one library or another move the answer by 1e-5.
@kernel(nogil=True, fastmath={"contract", "reassoc"})
def _times(rows: np.ndarray, runs: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return (stage, ray): the columns of each stage times their part of a step."""
    found = np.zeros((3, len(rows)))
    for ray in range(len(rows)):
        for run in range(len(runs)):
            start, stop, stage = runs[run]
            row, part, total = rows[ray, start:stop], step[start:stop], 0.0
            for k in range(len(row)):
                total += row[k] * part[k]
            found[stage, ray] += total
    return found


@kernel(nogil=True, fastmath={"contract"})
def _weighted_sum(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the sum of the rows, each times its weight."""
    total = np.zeros(rows.shape[1])
    for ray in range(len(rows)):
        row, weight = rows[ray], weights[ray]
        for k in range(len(total)):
            total[k] += weight * row[k]
    return total


@lru_cache(4)
def triangle(size: int) -> Tensor:
    """Return the flat indices of a square's upper triangle."""
    rows, columns = torch.triu_indices(size, size)
    return rows * size + columns


def _stages(model: ForwardModel, camera: int) -> np.ndarray:
    """Return the stage of each of a camera's columns."""
    terms = model.chains[camera].terms
    last = max((k for k, term in enumerate(terms) if term.is_factor), default=len(terms))
    factor = model.columns_of(camera, lambda term: term.is_factor)
    after = model.columns_of(camera, lambda term: terms.index(term) > last)
    return np.select([factor, after], [_FACTOR, _AFTER], _BEFORE)


def _level(view: View, radiance: np.ndarray) -> np.ndarray:
    """Return the plane in the image by which the measured radiance passes the modelled one.

    An anchor knows the sky of its own days only. The flat field's columns are in proportion to the light with the sky,
    and with a wrong one they would seem to tell the flat field from the gas. So the rows are taken with this added.
    A gain is fitted beside it, so that a brighter Sun is not taken for a plane.
    """
    sigma = noise_sigma(view.fit_variance, radiance, ROUGH_FLOOR)
    plane = np.column_stack([np.ones(len(view)), view.sky_re / abs(view.sky_re).max()])
    columns, widths = np.column_stack([plane, radiance]), np.array([*[_LEVEL_R] * 3, GAIN_SIGMA])
    return plane @ robust_fit((view.radiance - radiance) / sigma, columns / sigma[:, None], widths**-2)[:3]


def linearise(scene: Scene, view: View) -> Arrays:
    """Return the fields of a view's `ViewJacobian`."""
    model = scene.model
    view = replace(view)  # a copy, so that what the model keeps for it is freed
    images = scene.arriving(view, keep=True)
    radiance = np.concatenate([scene.measure(image) for image in images])
    sigma = noise_sigma(view.fit_variance, radiance, FLOOR)
    stage = _stages(model, view.camera)
    level = _level(view, radiance) if view.detector else np.zeros(len(view))
    # `multiplied` is a divisor, and passes through zero in a faint sky. So it must be just what the columns hold.
    gain = np.concatenate([scene.measure(replace(image, radiance=image.radiance + 1)) for image in images]) - radiance
    parts = zip(view.pieces, images, strict=True)
    levelled = [replace(image, radiance=image.radiance + (level / gain)[part]) for (part, _), image in parts]
    rows, sums = _rows_and_sums(scene, view, levelled, sigma, len(stage))
    static = scene.static[model.chains[view.camera].unknowns].numpy()
    after = np.flatnonzero(stage[: len(static)] == _AFTER)
    multiplied = radiance + level - sigma * (rows[:, after] @ static[after])
    fields = {"radiance": radiance, "level": level, "multiplied": multiplied, "sigma": sigma}
    fields |= {"rows": rows, "stage": stage, **sums}
    if len(view) <= 2 * _SAMPLE_RAYS or not view.is_distant:
        return fields | {"sample": np.arange(len(view)), "sampled": radiance}
    few = view.of(sample := spread_sample(view, _SAMPLE_RAYS))
    light = np.concatenate([image.radiance for image in images])[sample]
    sampled = scene.measure(Image(few, light, Picture(few, light)))
    return fields | {"sample": sample, "sampled": sampled, "from_sample": interpolation(few, view)}


def _rows_and_sums(
    scene: Scene, view: View, images: list[Image], sigma: np.ndarray, columns: int
) -> tuple[np.ndarray, Arrays]:
    """Return the rows over `sigma`, and their products if there are enough of them."""
    rows = np.empty((len(view), columns), np.float32)
    size = columns - scene.model.view_size
    summed = _ROOM * len(view) >= columns
    gram = torch.zeros(size * summed, size, dtype=torch.float64, device=scene.model.gas.device)
    view_products = gram.new_zeros(columns - size, columns)
    start = 0
    for run in scene.jacobian(view, images, 1 / sigma):
        rows[start : (start := start + len(run))] = run.cpu().numpy()
        if summed:
            add_gram(gram, (wide := run.double())[:, :size])
            view_products += product(wide[:, size:].T, wide)
    if not summed:
        return rows, {}
    return rows, {"gram": gram.cpu().take(triangle(size)).numpy(), "view_products": view_products.cpu().numpy()}
