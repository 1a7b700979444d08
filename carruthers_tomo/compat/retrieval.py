"""Gradient descent, with callbacks before each step and the caller's own tensors as the variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..projector.descent import Descent, detach_loss, measurements
from ..projector.retrieval import LogCallback
from .loss import Loss, SquareLoss

__all__ = ["LogCallback", "SquareLoss", "detach_loss", "gd"]


def gd(
    f: Any,
    y: Any,
    model: Any,
    coeffs: Tensor | None = None,
    num_iterations: int = 100,
    loss_fns: Sequence[Loss] | None = None,
    optim: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
    optim_vars: Sequence[Tensor] | None = None,
    progress_bar: bool = True,
    device: Any = None,
    callbacks: Sequence[Callable[[dict[str, Any]], None]] = (),
    **kwargs: Any,
) -> tuple[Tensor, Tensor, dict[Any, list[float]]]:
    """Descend, and return the best coefficients, their projection and each term's history.

    The variables stay at the last step.
    """
    place, terms = device or f.device, loss_fns or [SquareLoss()]
    if coeffs is None:
        coeffs = torch.ones(model.coeffs_shape, dtype=torch.float64, device=place)
    variables = [variable.requires_grad_() for variable in ([coeffs] if optim_vars is None else optim_vars)]
    optimiser, y = optim(variables, **kwargs), measurements(y, place)
    descent = Descent(
        f, y, model, coeffs, num_iterations, terms, optimiser, variables, progress_bar, device, callbacks, kwargs
    )

    def step() -> None:
        descent.evaluate()
        descent.record()
        descent.call_back(loss_fn=terms[-1], loss=descent.values[terms[-1]])
        optimiser.step()
        descent.project()

    descent.run(step)
    if num_iterations and descent.best_loss == math.inf and descent.losses[terms[0]]:
        raise FloatingPointError("the loss was never finite: check the measurements and the first guess")
    return descent.best_coeffs, f(model(descent.best_coeffs)), descent.losses
