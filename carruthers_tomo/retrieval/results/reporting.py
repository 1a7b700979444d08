"""What the terms say of themselves in a product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..calm import Posterior
from ..forward import Layout
from ..measurements.views import View
from ..terms.background import Background
from ..terms.base import Report, Term
from ..terms.gain import Gain
from ..terms.sky import Sky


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
    """Return a report's value and 1 sigma, from its term's mean and covariance."""
    matrix = report.matrix
    sigma = np.sqrt(np.maximum((matrix @ covariance * matrix).sum(-1), 0))
    value = report.base + matrix @ mean
    if report.logarithmic:
        value, sigma = np.exp(value), np.exp(value) * sigma
    return Quantity(camera, report.name, report.meaning, report.units, report.axes, value, sigma)


def quantities(layout: Layout, posterior: Posterior, views: list[View], cameras: list[str]) -> list[Quantity]:
    """Return what the terms report. The sky is told less its mean over these views, and the backgrounds with it."""
    columns, found = torch.cat([posterior.mean[:, None], posterior.factor], 1).numpy(), []
    shown: dict[Term, Term] = {}
    for sky in (term for term in layout if isinstance(term, Sky)):
        shown[sky], level = sky.seen_in(views)
        gains = {term.camera: 1 + columns[part, 0].sum() for term, part in layout.items() if isinstance(term, Gain)}
        for background in (term for term in layout if isinstance(term, Background)):
            columns[layout[background]] += gains[background.camera] * level @ columns[layout[sky]]
    for term, part in layout.items():
        mean, factor = columns[part, 0], columns[part, 1:]
        camera = None if term.camera is None else cameras[term.camera]
        found += [quantity(report, camera, mean, factor @ factor.T) for report in shown.get(term, term).reports()]
    return found
