"""The list of the instrument's terms."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...observations.psf import PointSpread
from ..measurements.views import View
from .background import Background, FrameBackground
from .base import InstrumentTerm
from .blur import Blur
from .flat import Flat
from .gain import FrameGain, Gain
from .pointing import Pointing
from .readout import Readout
from .sky import Sky, sees_stars
from .survey import Stated, find_mountings


def instrument_terms(
    views: list[View], measured: Mapping[str, PointSpread], span: np.ndarray | None = None, stated: Stated | None = None
) -> list[InstrumentTerm]:
    """Return the terms, in the order in which light meets them.

    A camera without a detector has only a gain and a background.
    """
    cameras = {
        camera: [view for view in views if view.camera == camera] for camera in sorted({v.camera for v in views})
    }
    imagers = {camera: first.detector.camera for camera, (first, *_) in cameras.items() if first.detector}
    mountings = find_mountings({camera: cameras[camera] for camera in imagers}, stated or Stated())
    return [
        *(Pointing(camera) for camera in imagers),
        *(Blur(camera, measured.get(name)) for camera, name in imagers.items()),
        *([Sky(views, span)] if any(map(sees_stars, views)) else []),
        *(Gain(camera) for camera in cameras),
        *(Background(camera) for camera in cameras),
        *(FrameBackground(camera) for camera in imagers),
        # These act on the background too. If they did not, a flat field would seem to tell it from the outermost gas.
        *(Flat(camera, cameras[camera], mountings[camera]) for camera in imagers),
        *(FrameGain(camera) for camera in imagers),
        # The charge is read out after the light has made it, so neither of those factors acts on the readout's faults.
        *(Readout(camera, mounting) for camera, mounting in mountings.items() if mounting.roll != "raster"),
    ]
