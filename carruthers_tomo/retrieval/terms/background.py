"""A level that is left in all of a camera's pixels, for the whole window or for one frame."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..priors import Band, Bands
from .base import RAYLEIGH, Derivatives, Image, InstrumentTerm, Report

_SIGMA_R = 200.0  # a third of the interplanetary glow that was subtracted
_JUMP_R = Band(1, 0.05, 50, 200, large=60)  # typically a tenth of that glow


class Background(InstrumentTerm):
    """A level that a camera adds to every ray."""

    name, is_fault, is_offset = "background", False, True

    def __init__(self, camera: int) -> None:
        self.camera, self.prior = camera, Bands(Band.fixed(1, _SIGMA_R))

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return image.radiance + values[0]

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(np.ones((len(image.radiance), 1)))

    def reports(self) -> Iterator[Report]:
        yield Report("background", "Background, in Rayleighs", RAYLEIGH, np.ones(1))


class FrameBackground(InstrumentTerm):
    """A level that each frame has for itself, as when solar particles fog a camera for a day."""

    name, label = "frame_background", "background from frame to frame"

    def __init__(self, camera: int) -> None:
        self.camera, self.prior, self.view_prior = camera, Bands(), Bands(_JUMP_R)

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return image.radiance + per_view[0]

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(np.empty((len(image.radiance), 0)), np.ones((len(image.radiance), 1)))

    def view_reports(self) -> Iterator[Report]:
        yield Report(
            self.name, "The frame's own addition to its camera's background, in Rayleighs", RAYLEIGH, np.ones(1)
        )
