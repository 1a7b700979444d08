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


def covariance_by_cause(
    model: ForwardModel, posterior: Posterior, priors: Precisions, density: Tensor
) -> dict[Cause, Tensor]:
    """Return the covariance of the `density`'s error (coefficient, the posterior's mode), for each cause but
    the noise.
    """
    with_density = posterior.factor @ density.T
    found = {cause: density.new_zeros(len(density), len(density)) for cause in Cause}
    del found[Cause.NOISE]
    for term, part in model.layout.items():
        shared = with_density[part]
        found[term.cause] += shared.T @ priors.static[part, part] @ shared
    for cause, part in ((Cause.INSTRUMENT, slice(model.change.start)), (model.gas.change.cause, model.change)):
        shared = posterior.coupling[:, part].contiguous() @ with_density
        found[cause] += shared.flatten(0, 1).T @ (priors.own[:, part, part] @ shared).flatten(0, 1)
    return found


def square_root(covariance: Tensor) -> Tensor:
    """Return a factor (coefficient, mode), without the modes that are rounding."""
    lower, pivots, rank, _ = lapack.dpstrf(covariance.numpy(), lower=True)
    return torch.from_numpy(np.tril(lower[:, :rank])[np.argsort(pivots)])
