"""Loss terms for `retrieval.gd`. Multiply one by a number to weight it."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor

from ._checks import as_tensor

_COUNTED_ABOVE = 25

Forward = Callable[[Tensor], Tensor]


def _weights(mask: Any, like: Tensor) -> Tensor:
    return as_tensor(mask, False).to(like.device)


def _both(mask: Any, other: Any) -> Any:
    return mask if other is None else as_tensor(mask, False) * as_tensor(other, False)


def _differences(f: Forward, x: Tensor, axis: int, order: int = 1) -> Tensor:
    """Return the differences along an axis. Where the grid's azimuth makes a whole turn, its ends are neighbours."""
    edges = getattr(getattr(f, "grid", None), "a_b", None)
    if axis % x.ndim < x.ndim - 1 or edges is None or not math.isclose(edges[-1] - edges[0], 2 * math.pi):
        return x.diff(order, axis)
    for _ in range(order):
        x = x.roll(-1, -1) - x
    return x


class Loss:
    """A term of the objective. Subclasses define `compute(f, y, x, c)`: operator, measurements, object, coefficients.

    Args:
        mask: weights for the measurements, on top of the geometry's own mask.
        obj_mask: weights for the voxels.
        lam: the term's weight.
        use_grad: False to record the term without minimising it, as one whose `kind` is "oracle" is.
        projection_mask, volume_mask: other names for `mask` and `obj_mask`.
    """

    kind = "regularizer"

    def __init__(
        self,
        mask: Any = 1,
        obj_mask: Any = 1,
        lam: float = 1,
        use_grad: bool = True,
        *,
        projection_mask: Any = None,
        volume_mask: Any = None,
    ) -> None:
        self.mask, self.obj_mask = _both(mask, projection_mask), _both(obj_mask, volume_mask)
        self.lam, self.use_grad = lam, use_grad

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Any:
        """Return the term before its weight: a tensor, or a number that has no gradient."""
        raise NotImplementedError(f"{type(self).__name__} must define compute(f, y, x, c)")

    def __call__(self, f: Forward, y: Any, x: Tensor, c: Tensor) -> Any:
        with torch.set_grad_enabled(self.use_grad and torch.is_grad_enabled()):
            value = self.compute(f, y, x, c)
            return None if value is None else self.lam * value

    def __mul__(self, weight: float) -> Self:
        weighted = copy(self)
        weighted.lam = self.lam * weight
        return weighted

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"{self.lam:g} * {type(self).__name__}"

    def _masked(self, x: Tensor) -> Tensor:
        return x * _weights(self.obj_mask, x)


class _Fidelity(Loss):
    """The mean of a penalty on the residuals. Masked measurements count as 0; others that are NaN do not count."""

    kind = "fidelity"
    _takes_geometry_mask = True
    _weighs_residual = False  # before the penalty, and not the penalty itself

    def _residual(self, y: Tensor, predicted: Tensor) -> Tensor:
        return y - predicted

    def _penalty(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def _uncounted(self, absent: Tensor, weight: Tensor) -> Tensor:
        return absent & (weight != 0)

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        if y is None:
            raise ValueError(f"{type(self).__name__} needs measurements, but y is None")
        predicted = f(self._masked(x))
        y = as_tensor(y).to(predicted.device)
        weight = _weights(self.mask, predicted) * (getattr(f, "mask", 1) if self._takes_geometry_mask else 1)
        absent = y.isnan() | getattr(f, "_missing_rays", False)
        used = (weight != 0) & ~absent
        residual = torch.where(used, self._residual(torch.where(used, y, 0), predicted), 0)
        terms = self._penalty(weight * residual) if self._weighs_residual else weight * self._penalty(residual)
        return terms.sum() / (terms.numel() - self._uncounted(absent, weight).expand_as(terms).sum())


class SquareLoss(_Fidelity):
    """The mean squared residual."""

    def _penalty(self, residual: Tensor) -> Tensor:
        return residual**2


class SquareRelLoss(SquareLoss):
    """The mean square of the residual over the measurement, which is 0 where that is 0. The mask is squared too."""

    _weighs_residual = True

    def _residual(self, y: Tensor, predicted: Tensor) -> Tensor:
        return (y != 0) * (y - predicted) / torch.where(y != 0, y, 1)


class IRLSLoss(Loss):
    """Not offered: TomoSphero's takes no notice of the variances that it is given."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError(
            "IRLSLoss is not offered: AbsLoss() gives its values; SquareLoss(mask=1 / noise_var) weighs by the noise"
        )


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


class NegSumRegularizer(NegRegularizer):
    """The summed negative part of the object."""

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return torch.relu(-self._masked(x)).sum()


class TikhonovRegularizer(Loss):
    """The mean square of the object's `order`-th difference along `axis` (-3 is radius). Order 0 is its size."""

    def __init__(self, *args: Any, order: int = 1, axis: int = -3, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.order, self.axis = order, axis

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return _differences(f, self._masked(x), self.axis, self.order).square().mean()


class TVRegularizer(Loss):
    """Total variation: the mean absolute difference between neighbours, summed over the three spatial axes."""

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        x = self._masked(x)
        return sum(
            (_differences(f, x, axis).abs().mean() for axis in (-3, -2, -1) if x.shape[axis] > 1), x.new_zeros(())
        )


class CheaterLoss(Loss):
    """The mean squared difference from a known `truth`. It is recorded, not minimised."""

    kind = "oracle"

    def __init__(self, truth: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.truth = as_tensor(truth)

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return self._masked((x - self.truth.to(x.device)) ** 2).mean()


class ReqErrOld(Loss):
    """The "max" or "mean" relative error where `truth` is over 25. It is NaN but on every `interval`-th call."""

    def __init__(self, truth: Any, mode: str = "max", interval: int = 10, **kwargs: Any) -> None:
        if mode not in ("max", "mean"):
            raise ValueError(f"mode must be 'max' or 'mean', not {mode!r}")
        super().__init__(**kwargs)
        self.truth, self.mode, self.interval, self.n = as_tensor(truth), mode, interval, 0

    def compute(self, f: Forward, y: Tensor, x: Tensor, c: Tensor) -> Any:
        self.n += 1
        if (self.n - 1) % self.interval:
            return math.nan
        x, truth = torch.broadcast_tensors(x, self.truth.to(x.device))
        counted = (truth > _COUNTED_ABOVE) & (_weights(self.obj_mask, x) != 0)
        if not counted.any():
            raise ValueError(f"{type(self).__name__} needs a truth that is over {_COUNTED_ABOVE} in some voxel")
        return getattr((x[counted] / truth[counted] - 1).abs(), self.mode)()


class RelError(ReqErrOld):
    """The same error, recorded and not minimised. `grid` is only kept."""

    kind = "oracle"

    def __init__(self, truth: Any, grid: Any, mode: str = "max", interval: int = 10, **kwargs: Any) -> None:
        super().__init__(truth, mode, interval, **kwargs)
        self.grid = grid
