"""A few rays of a view, and the interpolation of something smooth from them to all."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ...observations.polar import FALL_OFF
from ..views import View

_HEIGHT = 3.0  # of the cylinder of unit radius that a view is laid on: about as many waves fit along it as round it


def spread_sample(view: View, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of rays that lie far from each other, and the matrix (ray, sampled ray) of a cubic radial spline."""
    log_impact, angle = view.polar[:, 0], 2 * np.pi * view.polar[:, 1]
    height = _HEIGHT * (log_impact - log_impact[0]) / max(np.ptp(log_impact), 0.1)
    points, chosen = np.column_stack([np.cos(angle), np.sin(angle), height]), [0]
    distances = [nearest := cdist(points[:1], points)[0]]
    while len(chosen) < most and nearest.max() > 1e-3:
        chosen.append(int(np.argmax(nearest > 0.999 * nearest.max())))  # so that rounding does not choose among equals
        distances.append(cdist(points[chosen[-1:]], points)[0])
        nearest = np.minimum(nearest, distances[-1])
    sample, cubes = np.sort(chosen), np.array(distances)[np.argsort(chosen)] ** 3
    functions = np.vstack([cubes, np.ones(len(points)), points.T])
    system = np.zeros((len(functions),) * 2)
    system[:, : len(sample)], system[: len(sample)] = functions[:, sample], functions[:, sample].T
    system[len(sample) :, len(sample) :] -= 1e-9 * np.eye(4)  # regular even if the rays lie in one plane
    weights, fall = np.linalg.solve(system, functions)[: len(sample)].T, np.exp(-FALL_OFF * log_impact)
    return sample, (weights * fall[:, None] / fall[sample]).astype(np.float32)
