"""The transfer's own errors. A term that the chosen transfer lacks has no unknowns."""

from __future__ import annotations

import torch
from torch import Tensor

from ..density.design import Design
from ..priors import Bands, Bounds, Profiles
from .base import Cause, ModelParameters, Sight, Term
from .response import DIFFUSE_BASIS


class Opacity(ModelParameters):
    """ln of a factor on every optical depth, such as an error of the temperature makes.

    The data cannot tell it from the transfer's other errors, so it is not fitted.
    """

    name = "opacity"

    def columns(self, sight: Sight) -> Tensor:
        slopes = sight.slopes
        assert slopes.log_sunward_depth is not None
        by_node = torch.addcmul(slopes.log_sunward_depth, slopes.density, sight.density)
        return (by_node.sum(1) - sight.emitted)[:, None] * sight.scale


def _diffuse_bounds(degree: int, symmetric: bool) -> Bounds:
    """Return the transfer's own error, as a fraction of the diffuse light. It is fixed, since the data hardly see it.

    The core is not measured, and its temperature, thermosphere and shape each move that light by 2 to 4%.
    """
    rms = 0.05 if degree == 0 else 0.025 / degree
    return ((rms, rms),) * 3


class DiffuseError(Term):
    """ln of a smooth factor on the diffuse light."""

    name, cause = "diffuse", Cause.TRANSFER

    def __init__(self, present: bool, backend: str) -> None:
        self.design = Design(DIFFUSE_BASIS, backend)
        self.prior = Profiles(DIFFUSE_BASIS, _diffuse_bounds) if present else Bands()

    def columns(self, sight: Sight) -> Tensor:
        assert sight.slopes.log_diffuse is not None
        return self.design.rows(sight.nodes, sight.slopes.log_diffuse * sight.scale)
