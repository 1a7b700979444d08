"""Loss terms. A factor replaces a term's weight, in place, and the geometry's mask is not applied."""

from __future__ import annotations

import warnings
from typing import Any, Self

from torch import Tensor

from ..projector import loss as ours
from ..projector.loss import IRLSLoss

__all__ = [
    "AbsLoss",
    "CheaterLoss",
    "HuberLoss",
    "IRLSLoss",
    "Loss",
    "NegRegularizer",
    "NegSumRegularizer",
    "RelError",
    "ReqErrOld",
    "SquareLoss",
    "SquareRelLoss",
]

_KEYWORDS = ("mask", "obj_mask", "lam", "use_grad", "projection_mask", "volume_mask")


class Loss(ours.Loss):
    """Subclasses define `compute(f, y, x, c)`."""

    _takes_geometry_mask = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        known = {name: kwargs.pop(name) for name in _KEYWORDS if name in kwargs}
        if args or kwargs:
            message = f"{type(self).__name__} ignores {', '.join(kwargs) or 'positional arguments'}, as in TomoSphero"
            warnings.warn(f"{message}; its keywords are mask, obj_mask, lam and use_grad", stacklevel=2)
        if known.keys() & {"projection_mask", "volume_mask"}:
            warnings.warn("this mask is applied, where TomoSphero ignores it: write mask or obj_mask", stacklevel=2)
        super().__init__(**known)

    def __mul__(self, weight: float) -> Self:
        self.lam = weight
        return self

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{self.lam:.0e} * {type(self).__name__}"


class _Fidelity(Loss):
    """A loss whose mean leaves out every absent measurement, even one that is masked."""

    def _uncounted(self, absent: Tensor, weight: Tensor) -> Tensor:
        return absent


class SquareLoss(_Fidelity, ours.SquareLoss):
    """The mean squared residual."""


class SquareRelLoss(_Fidelity, ours.SquareRelLoss):
    """The mean square of the residual over the measurement."""


class AbsLoss(_Fidelity, ours.AbsLoss):
    """The mean absolute residual."""


class HuberLoss(_Fidelity, ours.HuberLoss):
    """The mask multiplies the residual, before the penalty."""

    _weighs_residual = True

    def __init__(self, *args: Any, delta: float | str = "auto", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.delta = ours.HuberLoss(delta=delta).delta


class NegRegularizer(ours.NegRegularizer, Loss):
    """The mean negative part of the object."""


class NegSumRegularizer(ours.NegSumRegularizer, Loss):
    """The summed negative part of the object."""


class CheaterLoss(ours.CheaterLoss, Loss):
    """The mean squared difference from a known truth."""


class ReqErrOld(ours.ReqErrOld, Loss):
    """The relative error where the truth is over 25."""


class RelError(ours.RelError, Loss):
    """The same error, recorded and not minimised."""
