"""A camera's sensitivity relative to the first camera's, and each view's own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..priors import Band, Bands
from .base import Derivatives, Image, InstrumentTerm, Report

GAIN_SIGMA = 0.3  # the cameras disagreed by a factor of 1.4 in early data
_WAVER = Band(1, 1e-4, 0.01, 0.03, large=0.03)  # WFI's flight frames of one day scatter by 0.4%


class Gain(InstrumentTerm):
    """A camera's gain, relative to the first camera's."""

    name, is_fault = "gain", False

    def __init__(self, camera: int) -> None:
        self.camera, self.prior = camera, Bands(Band.fixed(int(camera > 0), GAIN_SIGMA))

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return (1 + values.sum()) * image.radiance

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(np.outer(image.radiance, np.ones(self.size)), None, 1 + values.sum())

    def reports(self) -> Iterator[Report]:
        yield Report("gain", "Gain relative to the first camera", "1", np.ones(self.size), 1.0)


class FrameGain(InstrumentTerm):
    """A gain that each frame has for itself."""

    name, label, is_factor, mimics_change = "frame_gain", "gain from frame to frame", True, True

    def __init__(self, camera: int) -> None:
        self.camera, self.prior, self.view_prior = camera, Bands(), Bands(_WAVER)

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return (1 + per_view[0]) * image.radiance

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(np.empty((len(image.radiance), 0)), image.radiance[:, None], 1 + per_view[0])

    def view_reports(self) -> Iterator[Report]:
        yield Report("frame_gain", "The frame's gain relative to its camera's", "1", np.ones(1), 1.0)
