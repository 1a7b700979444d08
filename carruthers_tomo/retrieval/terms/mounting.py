"""How a camera's detector lies on the sky. The spacecraft rolls, while the L1C raster stays north-up.

Angles run from north toward east, as those of a view's rays do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...observations.detector import field_rad
from ...observations.polar import sun_angle_rad
from ..measurements.views import View


def sun_rad(view: View) -> float:
    """Return the Sun's direction in the sky about Earth."""
    return float(sun_angle_rad(view.starts.mean(0)))


@dataclass(frozen=True)
class Mounting:
    """Of one camera."""

    roll: str = "raster"  # what the detector turns with: header, sun, or raster if it does not turn
    rows_rad: float = 0.0  # the direction along its rows, from the Sun's
    sun_on_body_rad: float = 0.0  # the Sun's mean direction, from the spacecraft's axis that the header gives

    def covers(self, view: View) -> bool:
        """Return whether a view has what this roll is taken from."""
        return self.roll != "header" or bool(view.detector and np.isfinite(view.detector.roll_rad))

    def direction_rad(self, view: View) -> float:
        """Return the direction along the rows in a view."""
        assert view.detector is not None
        return self.rows_rad + (
            view.detector.roll_rad + self.sun_on_body_rad if self.roll == "header" else sun_rad(view)
        )

    def axes(self, view: View) -> np.ndarray:
        """Return (2, 2): the directions of rising column and row, by east and north."""
        assert view.detector is not None
        if self.roll == "raster":
            return view.detector.axes
        sin, cos = np.sin(angle := self.direction_rad(view)), np.cos(angle)
        return np.array([[sin, cos], [-cos, sin]])

    def places(self, view: View, sky_re: np.ndarray | None = None) -> np.ndarray:
        """Return (..., 2): the column and row of a view's rays, or of other places in its sky plane.

        They are in widths of the field from its middle.
        """
        detector = view.detector
        assert detector is not None
        sky_rad = (view.sky_re if sky_re is None else sky_re) / view.distance_re
        if self.roll == "raster":
            return detector.place(sky_rad)
        return (
            (sky_rad + np.linalg.solve(detector.axes, detector.earth_rad))
            @ self.axes(view).T
            / field_rad(detector.camera)
        )
