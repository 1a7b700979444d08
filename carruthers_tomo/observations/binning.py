"""Log-polar binning of one frame, with the rejection of stars and hot pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit, prange, uint64

from ..config.schema import Binning
from ..physics.constants import INNER_RE, LIMB_RE
from ..projector.jit import kernel, use_torch_threads
from .detector import Raster, map_light
from .l1c import Frame
from .masks import Vector, crosses_shadow, passes_within
from .polar import FALL_OFF, OUTER_RING_RE, polar_rays, sky_axes

_CLIP_SIGMAS = 5.0
_BRIGHTEST = 1e8  # Rayleighs; anything beyond is a fill value
_SUMS = 11
LIMB_SHAPE = (32, 24)  # a ring is then a fifth of the gas's scale height at the limb, or 2.5 of NFI's pixels


class _Rings(NamedTuple):
    """A part of the image, and its bins."""

    inner_re: float
    outer_re: float
    shape: tuple[int, int]
    shadow_re: float
    leeway: float  # of the radiance, in the clipping: room for real structure that the smoothed image lacks


_LIMB = _Rings(LIMB_RE, INNER_RE, LIMB_SHAPE, LIMB_RE, leeway=0.15)  # its profile is no power law


@dataclass(frozen=True)
class Bins:
    """(ring, sector) arrays. Radiance and variance are NaN where a bin has no valid pixel."""

    radiance: np.ndarray
    variance: np.ndarray
    rays: np.ndarray  # (ring, sector, 3) in GSE, each where its bin's mean radiance is expected
    rejected_pixels: int
    raster: Raster | None = None
    light: np.ndarray | None = None  # see `map_light`
    limb: Bins | None = None  # NFI's, from 1.15 to 3 Re


def bin_frame(
    frame: Frame, position_re: np.ndarray, gcrs_to_gse: np.ndarray, moon_re: np.ndarray, settings: Binning
) -> Bins:
    """Bin a frame seen from a GSE position. Rings are fixed in impact parameter, so that frames can be stacked."""
    use_torch_threads()
    weights = frame.uncertainty
    if weights is None or np.count_nonzero(weights[::8, ::8] > 0) < np.isfinite(frame.radiance[::8, ::8]).sum() / 2:
        weights = np.ones((1, 1))
    body_axis = None if frame.body_axis is None else gcrs_to_gse @ frame.body_axis
    raster = Raster(gcrs_to_gse @ frame.pixel_to_gcrs, frame.radiance.shape, body_axis)
    shape, view = (settings.radial, settings.angular), (position_re, moon_re, settings.moon_re)
    rings = _Rings(settings.core_re, OUTER_RING_RE[frame.camera], shape, settings.shadow_re, leeway=0.05)
    bins = _bin(frame.radiance, weights, raster.pixel_to_gse, rings, *view)
    if np.isnan(bins.radiance).all():
        return bins
    limb = None
    if frame.camera == "NFI" and settings.core_re == INNER_RE:  # a wider mask hides the limb too
        limb = _bin(*_about_earth(frame.radiance, weights, raster, position_re), _LIMB, *view)
    return replace(bins, raster=raster, light=map_light(frame.radiance, raster, position_re, frame.camera), limb=limb)


def _about_earth(
    image: np.ndarray, weights: np.ndarray, raster: Raster, position_re: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the part of an image and its weights that holds the limb, and that part's `pixel_to_gse`."""
    edge = raster.pixels(polar_rays(position_re, np.array([1.1 * INNER_RE]), np.arange(8) * np.pi / 4))
    (left, top), (right, bottom) = (
        np.clip(end, 0, image.shape[::-1]).astype(int) for end in (edge.min(0), edge.max(0) + 2)
    )
    part, shift = np.s_[top:bottom, left:right], np.array([[1, 0, left], [0, 1, top], [0, 0, 1]])
    return image[part].copy(), weights[part].copy() if weights.size > 1 else weights, raster.pixel_to_gse @ shift


