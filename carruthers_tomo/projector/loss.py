"""Loss terms for `retrieval.gd`. Multiply one by a number to weight it."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor

Forward = Callable[[Tensor], Tensor]


class Loss:
    """A term of the objective. Subclasses define `compute(f, y, x, c)`: operator, measurements, object, coefficients.

    Args:
        mask: weights for the measurements, on top of the geometry's own mask.
        obj_mask: weights for the voxels.
        lam: the term's weight.
        use_grad: False to record the term without minimising it.
    """

    kind = "regularizer"

    def __init__(self, mask: Any = 1, obj_mask: Any = 1, lam: float = 1, use_grad: bool = True) -> None:
        self.mask, self.obj_mask, self.lam, self.use_grad = mask, obj_mask, lam, use_grad

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define compute(f, y, x, c)")

    def __call__(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.use_grad and torch.is_grad_enabled()):
            return self.lam * self.compute(f, y, x, c)

    def __mul__(self, weight: float) -> Self:
        weighted = copy(self)
        weighted.lam = self.lam * weight
        return weighted

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{self.lam:g} * {type(self).__name__}"

    def _masked(self, x: Tensor) -> Tensor:
        return x * torch.as_tensor(self.obj_mask, device=x.device)


class _Fidelity(Loss):
    """The mean of a penalty on the residuals. Masked measurements count as 0, and may be NaN."""

    kind = "fidelity"

    def _penalty(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        predicted = f(self._masked(x))
        weight = torch.as_tensor(self.mask, device=predicted.device) * getattr(f, "mask", 1)
        return (weight * self._penalty(torch.where(weight != 0, y - predicted, 0))).mean()


class SquareLoss(_Fidelity):
    """The mean squared residual."""

    def _penalty(self, residual: Tensor) -> Tensor:
        return residual**2


class AbsLoss(_Fidelity):
    """The mean absolute residual."""

    def _penalty(self, residual: Tensor) -> Tensor:
        return residual.abs()


class HuberLoss(_Fidelity):
    """Quadratic within `delta` and linear beyond. "auto" takes 1.35 times the median absolute residual."""

    def __init__(self, *args: Any, delta: float | str = "auto", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if delta != "auto" and not float(delta) > 0:
            raise ValueError(f"delta must be positive or 'auto', not {delta!r}")
        self.delta = delta

    def _penalty(self, residual: Tensor) -> Tensor:
        if self.delta == "auto":
            size = residual.detach().abs()[residual != 0]  # masked rays, and those that miss the grid, have no say
            delta = 1.35 * float(size.median()) if len(size) else 1.0
        else:
            delta = float(self.delta)
        return torch.nn.functional.huber_loss(residual, torch.zeros_like(residual), "none", delta)


class NegRegularizer(Loss):
    """The mean negative part of the object."""

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return torch.relu(-self._masked(x)).mean()


class TikhonovRegularizer(Loss):
    """The mean square of the object's `order`-th difference along `axis` (-3 is radius). Order 0 is its size."""

    def __init__(self, *args: Any, order: int = 1, axis: int = -3, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.order, self.axis = order, axis

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return self._masked(x).diff(self.order, self.axis).square().mean()


class TVRegularizer(Loss):
    """Total variation: the mean absolute difference between neighbours, summed over the three spatial axes."""

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        x = self._masked(x)
        return sum((x.diff(dim=axis).abs().mean() for axis in (-3, -2, -1) if x.shape[axis] > 1), x.new_zeros(()))
