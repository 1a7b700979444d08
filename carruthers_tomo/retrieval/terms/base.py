"""What a term is, and what passes between the forward model and its terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from torch import Tensor

from ...physics.nodes import Nodes
from ...physics.transfer import Slopes
from ..measurements.views import View
from ..priors import Bands, Prior
from .picture import Curve, Picture

RAYLEIGH = "1e10 m-2 s-1"  # as a product spells it


class Cause(StrEnum):
    """Of an error in the density."""

    NOISE = "noise"
    STRUCTURE = "structure"
    INSTRUMENT = "instrument"
    TRANSFER = "transfer"


@dataclass(frozen=True)
class Report:
    """A quantity for the product: `base` + `matrix` times a term's unknowns."""

    name: str
    meaning: str
    units: str
    matrix: np.ndarray  # (..., unknown)
    base: np.ndarray | float = 0.0
    axes: dict[str, np.ndarray] = field(default_factory=dict)  # the leading ones of `matrix`, by name
    logarithmic: bool = False  # that sum is the logarithm of the quantity


class Term:
    """A named set of unknowns under one prior."""

    name: str
    cause: Cause  # of the error that they leave, as far as the data do not fix them
    prior: Prior
    camera: int | None = None  # the one that it belongs to

    @property
    def size(self) -> int:
        return self.prior.size

    def reports(self) -> Iterator[Report]:
        """Yield what a product says of it."""
        return iter(())


class ModelParameters(Term):
    """Values that the forward model takes as stated (Rodgers 2000, section 3.2).

    They are not fitted, and have no prior. Their columns of the Jacobian, K_b, carry their uncertainty into sigma.
    """

    cause = Cause.TRANSFER

    def __init__(self, count: int) -> None:
        self._count = count

    @property
    def size(self) -> int:
        return self._count


@dataclass(frozen=True)
class Sight:
    """The calm gas and its light along some rays, for the columns of the gas's terms. Arrays are (ray, node)."""

    nodes: Nodes
    density: Tensor  # cm^-3
    emitted: Tensor  # (ray,) Rayleighs, for g = 1/s
    slopes: Slopes
    scale: Tensor  # (ray, 1): from Rayleighs at g = 1/s to a row of the Jacobian


@dataclass(frozen=True)
class Image:
    """Some rays of a view, on their way through the instrument."""

    view: View
    radiance: np.ndarray  # as it reaches a term
    picture: Picture  # of the whole view, as it arrives
    kept: dict[Any, Any] = field(default_factory=dict)  # what terms have worked out from the picture, for these rays

    @property
    def curve(self) -> Curve:
        if Curve not in self.kept:
            self.kept[Curve] = self.picture.curve(self.view)
        return self.kept[Curve]


@dataclass(frozen=True)
class Derivatives:
    """Of the radiance that leaves a term."""

    by_values: np.ndarray  # (ray, unknown)
    by_view: np.ndarray | None = None  # (ray, unknown of this view)
    by_radiance: np.ndarray | float = 1.0


class InstrumentTerm(Term):
    """A stage between the light and the measurement. It acts on the views of its camera, or without one on all."""

    cause = Cause.INSTRUMENT
    label = ""  # for users, where it can come out large
    prior: Bands
    view_prior = Bands()  # of the unknowns that each view has for itself
    is_fault = True  # taken to be small, so that values far past its prior make a poor fit
    is_factor = False  # it multiplies all the light and background that reach it
    is_offset = False  # it adds a background that does not depend on the gas, and may be negative
    mimics_change = False  # a view's own value looks like a swelling of all the gas

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        """Return the radiance that leaves."""
        raise NotImplementedError

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        """Return the derivatives of `apply`."""
        raise NotImplementedError

    def covers(self, views: list[View]) -> bool:
        """Return whether it can describe these views, which are not those that it was made for."""
        return True

    def view_reports(self) -> Iterator[Report]:
        """Yield what a product says of each frame's own unknowns."""
        return iter(())