def _bin(
    image: np.ndarray,
    weights: np.ndarray,
    pixel_to_gse: np.ndarray,
    rings: _Rings,
    position_re: np.ndarray,
    moon_re: np.ndarray,
    moon_mask_re: float,
) -> Bins:
    """Bin one part of an image, rejecting the pixels that stand out."""
    shape, log_inner = rings.shape, math.log(rings.inner_re)
    ring_width = (math.log(rings.outer_re) - log_inner) / shape[0]
    ring, sector = _locate(
        image,
        weights,
        pixel_to_gse,
        np.array([position_re, position_re - moon_re, *sky_axes(position_re)]),
        (log_inner, ring_width, rings.shadow_re, moon_mask_re),
        shape,
    )

    # Each round clips against the last one's smoothed image and noise, which outliers therefore cannot pull for long.
    expected, noise, clipping = np.zeros(shape), np.full(shape[0], np.inf), (FALL_OFF * ring_width, rings.leeway)
    for rounds_left in (2, 1, 0):
        sums, rejected = _accumulate(image, weights, ring, sector, expected, noise, clipping)
        count = sums[0]
        if not count.any():
            break
        with np.errstate(invalid="ignore"):
            u, v, y, uu, uv, vv, uy, vy, yy, stated = sums[1:] / count
        uu, uv, vv, uy, vy, yy = uu - u * u, uv - u * v, vv - v * v, uy - u * y, vy - v * y, yy - y * y
        # The scatter about a plane through each bin's pixels is the noise.
        with np.errstate(invalid="ignore", divide="ignore"):
            determinant = uu * vv - uv * uv
            scatter = (yy - (vv * uy**2 - 2 * uv * uy * vy + uu * vy**2) / determinant) * count / (count - 3)
        scatter[~((count >= 5) & (determinant > 1e-6))] = np.nan
        if rounds_left:
            expected = _smooth(y * (1 + FALL_OFF * ring_width * u))
        noise = _noise_by_ring(scatter / stated, count - 3, y**2 / stated, y, by_ring=weights.size == 1)
    if not count.any():
        empty = np.full(shape, np.nan)
        return Bins(empty, empty, np.broadcast_to(-position_re, (*shape, 3)), rejected)

    # A power law's mean over the pixels is its value a little inside their mean place.
    u, v = np.nan_to_num(u - FALL_OFF * ring_width * uu / 2), np.nan_to_num(v)
    impact = np.exp(log_inner + ring_width * (np.arange(shape[0])[:, None] + 0.5 + u))
    angle = 2 * np.pi * (np.arange(shape[1]) + 0.5 + v) / shape[1]
    variance, rays = noise[:, None] * stated / np.maximum(count, 1), polar_rays(position_re, impact, angle)
    return Bins(y, variance, rays, rejected)


def finite_median(values: np.ndarray) -> np.ndarray:
    """Return the median of the last axis, without its NaNs; much faster than `np.nanmedian` on short axes."""
    count = np.isfinite(values).sum(-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], -1)
    return np.take_along_axis(np.sort(values, -1), middle, -1).mean(-1)


def _smooth(image: np.ndarray) -> np.ndarray:
    """Return a running median that the radial fall-off does not bias at the edges of masks."""
    flatten = np.arange(len(image))[:, None]
    profile = finite_median(image)
    good = np.flatnonzero(profile > 0)
    slope = np.median(np.diff(np.log(profile[good])) / np.diff(good)) if len(good) > 5 else 0.0
    trend = np.exp(slope * flatten)
    padded = np.pad(np.pad(image / trend, ((0, 0), (1, 1)), "wrap"), ((3, 3), (0, 0)), constant_values=np.nan)
    return _running_median(padded, 7, 3) * trend


