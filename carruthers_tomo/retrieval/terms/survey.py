"""Finds how the detectors lie, before the fit: whether they turn under the raster, and the direction of their rows.

It needs no model of the gas. Each view's smooth part is taken out, and the evidence for the detector's terms in what
is left is compared between mountings.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr

from ...errors import InputError
from ...observations.polar import FALL_OFF
from ..measurements.views import View
from . import readout
from .flat import Flat
from .mounting import Mounting, sun_rad
from .picture import Picture, waves

_VIEWS, _RAYS = 8, 2500  # of each camera, and of each view
_DEGREE = 8  # of the smooth part, in ln(impact)
_SKIRTS_RE = np.array([0.7, 2.0])  # the smooth part also dims toward the shadow, over these lengths
_FLOOR = 1e-3  # of the radiance: for the gas's own fine structure
_SHOWN_RAD = np.radians(0.5)  # a header whose spacecraft turns less than this against the raster shows no roll
# The gas's own detail turns with the Sun too, and can pass for so much ln(evidence) of a flat field, and such a share.
_LIKE_GAS, _SHARE_LIKE_GAS = 200.0, 0.1
_DECISIVE = 10.0  # ln of odds of 100 to 1, and of the number of directions that are tried
_SCANS_DEG = np.arange(0, 180, 3.0), np.arange(-2.5, 2.6, 0.5)  # the second is about the best of the first


@dataclass(frozen=True)
class Stated:
    """What the user says of the detectors."""

    roll: str = "auto"
    rows_deg: Mapping[str, float] = field(default_factory=dict)  # by camera


class _Detail:
    """A view without its smooth part, in units of the scatter that is left."""

    def __init__(self, view: View) -> None:
        self.view, self.picture = view, Picture(view, view.radiance)
        log_impact, turns = view.polar.T
        radial = chebyshev.chebvander(2 * (log_impact - log_impact[0]) / max(np.ptp(log_impact), 0.1) - 1, _DEGREE)
        from_shadow = np.exp(log_impact) * np.sin(np.arccos(np.cos(2 * np.pi * turns - sun_rad(view)).clip(-1, 0)))
        skirts = np.exp(-from_shadow[:, None] / _SKIRTS_RE)
        smooth = (radial[:, :, None] * np.hstack([waves(2 * np.pi * turns), skirts])[:, None]).reshape(len(view), -1)
        self._weight = (view.variance + (_FLOOR * view.radiance) ** 2 + 1e-12) ** -0.5
        self._smooth = np.linalg.qr(smooth * (np.exp(-FALL_OFF * log_impact) * self._weight)[:, None])[0]
        z = self.of(view.radiance[:, None])[:, 0]
        scatter = max(1.4826 * float(np.median(abs(z))), 0.5)
        self._weight, self.z = self._weight / scatter, (z / scatter).clip(-4, 4)

    def of(self, patterns: np.ndarray) -> np.ndarray:
        """Return patterns (ray, unknown) of Rayleighs in the same way."""
        weighted = patterns * self._weight[:, None]
        return weighted - self._smooth @ (self._smooth.T @ weighted)


class _Evidence:
    """Gives ln of the odds for the detector's terms in some views, against none.

    The flat field's prior is much the same in any direction, so it is taken out once for all directions of the rows.
    """

    def __init__(self, details: list[_Detail], mounting: Mounting) -> None:
        flat = Flat(0, [each.view for each in details], mounting)
        sigma = flat.prior.precision({}).diagonal().rsqrt().numpy()
        columns = np.vstack([each.of(flat.patterns(each.view) * each.view.radiance[:, None]) for each in details])
        columns *= sigma
        root = np.linalg.cholesky(columns.T @ columns + np.eye(len(sigma)))
        whitened, z = solve_triangular(root, columns.T, lower=True), np.concatenate([each.z for each in details])
        self.of_flat = float(np.square(whitened @ z).sum() / 2 - np.log(root.diagonal()).sum())
        ends = np.cumsum([len(each.z) for each in details[:-1]], dtype=int)
        self._flat, self._left = np.split(whitened, ends, 1), np.split(z - (whitened @ z) @ whitened, ends)
        self._details, self._mounting = details, mounting

    @cached_property
    def _rows(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each view's places and row means. The light is nearly round, so those are alike in any direction."""
        lie = self._mounting
        return [(readout.swept_places(lie, e.view), readout.row_means(lie, e.view, e.picture)) for e in self._details]

    def of_rows(self, angles_rad: np.ndarray) -> np.ndarray:
        """Return what the sag and the halves add to the flat field's, with the rows in each of these directions."""
        count, turn = len(self._details), np.stack([np.sin(angles_rad), np.cos(angles_rad)])
        like_flat, gradient = (
            np.zeros((len(angles_rad), len(self._flat[0]), 1 + count)),
            np.zeros((len(turn.T), 1 + count)),
        )
        gram = np.tile(np.eye(1 + count), (len(angles_rad), 1, 1))
        for k, (each, flat, left) in enumerate(zip(self._details, self._flat, self._left, strict=True)):
            places, means = self._rows[k]
            sag = readout.sag_pattern(means, rows := places @ turn)
            both = each.of(readout.SAG.most * sag), each.of(readout.HALVES.typical * readout.upper_share(rows))
            for unknown, pattern in zip((0, 1 + k), both, strict=True):
                like_flat[..., unknown] += (flat @ pattern).T
                gradient[:, unknown] += left @ pattern
                for other, second in zip((0, 1 + k), both, strict=True):
                    gram[:, unknown, other] += (pattern * second).sum(0)
        gram -= like_flat.mT @ like_flat
        mean = ((covariance := np.linalg.inv(gram)) @ gradient[..., None])[..., 0]
        sagging = log_ndtr(mean[:, 0] / covariance[:, 0, 0] ** 0.5) + np.log(2)  # a row reads low, and never high
        return (np.vecdot(gradient, mean) - np.linalg.slogdet(gram)[1]) / 2 + sagging


