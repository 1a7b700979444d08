"""Gradient descent on any differentiable model, for prototyping."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from .loss import Forward, Loss, SquareLoss


def gd(
    f: Forward,
    y: Any,
    model: Callable[[Tensor], Tensor],
    coeffs: Tensor | None = None,
    num_iterations: int = 100,
    loss_fns: Sequence[Loss] | None = None,
    optim: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
    optim_vars: Sequence[Tensor] | None = None,
    progress_bar: bool = True,
    device: str | torch.device | None = None,
    callbacks: Sequence[Callable[[dict[str, Any]], None]] = (),
    **kwargs: Any,
) -> tuple[Tensor, Tensor, dict[Loss, list[float]]]:
    """Minimise the sum of `loss_fns` (by default the squared residual) over the coefficients of `model`.

    `coeffs` is the first guess, ones of `model.coeffs_shape` by default. `optim_vars` replaces it as the tensors to
    optimise, and `kwargs` go to `optim`. Each callback gets a dict of `iteration`, `coeffs`, `loss` and `losses` after
    every step. Ctrl-C ends the descent early.

    Returns:
        The coefficients with the smallest loss, their projection, and each term's value at every iteration.
    """
    device = device or getattr(f, "device", "cpu")
    y = torch.as_tensor(y, device=device)
    if coeffs is None:
        if not hasattr(model, "coeffs_shape"):
            raise ValueError("give coeffs, or a model with a coeffs_shape")
        coeffs = torch.ones(model.coeffs_shape, dtype=y.dtype if y.is_floating_point() else None, device=device)
    if optim_vars is None:
        coeffs = coeffs.detach().to(device, copy=True).requires_grad_()
        optim_vars = [coeffs]
    optimiser = optim(optim_vars, **kwargs)
    losses: dict[Loss, list[float]] = {term: [] for term in loss_fns or [SquareLoss()]}
    best_loss, best = math.inf, [variable.detach().clone() for variable in optim_vars]
    values: list[float] = []

    def evaluate() -> Any:
        nonlocal best_loss, best, values
        optimiser.zero_grad()
        x = model(coeffs)
        terms = [term(f, y, x, coeffs) for term in losses]
        total = torch.stack([value for value, term in zip(terms, losses, strict=True) if term.use_grad]).sum()
        values = [float(value.detach()) for value in terms]
        if not total.isfinite():
            raise FloatingPointError("the loss is not finite: mask NaN measurements, or lower the learning rate")
        if float(total.detach()) < best_loss:
            best_loss, best = float(total.detach()), [variable.detach().clone() for variable in optim_vars]
        total.backward()
        return total.detach()

    with Progress(console=Console(stderr=True), disable=not progress_bar) as progress:
        bar = progress.add_task("Descending", total=num_iterations)
        try:
            for iteration in range(num_iterations):
                loss = optimiser.step(evaluate)
                for history, value in zip(losses.values(), values, strict=True):
                    history.append(value)
                for callback in callbacks:
                    callback({"iteration": iteration, "coeffs": coeffs, "loss": loss, "losses": losses})
                progress.update(bar, advance=1, description=f"Loss {best_loss:.3e}")
        except KeyboardInterrupt:
            progress.console.print("Interrupted: returning the best coefficients so far")
    with torch.no_grad():
        for variable, kept in zip(optim_vars, best, strict=True):
            variable.copy_(kept)
        return coeffs.detach(), f(model(coeffs)), losses