@kernel(nogil=True)
def _running_median(image: np.ndarray, height: int, width: int) -> np.ndarray:
    """Return the median of the finite values in each whole window. A row's windows are sorted side by side."""
    found = np.empty((image.shape[0] - height + 1, image.shape[1] - width + 1))
    windows, count = np.empty((height * width, found.shape[1])), np.empty(found.shape[1], np.int64)
    for row in range(len(found)):
        count[:] = 0
        for k in range(len(windows)):
            values, window = image[row + k // width, k % width :], windows[k]
            for col in range(len(count)):
                finite = math.isfinite(values[col])
                window[col], count[col] = values[col] if finite else np.inf, count[col] + finite
        for rank in range(len(windows) // 2 + 1):  # the upper half need not be in order
            for k in range(rank + 1, len(windows)):
                _order(windows[rank], windows[k])
        for col in range(len(count)):
            n = count[col]
            found[row, col] = (windows[(n - 1) // 2, col] + windows[n // 2, col]) / 2 if n else np.nan
    return found


@njit(_nrt=False)
def _order(low: np.ndarray, high: np.ndarray) -> None:
    for k in range(len(low)):
        low[k], high[k] = min(low[k], high[k]), max(low[k], high[k])


def _noise_by_ring(
    ratio: np.ndarray, freedom: np.ndarray, signal2: np.ndarray, radiance: np.ndarray, by_ring: bool
) -> np.ndarray:
    """Return, for each ring, the true pixel variance over the stated one.

    With stated uncertainties it is one number. Without, it follows a line in the ring's radiance, as shot noise does.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = ratio / (1 - 2 / (9 * freedom)) ** 3  # the median of a chi-squared variable lies below its mean
    measured = np.isfinite(ratio)
    if measured.sum() < 20:  # hardly a bin holds five pixels: guess 1%, and leave the scale to the retrieval
        return np.full(len(ratio), 1e-4 * np.nanmedian(signal2))
    overall = max(np.median(ratio[measured]), 1e-12 * np.nanmedian(signal2), 1e-30)
    rings = measured.sum(1) >= 5
    if not by_ring or rings.sum() < 5:
        return np.full(len(ratio), overall)
    level, found = np.nan_to_num(abs(finite_median(radiance))), np.maximum(finite_median(ratio), 1e-3 * overall)
    design = np.stack([np.ones_like(level), level], 1)
    floor, slope = np.linalg.lstsq(design[rings] / found[rings, None], np.ones(rings.sum()))[0]
    return np.maximum(floor + max(slope, 0) * level, found[rings].min())


@kernel(parallel=True, nogil=True, error_model="numpy")
def _locate(
    image: np.ndarray,
    sigma: np.ndarray,
    pixel_to_gse: np.ndarray,
    vectors: np.ndarray,
    scalars: tuple[float, float, float, float],
    shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's fractional ring and sector. The ring is -1 for a pixel that is masked."""
    log_inner, ring_width, shadow_re, moon_re = scalars
    rings, sectors = shape
    ring, sector = np.empty(image.shape, np.float32), np.empty(image.shape, np.float32)
    m = pixel_to_gse
    for row in prange(image.shape[0]):
        start, from_moon, north, east = _row(vectors, 0), _row(vectors, 1), _row(vectors, 2), _row(vectors, 3)
        for col in range(image.shape[1]):
            ring[row, col] = -1
            if not abs(image[row, col]) < _BRIGHTEST or (sigma.size > 1 and not 0 < sigma[row, col] < _BRIGHTEST):
                continue
            pixel = (float(col), float(row), 1.0)
            ray = _dot(_row(m, 0), pixel), _dot(_row(m, 1), pixel), _dot(_row(m, 2), pixel)
            scale = 1 / math.sqrt(_dot(ray, ray))
            ray = ray[0] * scale, ray[1] * scale, ray[2] * scale
            up, across = _dot(ray, north), _dot(ray, east)
            place = np.float32(
                (math.log((up * up + across * across) * _dot(start, start)) / 2 - log_inner) / ring_width
            )
            if not 0 <= place < rings or _dot(ray, start) > 0:
                continue
            if crosses_shadow(start, ray, shadow_re) or passes_within(from_moon, ray, moon_re):
                continue
            ring[row, col] = place
            sector[row, col] = (math.atan2(-across, -up) / (2 * math.pi) + 0.5) * sectors
    return ring, sector


@njit(_nrt=False)
def _row(matrix: np.ndarray, k: int) -> Vector:
    return matrix[k, 0], matrix[k, 1], matrix[k, 2]


@njit(_nrt=False)
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(_nrt=False)
def _add(sums: np.ndarray, i: int, j: int, terms: tuple[float, ...]) -> None:
    for k in range(_SUMS):
        sums[i, j, k] += terms[k]


@njit
def _add_rows(
    image: np.ndarray,
    sigma: np.ndarray,
    ring: np.ndarray,
    sector: np.ndarray,
    expected: np.ndarray,
    noise: np.ndarray,
    clipping: tuple[float, float],
    first: int,
    last: int,
    sums: np.ndarray,
) -> int:
    """Add some rows' pixels to their bins' sums, and return how many were rejected."""
    (fall_per_ring, leeway), rejected = clipping, 0
    for row in range(first, last):
        for col in range(image.shape[1]):
            if ring[row, col] < 0:
                continue
            i, j = int(ring[row, col]), min(int(sector[row, col]), expected.shape[1] - 1)
            u, v, y = ring[row, col] - i - 0.5, sector[row, col] - j - 0.5, image[row, col]
            stated = sigma[row, col] ** 2 if sigma.size > 1 else 1.0
            excess = abs(y - expected[i, j] * (1 - fall_per_ring * u)) - leeway * abs(expected[i, j])
            if excess > 0 and excess * excess > _CLIP_SIGMAS**2 * noise[i] * stated:
                rejected += 1
                continue
            _add(sums, uint64(i), uint64(j), (1.0, u, v, y, u * u, u * v, v * v, u * y, v * y, y * y, stated))
    return rejected


@kernel(parallel=True, nogil=True)
def _accumulate(
    image: np.ndarray,
    sigma: np.ndarray,
    ring: np.ndarray,
    sector: np.ndarray,
    expected: np.ndarray,
    noise: np.ndarray,
    clipping: tuple[float, float],
) -> tuple[np.ndarray, int]:
    """Return each bin's sums of the moments of place (u, v) and radiance y, and the count of pixels clipped."""
    # Always two halves, so that the sums do not depend on the number of threads.
    sums, rejected = np.zeros((2, expected.shape[0], expected.shape[1], _SUMS)), np.zeros(2, np.int64)
    for half in prange(2):
        first, last = np.int64(half) * len(image) // 2, (np.int64(half) + 1) * len(image) // 2
        rejected[half] = _add_rows(image, sigma, ring, sector, expected, noise, clipping, first, last, sums[half])
    return (sums[0] + sums[1]).transpose(2, 0, 1).copy(), rejected[0] + rejected[1]