def _best_rows(evidence: _Evidence, stated_deg: float | None) -> tuple[float, float]:
    """Return the rows' direction in radians, and the evidence for the readout's faults then."""
    best, most = stated_deg or 0.0, 0.0
    for scan in _SCANS_DEG if stated_deg is None else [np.zeros(1)]:
        found = evidence.of_rows(np.radians(best + scan))
        best, most = float(best + scan[found.argmax()]), float(found.max())
    return float(np.radians(best)), max(most, 0)


def _shows_roll(views: list[View]) -> bool:
    """Return whether the headers' spacecraft turns against the raster."""
    against = [v.detector.roll_rad - np.arctan2(*v.detector.axes[0]) if v.detector else np.nan for v in views]
    return float(np.ptp(np.unwrap(against))) > _SHOWN_RAD  # false of NaN


def _turning(views: list[View], roll: str) -> Mounting:
    """Return the mounting of a detector that turns, with its rows still along the Sun's direction."""
    if roll != "header":
        return Mounting("sun")
    from_body = np.unwrap([sun_rad(view) - view.detector.roll_rad for view in views if view.detector])
    if not np.isfinite(from_body).all():
        raise InputError("instrument.roll=header needs the spacecraft's attitude: bin the L1C files again")
    return Mounting(roll, 0.0, float(from_body.mean()))


def find_mountings(cameras: Mapping[int, list[View]], stated: Stated) -> dict[int, Mounting]:
    """Return the mounting of each camera, from its views in time order, which all have detectors."""
    roll, fixed = stated.roll, dict.fromkeys(cameras, Mounting())
    if roll == "auto" and cameras and all(map(_shows_roll, cameras.values())):
        roll = "header"
    if roll == "raster":
        return fixed
    found, of_rows, turning, still = {}, 0.0, 0.0, 0.0
    for camera, views in cameras.items():
        assert views[0].detector is not None
        some = [views[k] for k in np.unique(np.linspace(0, len(views) - 1, _VIEWS).round().astype(int))]
        details, mounting = [_Detail(view.thinned(_RAYS)) for view in some], _turning(views, roll)
        evidence = _Evidence(details, mounting)
        rows_rad, seen = _best_rows(evidence, stated.rows_deg.get(views[0].detector.camera))
        found[camera], of_rows = replace(mounting, rows_rad=rows_rad), of_rows + seen
        if roll == "auto":
            turning, still = turning + evidence.of_flat, still + max(_Evidence(details, Mounting()).of_flat, 0)
    of_flat = min(turning - still, max(turning - still * (1 + _SHARE_LIKE_GAS) - _LIKE_GAS, 0))
    return found if roll != "auto" or of_flat + of_rows > _DECISIVE else fixed
