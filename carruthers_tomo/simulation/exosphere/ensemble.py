"""Flies an ensemble of exospheres, and reduces it to the climatology that the retrieval's prior is made of."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy.stats import qmc

from ...physics import Medium
from ...physics.climatology import Climatology
from ...physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ...physics.motion import KNOTS, jeans_flux
from ...system.progress import track
from .conditions import VARIED, Conditions
from .flight import FlownGas, fly

SEED = 1963  # of the ensemble that is shipped. No truth that is simulated takes it
_MOTION_MODES, _MODES = 3, 10
_RADII_RE = np.exp(KNOTS)
_OUTER = (_RADII_RE >= INNER_RE) & (_RADII_RE <= PRODUCT_OUTER_RE)
# What each row of a departure counts for when the modes are chosen: the line where the light is dimmed, most of all
# across the radius, and the profile where the limb's fit compares it with the law.
_COUNTS = np.array([*np.outer([0.5, 1, 1], _RADII_RE <= 15), _RADII_RE <= 5])


def fly_ensemble(members: int = 64, atoms: int = 2**19, seed: int = SEED) -> list[FlownGas]:
    """Return gases whose conditions are spread evenly over those that occur. Both counts are powers of 2."""
    quantiles = qmc.Sobol(VARIED, rng=seed).random(members)
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        flown = pool.map(lambda k: fly(Conditions.at(quantiles[k]), seed + k, atoms), range(members))
        return list(track(flown, "Flying exospheres", members))


def _principal(features: np.ndarray, count: int) -> np.ndarray:
    """Return (member, mode): the leading principal components, each with a mean square of 1 and a positive sum."""
    scores = np.linalg.svd(features.reshape(len(features), -1), full_matrices=False)[0][:, :count]
    return scores * np.where(scores.sum(0) < -1e-9, -1, 1) * len(features) ** 0.5


def reduced(gases: Sequence[FlownGas]) -> Climatology:
    """Return the mean and the leading modes of some gases."""
    count = len(gases)
    departures = np.array([gas.moving(Medium()).departure for gas in gases])
    motion = _principal(departures * _COUNTS, _MOTION_MODES)
    motion_modes = np.tensordot(motion.T, departures, 1) / count

    shapes = np.array([gas.shape(KNOTS) for gas in gases])
    shapes[..., 0] = 0
    escape = np.log([gas.escape_speed - jeans_flux(1, gas.conditions.exobase_kelvin) for gas in gases])
    means = shapes.mean(0), motion.mean(0), escape.mean()
    shapes, motion, escape = shapes - means[0], motion - means[1], escape - means[2]
    counted = shapes[:, _OUTER], motion * np.linalg.norm(motion_modes * _COUNTS, axis=(1, 2))
    modes = _principal(np.hstack([each.reshape(count, -1) for each in counted]), _MODES)
    by_motion = np.linalg.lstsq(motion, escape)[0]
    return Climatology(
        shape=means[0],
        shape_by_mode=np.tensordot(modes.T, shapes, 1) / count,
        departures=motion_modes,
        motion=means[1],
        motion_by_mode=modes.T @ motion / count,
        escape=np.array([means[2], (escape - motion @ by_motion).std(ddof=1 + _MOTION_MODES)]),
        escape_by_motion=by_motion,
    )
