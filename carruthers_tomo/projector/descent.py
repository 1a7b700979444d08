"""One gradient descent: its objective, its history and its best point."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Tensor

from ._checks import as_tensor
from .loss import Forward, Loss
from .operator import Operator


def detach_loss(loss: Any) -> Any:
    """Return a tensor's one value as a float, and anything else as it is."""
    return float(loss.detach()) if isinstance(loss, Tensor) else loss


def measurements(y: Any, device: Any) -> Tensor | None:
    return None if y is None else as_tensor(y).to(device)


@dataclass
class Descent:
    """Its attributes have the names under which callbacks get them."""

    f: Forward
    y: Tensor | None
    model: Callable[[Tensor], Tensor]
    coeffs: Tensor
    num_iterations: int
    loss_fns: Sequence[Loss]
    optim: torch.optim.Optimizer
    optim_vars: Sequence[Tensor]
    progress_bar: bool
    device: Any
    callbacks: Sequence[Callable[[dict[str, Any]], None]]
    kwargs: dict[str, Any]
    it: int = 0
    best_loss: float = math.inf
    o_stat: Any = 0  # the latest value of an oracle
    losses: dict[Loss, list[float]] = field(init=False)

    def __post_init__(self) -> None:
        self.losses = {term: [] for term in self.loss_fns}
        self._remember()

    def _remember(self) -> None:
        self.best_vars = [variable.detach().clone() for variable in self.optim_vars]
        self.best_coeffs = self.best_vars[0] if self.optim_vars[0] is self.coeffs else self.coeffs.detach().clone()

    def evaluate(self) -> Any:
        """Return the objective at the present point, with its gradient left on the variables."""
        self.optim.zero_grad()
        self.x = self.model(self.coeffs)
        values = ((term, term(self.f, self.y, self.x, self.coeffs)) for term in self.losses)
        self.values = {term: math.nan if value is None else value for term, value in values}
        # A plain NaN is how a term says that it has no value this time.
        found = {t: value for t, value in self.values.items() if isinstance(value, Tensor) or not math.isnan(value)}
        self.f_stat = sum(value for term, value in found.items() if term.kind == "fidelity")
        self.r_stat = sum(value for term, value in found.items() if term.kind == "regularizer")
        self.o_stat = [self.o_stat, *(value for term, value in found.items() if term.kind == "oracle")][-1]
        self.tot_loss = total = sum(value for term, value in found.items() if term.use_grad and term.kind != "oracle")
        if not (isinstance(total, Tensor) and total.requires_grad):
            raise ValueError("there is nothing to minimise: each term is an oracle, or has no gradient")
        if detach_loss(total) < self.best_loss:
            self.best_loss = detach_loss(total)
            self._remember()
        total.backward()
        return total.detach()

    def record(self) -> None:
        for term, value in self.values.items():
            self.losses[term].append(float(detach_loss(value)))

    def call_back(self, **more: Any) -> None:
        for callback in self.callbacks:
            callback(vars(self) | more)

    def project(self) -> None:
        """Put the coefficients back within the model's constraints, if it has any."""
        proj = getattr(self.model, "proj", None)
        if callable(proj) and not isinstance(proj, torch.nn.Module | Operator):  # those are parts with that name
            with torch.no_grad():
                self.coeffs.copy_(proj(self.coeffs))

    def run(self, step: Callable[[], None]) -> None:
        """Take the steps. Ctrl-C ends it early."""
        with Progress(console=Console(stderr=True), disable=not self.progress_bar) as progress:
            bar = progress.add_task("Descending", total=self.num_iterations)
            try:
                for iteration in range(self.num_iterations):
                    self.it = iteration
                    step()
                    progress.update(bar, advance=1, description=f"Loss {self.best_loss:.3e}")
            except KeyboardInterrupt:
                progress.console.print("Interrupted: returning the best coefficients so far")
