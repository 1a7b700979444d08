"""A few rays of a view, and the interpolation of something smooth from them to all."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ...observations.polar import FALL_OFF
from .views import View

_HEIGHT = 3.0  # of the cylinder of unit radius that a view is laid on: about as many waves fit along it as round it


def _points(view: View, like: View) -> np.ndarray:
    """Return a view's rays as points on a cylinder, on the scale of another view."""
    log_impact, angle = view.polar[:, 0], 2 * np.pi * view.polar[:, 1]
    height = _HEIGHT * (log_impact - like.polar[0, 0]) / max(np.ptp(like.polar[:, 0]), 0.1)
    return np.column_stack([np.cos(angle), np.sin(angle), height])


def spread_sample(view: View, most: int) -> np.ndarray:
    """Return the places of rays that lie far from each other."""
    points, chosen = _points(view, view), [0]
    nearest = cdist(points[:1], points)[0]
    while len(chosen) < most and nearest.max() > 1e-3:
        chosen.append(int(np.argmax(nearest > 0.999 * nearest.max())))  # so that rounding does not choose among equals
        nearest = np.minimum(nearest, cdist(points[chosen[-1:]], points)[0])
    return np.sort(chosen)


def interpolation(sample: View, view: View) -> np.ndarray:
    """Return (ray of the view, ray of the sample): a cubic radial spline, of the radiance with its fall-off
    taken out.
    """
    centres, count = _points(sample, view), len(sample)

    def functions(points: np.ndarray) -> np.ndarray:
        apart = cdist(centres, points)
        return np.vstack([apart * apart * apart, np.ones(len(points)), points.T])

    known, wanted = functions(centres), functions(_points(view, view))
    system = np.zeros((count + 4, count + 4))
    system[:, :count], system[:count] = known, known.T
    system[count:, count:] -= 1e-9 * np.eye(4)  # regular even if the rays lie in one plane
    fall = np.outer(np.exp(-FALL_OFF * view.polar[:, 0]), np.exp(FALL_OFF * sample.polar[:, 0]))
    return (wanted.T @ np.linalg.inv(system)[:count].T * fall).astype(np.float32)
