"""All the views of one retrieval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...observations.detector import CAMERAS, Detector
from .frames import WindowFrame
from .views import View

Span = tuple[np.datetime64, np.datetime64]
_FEWEST_RAYS = 100


@dataclass(frozen=True)
class Measurements:
    """The views that have usable rays, and what they were made from."""

    views: list[View]
    cameras: list[str]  # by a view's `camera`
    images: int  # that were given
    shape: tuple[int, ...]  # of all those together
    span: Span  # the window's start and end; NaT if the time of an image is not known
    frames: Sequence[WindowFrame] = ()  # all of the window's, used or not, if the images are stacks
    g_was_given: bool = False  # with the rays, in place of the configuration's

    @classmethod
    def of(cls, images: Sequence[View], names: Sequence[str], shape: tuple[int, ...], imagers: bool) -> Measurements:
        """Number the images that have rays, and their cameras by name.

        With `imagers`, each view of the mission's cameras gets a detector, so that its faults are fitted.
        """
        if sum(map(len, images)) < _FEWEST_RAYS:
            raise InputError(
                f"fewer than {_FEWEST_RAYS} usable rays: the rest are masked, or cross the core or its shadow"
            )
        usable = [k for k, image in enumerate(images) if len(image)]
        cameras = sorted({names[k] for k in usable})
        views = [
            replace(images[k], camera=cameras.index(names[k]), image=k, number=number)
            for number, k in enumerate(usable)
        ]
        for camera, name in enumerate(cameras):
            of_camera = [view for view in views if view.camera == camera]
            is_imager = imagers and name in CAMERAS and all(view.is_distant for view in of_camera)
            detectors = _completed(name, [view.detector for view in of_camera])
            for view, detector in zip(of_camera, detectors, strict=True):
                views[view.number] = replace(view, detector=detector if is_imager else None)
        times = np.array([image.time for image in images])
        return cls(views, cameras, len(images), shape, (times.min(), times.max()))

    @property
    def data_span(self) -> Span:
        """The times of the first and last frame that were read, or else of the views."""
        times = [frame.info.time for frame in self.frames if frame.was_read]
        return (times[0], times[-1]) if times else self.span

    @property
    def follows_sun(self) -> bool:
        """Whether g varies from image to image, as it does where the Sun's brightness is known."""
        of_frames = [frame.g_factor for frame in self.frames if frame.was_read]
        g_factors = of_frames or [np.median(view.g_factor) for view in self.views]
        return bool(np.ptp(g_factors) > 1e-9 * g_factors[0])

    def as_images(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return (image, ...): a value for each ray of each view, at its place in its image, and NaN elsewhere."""
        images = np.full((self.images, *self.shape[-len(self.views[0].shape) :]), np.nan)
        for view, of_view in zip(self.views, values, strict=True):
            images[view.image][np.unravel_index(view.index, view.shape)] = of_view
        return images


def _completed(name: str, detectors: list[Detector | None]) -> list[Detector | None]:
    """Return one camera's detectors.

    If it lacks one anywhere it gets the nominal attitude throughout, so that its flat field has one meaning.
    """
    if all(detectors):
        return detectors
    nominal = Detector.nominal(name)
    return [
        replace(each or nominal, axes=nominal.axes, earth_rad=nominal.earth_rad, roll_rad=nominal.roll_rad)
        for each in detectors
    ]
