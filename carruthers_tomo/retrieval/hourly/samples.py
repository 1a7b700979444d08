"""Some bins of single frames beside the calm gas, and what the hourly fit makes of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..measurements.frames import WindowFrame
from ..solve.weights import noise_sigma
from ..terms.change import unexplained
from .change import BASIS

_FLOOR = 1e-3  # of the radiance: what the calm fit may leave in every frame, unflagged


@dataclass(frozen=True)
class Sample:
    """Some bins of frames that lie in or near one view of the calm fit. Arrays are (frame, bin), NaN where empty."""

    view: int
    camera: int
    frames: Sequence[WindowFrame]  # none where the view itself is taken for a frame
    times: np.ndarray
    suspect: bool  # the calm fit left these frames out
    radiance: np.ndarray
    variance: np.ndarray
    calm: np.ndarray  # the radiance of the calm gas
    light: np.ndarray  # the part of that from the gas itself
    background: np.ndarray  # (bin,): the part from the sky and the camera, which may be negative
    by_faults: np.ndarray  # (frame, bin, the frame's own unknown of the instrument)
    by_change: np.ndarray  # (bin, coefficient), as shares of `signal`

    @cached_property
    def signal(self) -> np.ndarray:
        """The calm radiance without its background."""
        return self.calm - self.background

    @cached_property
    def measured(self) -> np.ndarray:
        """The Rayleighs by which the frames pass the calm gas, with the saturation taken out."""
        excess = self.radiance - self.calm
        return excess / np.maximum(1 - self.saturation * excess, 0.5)

    @cached_property
    def saturation(self) -> np.ndarray:
        """The s with which a change that would add x Rayleighs to first order adds x / (1 + s x).

        Light n / (1 + a n) from a density n has the slope that the Jacobian gives, and bends much as the true one does.
        """
        light = np.maximum(self.light, 1e-9)
        slope = (self.by_change[:, BASIS.block(0)[0]].sum(1) * self.signal / light).clip(0.3, 1)
        return (1 - slope) / (slope * light)


@dataclass(frozen=True)
class SampleFit:
    """What the fit makes of a sample's frames."""

    sample: Sample
    used: np.ndarray  # (frame,)
    change: np.ndarray  # (frame, coefficient)
    faults: np.ndarray  # (frame, unknown)
    fault_variance: np.ndarray

    def linear_change(self) -> np.ndarray:
        """Return the Rayleighs that the change adds, to first order."""
        return self.change @ self.sample.by_change.T * self.sample.signal

    def fault_radiance(self) -> np.ndarray:
        """Return the Rayleighs that each frame's own faults add."""
        return (self.sample.by_faults @ self.faults[..., None])[..., 0]

    def hourly(self) -> np.ndarray:
        """Return the radiance of the gas as it was in each frame."""
        added = self.linear_change()
        return self.sample.calm + added / np.maximum(1 + self.sample.saturation * added, 0.5)

    @cached_property
    def sigma(self) -> np.ndarray:
        """The stated noise of each bin, with the model's error."""
        floor = np.hypot(_FLOOR, unexplained(BASIS, self.change))[:, None]
        return noise_sigma(self.sample.variance, self.sample.calm, floor)

    @cached_property
    def residuals(self) -> np.ndarray:
        """In those sigmas."""
        return (self.sample.measured - self.linear_change() - self.fault_radiance()) / self.sigma
