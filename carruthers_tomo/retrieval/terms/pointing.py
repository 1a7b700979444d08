"""Where the pixels really look, less where the header says: an offset, a scale, and each view's wander."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ..priors import Band, Bands, PosteriorSums, Widths
from .base import Derivatives, Image, InstrumentTerm, Report

# Registration on a bright limb is good to about a pixel, and a star field gives the plate scale to a few per mille.
# Their widths are fixed: the gas can mimic both, so the evidence would take its unseen structure for them.
_OFFSET = Band.fixed(2, 0.5)  # pixels
_SCALE = Band.fixed(1, 1.5e-3)
_WANDER = Band(2, 0.003, 0.3, 1.5, large=0.6)  # pixels
_JUMP = 2**0.5  # a jump along one axis has this much more rms there than the wander of both


class _Registration(Bands):
    """The prior of the offset and the scale. A camera whose pointing jumps is registered no better than it jumps."""

    def __init__(self, wander: Bands) -> None:
        super().__init__(_OFFSET, _SCALE)
        self._wander = wander

    def widths(self, chosen: Widths) -> Tensor:
        wander = self._wander.widths(chosen)
        return wander.new_tensor([max(_OFFSET.typical, _JUMP * float(wander)), _SCALE.typical])

    def updated(self, chosen: Widths, sums: PosteriorSums) -> tuple[Tensor, float]:
        return self.widths(chosen), 0.0


class Pointing(InstrumentTerm):
    """To second order in the shift. Offsets run along the raster's columns and rows."""

    name, label = "pointing", "pointing from frame to frame"

    def __init__(self, camera: int) -> None:
        self.camera, self.view_prior = camera, Bands(_WANDER)
        self.prior = _Registration(self.view_prior)

    def _shifts(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (r or t, ray, unknown): the Re that each unknown moves a ray by. Then (r or t, ray): the Re moved."""
        view = image.view
        assert view.detector is not None
        impact = np.exp(view.polar[:, :1])
        outward, to_sky = view.sky_re / impact, view.pixel_re * np.linalg.inv(view.detector.axes)
        around = outward[:, ::-1] * [1, -1]
        by_unknown = np.array([np.hstack([outward @ to_sky, impact]), np.hstack([around @ to_sky, 0 * impact])])
        return by_unknown, by_unknown @ (values + np.append(per_view, 0))

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        (r, t), curve = self._shifts(image, values, per_view)[1], image.curve
        return image.radiance + r * (curve.r + r * curve.rr / 2 + t * curve.rt) + t * (curve.t + t * curve.tt / 2)

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        """Return them to first order, as the gas's columns are.

        A shift of the image is nearly a shift of the gas. A second order in one set of columns and not in the other
        would tell them apart, which the data cannot.
        """
        outward, around = self._shifts(image, values, per_view)[0]
        columns = image.curve.r[:, None] * outward + image.curve.t[:, None] * around
        return Derivatives(columns, columns[:, :2])

    def reports(self) -> Iterator[Report]:
        eye = np.eye(self.size)
        for k, axis in enumerate(("column", "row")):
            meaning = f"Pixels of rising {axis} by which the camera looks past its header"
            yield Report(f"pointing_{axis}", meaning, "1", eye[k])
        yield Report("pointing_scale", "Relative excess of a pixel's angle over its header's", "1", eye[2])

    def view_reports(self) -> Iterator[Report]:
        for k, axis in enumerate(("column", "row")):
            yield Report(f"wander_{axis}", f"The frame's own addition to pointing_{axis}", "1", np.eye(2)[k])
