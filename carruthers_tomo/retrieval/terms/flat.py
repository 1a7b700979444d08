"""What is left of the flat field: a smooth factor that is fixed to a camera's detector."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..measurements.views import View
from ..priors import Band, Bands
from .base import Derivatives, Image, InstrumentTerm, Report
from .mounting import Mounting

_HALF_WIDTH = 0.55  # of the cosines' square, in fields: a little past the raster, where their slope is not yet zero
_BAND_EDGES = (0, 2.5, 5, 8, 11, 14)  # in half waves across that square
# The least, typical and most rms of a band. The broadest waves look like gas, so the evidence cannot narrow them.
_BROADEST, _FINER = (0.01, 0.01, 0.03), (3e-4, 4e-3, 0.03)
_GAIN_RE = 6.0  # a relative gain holds inside this impact parameter, where both cameras see
_SHOWN = np.linspace(-0.5, 0.5, 33)  # in a product


class Flat(InstrumentTerm):
    """The unknowns give its logarithm. Otherwise a denser gas would need smaller ones, which the prior favours."""

    name, label, is_factor = "flat", "flat field", True

    def __init__(self, camera: int, views: list[View], mounting: Mounting) -> None:
        self.camera, self.mounting = camera, mounting
        counts = np.indices((_BAND_EDGES[-1] + 1,) * 2).reshape(2, -1)
        band = np.searchsorted(_BAND_EDGES, np.hypot(*counts))
        members = [np.flatnonzero(band == k) for k in range(1, len(_BAND_EDGES))]
        self._counts = counts[:, np.concatenate(members)]
        widths = zip(members, (_BROADEST, *[_FINER] * (len(members) - 1)), strict=True)
        bands = ((len(m), np.divide(rms, len(m) ** 0.5)) for m, rms in widths)
        self.prior = Bands(*(Band(n, least, typical, most, large=most) for n, (least, typical, most) in bands))
        inner = np.concatenate([mounting.places(view)[view.polar[:, 0] <= np.log(_GAIN_RE)] for view in views])
        # The first camera's calibration holds for its raster as a whole. Another's gain takes up the flat's mean.
        self._mean = np.zeros(self.size)
        if camera and len(inner):
            self._mean = self._basis(inner[:: len(inner) // 2000 + 1]).mean(0)

    def _basis(self, places: np.ndarray) -> np.ndarray:
        across, down = _cosines(places)
        return across[:, self._counts[0]] * down[:, self._counts[1]]

    def patterns(self, view: View) -> np.ndarray:
        """Return (ray, unknown): what each adds to the logarithm of the radiance."""
        return self._basis(self.mounting.places(view)) - self._mean

    def covers(self, views: list[View]) -> bool:
        return all(self.mounting.covers(view) for view in views if view.camera == self.camera)

    def _factor(self, view: View, values: np.ndarray) -> np.ndarray:
        (across, down), table = _cosines(self.mounting.places(view)), np.zeros((_BAND_EDGES[-1] + 1,) * 2)
        table[*self._counts] = values
        return np.exp(np.vecdot(across @ table, down) - self._mean @ values)

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return image.radiance * self._factor(image.view, values)

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        basis = self.patterns(image.view)
        factor = np.exp(basis @ values)
        return Derivatives(basis * (factor * image.radiance)[:, None], None, factor)

    def reports(self) -> Iterator[Report]:
        places = np.stack(np.meshgrid(_SHOWN, _SHOWN), -1).reshape(-1, 2)
        matrix = (self._basis(places) - self._mean).reshape(len(_SHOWN), len(_SHOWN), -1)
        meaning = "Flat field, by place from the detector's middle in widths of the field"
        yield Report("flat", meaning, "1", matrix, axes={"row": _SHOWN, "column": _SHOWN}, logarithmic=True)


def _cosines(places: np.ndarray) -> np.ndarray:
    """Return the cosines (axis, place, half waves), each of unit rms."""
    table = np.polynomial.chebyshev.chebvander(np.cos(np.pi / 2 * (1 + places.T / _HALF_WIDTH)), _BAND_EDGES[-1])
    table[..., 1:] *= 2**0.5
    return table
