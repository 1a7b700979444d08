"""What the terms say of themselves in a product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .forward import Layout
from .solve.normal import Posterior
from .terms.base import Report


@dataclass(frozen=True)
class Quantity:
    """Something that was fitted beside the density, with its 1 sigma."""

    camera: str | None
    name: str
    meaning: str
    units: str
    axes: dict[str, np.ndarray]
    value: np.ndarray
    sigma: np.ndarray


def quantity(report: Report, camera: str | None, mean: np.ndarray, covariance: np.ndarray) -> Quantity:
    matrix = report.matrix
    sigma = np.sqrt(np.maximum((matrix @ covariance * matrix).sum(-1), 0))
    value = report.base + matrix @ mean
    if report.logarithmic:
        value, sigma = np.exp(value), np.exp(value) * sigma
    return Quantity(camera, report.name, report.meaning, report.units, report.axes, value, sigma)


def quantities(layout: Layout, posterior: Posterior, cameras: list[str]) -> list[Quantity]:
    found = []
    for term, part in layout.items():
        mean, factor = posterior.mean.static[part].numpy(), posterior.factor[part].numpy()
        camera = None if term.camera is None else cameras[term.camera]
        found += [quantity(report, camera, mean, factor @ factor.T) for report in term.reports()]
    return found
