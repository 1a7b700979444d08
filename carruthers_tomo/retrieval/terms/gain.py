"""A camera's sensitivity, relative to the first camera's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..priors import Band, Bands
from .base import Derivatives, Image, InstrumentTerm, Report

_SIGMA = 0.3  # the cameras disagreed by a factor of 1.4 in early data


class Gain(InstrumentTerm):
    name = "gain"

    def __init__(self, camera: int) -> None:
        self.camera, self.prior = camera, Bands(Band.fixed(int(camera > 0), _SIGMA))

    def apply(self, image: Image, values: np.ndarray, own: np.ndarray) -> np.ndarray:
        return (1 + values.sum()) * image.radiance

    def derivatives(self, image: Image, values: np.ndarray, own: np.ndarray) -> Derivatives:
        return Derivatives(np.outer(image.radiance, np.ones(self.size)), None, 1 + values.sum())

    def reports(self) -> Iterator[Report]:
        yield Report("gain", "Gain relative to the first camera", "1", np.ones(self.size), 1.0)
