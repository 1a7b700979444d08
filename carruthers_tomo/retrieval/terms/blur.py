"""The point-spread function: a narrow core, and a halo that carries the bright core's light outward."""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import nnls

from ...observations.psf import PointSpread
from ..priors import Band, Bands
from .base import Derivatives, Image, InstrumentTerm, Report
from .halo import HALO_PIXELS, Haloes
from .picture import Picture

# The data see few of these, and most are near zero in any one camera, so the evidence may only widen them.
_CORE = Band(1, 1.0, 1.0, 4.0)  # its variance along an axis, in square pixels
_HALO = Band(len(HALO_PIXELS), 0.01, 0.01, 0.04)  # the share of the light in each halo
_MEASURED = 0.25  # of those widths is left where the function was measured
_CORE_PIXELS = np.array([0.05, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.7])  # the Gaussians that a measured core is made of


def _decomposed(psf: PointSpread) -> np.ndarray:
    """Return a point-spread function as the term's unknowns, from the Gaussians that best give its encircled light."""
    widths = np.concatenate([_CORE_PIXELS, HALO_PIXELS])
    radii = np.geomspace(0.5, 5 * widths[-1], 120)
    outside = 1 - np.interp(radii, psf.radius_pixels, psf.encircled)
    weight = 1 / (outside + 0.003)  # the faint wings matter most
    shares = nnls(np.exp(-((radii[:, None] / widths) ** 2) / 2) * weight[:, None], outside * weight)[0]
    core, halo = np.split(shares, [len(_CORE_PIXELS)])
    return np.array([core @ _CORE_PIXELS**2, *halo])


class Blur(InstrumentTerm):
    """The unknowns are departures from the measured function, or without one from a point."""

    name = "blur"

    def __init__(self, camera: int, measured: PointSpread | None = None) -> None:
        self.camera, self._known = camera, _decomposed(measured) if measured else np.zeros(1 + len(HALO_PIXELS))
        share = _MEASURED if measured else 1.0
        self.prior = Bands(*(Band(b.size, share * b.least, share * b.typical, b.most) for b in (_CORE, _HALO)))
        self._haloes: WeakKeyDictionary[Picture, Haloes] = WeakKeyDictionary()

    def _columns(self, image: Image) -> np.ndarray:
        """Return (ray, unknown): the Rayleighs that a unit of each adds."""
        if self not in image.kept:
            if image.picture not in self._haloes:
                self._haloes[image.picture] = Haloes(image.picture)
            core = (image.curve.rr + image.curve.tt) * (image.view.pixel_re**2 / 2)
            image.kept[self] = np.column_stack([core, self._haloes[image.picture].at(image.view)])
        return image.kept[self]

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return image.radiance + self._columns(image) @ (self._known + values)

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(self._columns(image))

    def reports(self) -> Iterator[Report]:
        eye, known = np.eye(self.size), self._known
        yield Report("blur_core", "Variance of the blur's core along an axis, in square pixels", "1", eye[0], known[0])
        meaning = "Share of the light in Gaussian haloes of each rms width in pixels"
        yield Report("blur_halo", meaning, "1", eye[1:], known[1:], {"halo_width": HALO_PIXELS})
