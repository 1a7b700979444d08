"""A camera's measured point-spread function, from a radial profile or an image."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..converters.tables import read_table
from ..errors import InputError

MAX_PIXELS_ACROSS = 4096
_MOST_WIDTH_PIXELS = 10.0  # of the radius that holds half the light
_RADIUS = re.compile(r"radius|^r(_|$)")
_VALUE = re.compile(r"^(psf|value|response|intensity|brightness)(_|$)")
_OTHER_UNIT = re.compile(r"arc|deg|(^|_)[mu]?rad(ians?)?(_|$)|(^|_)([mμuk]m|microns?|re)(_|$)")


@dataclass(frozen=True)
class PointSpread:
    """Taken to be round."""

    radius_pixels: np.ndarray  # rising
    encircled: np.ndarray  # the share of the light within each


def read_psf(path: str | Path) -> PointSpread:
    """Read a table of radius and light per pixel, or a FITS or .npy image. Either is in flight pixels, on any scale."""
    path = Path(path)
    is_image = re.search(r"\.(npy|fits?|fts)(\.gz)?$", path.name.lower())
    radius, light = _of_image(path) if is_image else _of_profile(path)
    if not light[-1] > 0 or light.max() > 1.05 * light[-1] or light.min() < 0:
        raise InputError(f"{path}: the point-spread function is zero or largely negative; check its background")
    psf = PointSpread(radius, light / light[-1])
    if (width := radius[np.argmax(psf.encircled >= 0.5)]) > _MOST_WIDTH_PIXELS:
        raise InputError(
            f"{path}: half of the light lies beyond {width:.0f} pixels, and the limit is {_MOST_WIDTH_PIXELS:.0f}; "
            "give the light per pixel, with no background, by radius in pixels"
        )
    return psf


def _columns(names: list[str]) -> list[list[int]]:
    plain = [re.sub(r"\W+", "_", name).strip("_") for name in names]
    radii = [k for k, name in enumerate(plain) if _RADIUS.search(name)]
    return [radii, [k for k, name in enumerate(plain) if _VALUE.search(name) and k not in radii]]


def _of_profile(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return radii and the light within each, from a table."""
    table = read_table(path, lambda names: all(_columns(names)), "the columns radius_pixels and value")
    columns = [k for found in _columns(table.header) for k in found]
    if len(columns) > 2:
        raise InputError(f"{path}: keep one radius and one value of {', '.join(table.header[k] for k in columns)}")
    if _OTHER_UNIT.search(re.sub(r"\W+", "_", table.header[columns[0]])):
        raise InputError(f"{path}: give the radius in pixels, not as {table.header[columns[0]]!r}")
    found: dict[float, float] = {}
    for row, (radius, value) in enumerate(table.numbers(columns).tolist()):
        if not (0 <= radius <= MAX_PIXELS_ACROSS and np.isfinite(value)):
            raise table.error(row, f"it needs a radius of 0 to {MAX_PIXELS_ACROSS} pixels, and a value")
        if found.setdefault(radius, value) != value:
            raise table.error(row, f"a second value for a radius of {radius:g}")
    radii, values = np.array(sorted(found.items())).T
    if len(radii) < 3 or radii[0] > 1:
        raise InputError(f"{path}: the profile needs three radii or more, the first within a pixel of the centre")
    fine = np.append(0, np.geomspace(min(0.01, radii[-1] / 100), radii[-1], 2000))
    middle = (fine[1:] + fine[:-1]) / 2
    # A core is near a Gaussian, whose logarithm is straight in the radius squared.
    smooth = np.exp(np.interp(middle**2, radii**2, np.log(np.maximum(values, 1e-300))))
    positive = np.interp(middle, radii, values <= 0) == 0
    return fine[1:], np.cumsum(np.where(positive, smooth, np.interp(middle, radii, values)) * np.diff(fine**2))


def _load_image(path: Path) -> np.ndarray:
    """Return the one image of a NumPy or FITS file."""
    from astropy.io import fits

    if path.suffix.lower() == ".npy":
        return np.squeeze(np.load(path, mmap_mode="r", allow_pickle=False))
    with warnings.catch_warnings(action="ignore"), fits.open(path) as parts:
        images = [part for part in parts if part.is_image and part.shape]
        if len(images) != 1:
            raise ValueError(f"it holds {len(images)} images, not one")
        small = np.prod(images[0].shape) <= MAX_PIXELS_ACROSS**2
        return np.squeeze(np.array(images[0].data) if small else np.broadcast_to(0.0, images[0].shape))


def _of_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return radii and the light within each, from an image."""
    try:
        image = _load_image(path)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path}: not a readable image ({getattr(error, 'strerror', None) or error})") from None
    if (
        image.ndim != 2
        or image.dtype.kind not in "iuf"
        or not 3 <= min(image.shape) <= max(image.shape) <= MAX_PIXELS_ACROSS
    ):
        raise InputError(f"{path}: it must be one image of 3 to {MAX_PIXELS_ACROSS} pixels across, not {image.shape}")
    image, places = np.array(image, float), np.indices(image.shape)
    if not np.isfinite(image).all() or not image.max() > 0:
        raise InputError(f"{path}: the image has missing values, or no light")
    peak = np.where(image > 0.05 * image.max(), image, 0)
    radius = np.hypot(*(places - (places * peak).sum((1, 2), keepdims=True) / peak.sum())).ravel()
    edges = np.append(0, np.geomspace(0.05, radius.max() + 1, 400))
    return edges[1:], np.cumsum(np.histogram(radius, edges, weights=image.ravel())[0])
