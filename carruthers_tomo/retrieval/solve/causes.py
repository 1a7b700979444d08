"""Splits the density's covariance by cause.

With S the posterior covariance, S = S (J'WJ) S + S P S. The first part is the noise's. P is the priors' precision, with
a block for each term, so the second falls into a part for each: the error that is left because its values are unknown.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ..forward import ForwardModel
from ..terms.base import Cause
from .normal import Posterior, Precisions


def covariance_by_cause(model: ForwardModel, posterior: Posterior, priors: Precisions) -> dict[Cause, Tensor]:
    """Of the density's coefficients, for each cause but the noise."""
    density = posterior.factor[model.layout[model.gas.density]]
    found = {cause: density.new_zeros(len(density), len(density)) for cause in Cause}
    del found[Cause.NOISE]
    for term, part in model.layout.items():
        shared = posterior.factor[part] @ density.T
        found[term.cause] += shared.T @ priors.static[part, part] @ shared
    shared = posterior.own_loading.flatten(0, 1) @ density.T
    found[Cause.INSTRUMENT] += shared.T @ (priors.own.view(-1, 1) * shared)
    if len(posterior.loading):
        shared = posterior.loading @ density.T
        weighted = priors.change @ priors.time.times(shared.flatten(1)).view_as(shared)
        found[model.gas.change.cause] += shared.flatten(0, 1).T @ weighted.flatten(0, 1)
    return found


def square_root(covariance: Tensor) -> Tensor:
    """(coefficient, mode), without the modes that are rounding."""
    lower, pivots, rank, _ = lapack.dpstrf(covariance.numpy(), lower=True)
    return torch.from_numpy(np.tril(lower[:, :rank])[np.argsort(pivots)])
