"""A detector that turns under the raster, and the faults of its readout. None is written in the retrieval's terms.

The kinds are those that the mission team sees in raw frames. The sizes that L1C keeps of them are guesses.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import map_coordinates

from ..observations.detector import CAMERAS, Raster

_SAG, _BEND, _ECHO = 0.007, 0.9, 0.05  # the last is the share of a row's sag that shows half a frame away
_STRIPES_R, _HALVES_R = 6.0, 4.0  # rms of each column of each half, and of each half in each frame
_SAMPLES = 256  # along a row, for its mean


def turned(places: np.ndarray, angle_rad: float) -> np.ndarray:
    """Return places (..., 2) along axes that are turned by this angle, from the first toward the second."""
    sin, cos = np.sin(angle_rad), np.cos(angle_rad)
    return places @ np.array([[cos, -sin], [sin, cos]])


def sun_on_raster_rad(raster: Raster, position_re: np.ndarray) -> float:
    """Return the Sun's direction from Earth in an image, from rising columns toward rising rows."""
    earth, sunward = raster.pixels(np.array([[0, 0, 0], [0.1, 0, 0]]) - position_re)
    return float(np.arctan2(*(sunward - earth)[::-1]))


class Readout:
    """`size` multiplies every fault."""

    def __init__(self, name: str, seed: int, size: float = 1.0) -> None:
        rng, self._size = np.random.default_rng([seed, 3, list(CAMERAS).index(name)]), size
        self.rows_rad = rng.uniform(0, 2 * np.pi)  # from the Sun's direction, in the raster's sense
        self._stripes = _STRIPES_R * rng.laplace(0, 0.5**0.5, (2, CAMERAS[name][0]))

    def added(self, image: np.ndarray, turn_rad: float, rng: np.random.Generator, frames: int = 1) -> np.ndarray:
        """Return the Rayleighs that it adds to the mean of some frames, when it has turned so far.

        The image is NaN outside the field.
        """
        width, columns = len(image), self._stripes.shape[1]
        column, row = np.moveaxis(
            turned(np.moveaxis(np.indices(image.shape)[::-1], 0, -1) / width - 0.5, turn_rad), -1, 0
        )
        steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
        samples = width * (0.5 + turned(np.stack(np.meshgrid(steps, steps), -1), -turn_rad))
        means = map_coordinates(np.nan_to_num(image), np.moveaxis(samples, -1, 0)[::-1], order=1).mean(1).clip(0)
        sag = _SAG * means.mean() * (means / max(means.mean(), 1e-9)) ** _BEND
        sag = np.interp(row, steps, sag + _ECHO * np.roll(sag, _SAMPLES // 2))
        # A pixel of a shrunken image is the mean of several columns.
        edges, sums = np.linspace(-0.5, 0.5, columns + 1), np.pad(self._stripes.cumsum(1), ((0, 0), (1, 0)))
        halves = [
            (np.interp(column + 0.5 / width, edges, each) - np.interp(column - 0.5 / width, edges, each))
            * (width / columns)
            + rng.normal(0, _HALVES_R / frames**0.5)
            for each in sums
        ]
        return self._size * (np.where(row < 0, *halves) - sag)
