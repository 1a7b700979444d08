"""Splits the density's covariance by cause.

With S the posterior covariance, S = S (J'WJ) S + S P S. The first part is the noise's. P is the priors' precision, with
a block for each term, so the second falls into a part for each: the error that is left because its values are unknown.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ..algebra import product, single_product, upper_times
from ..forward import ForwardModel
from ..terms.base import Cause
from .normal import LinearPosterior, Precisions


def covariance_by_cause(
    model: ForwardModel, posterior: LinearPosterior, priors: Precisions, density: Tensor
) -> dict[Cause, Tensor]:
    """Return the covariance of the `density`'s error (coefficient, the posterior's mode), for each cause but
    the noise.
    """
    with_density = upper_times(posterior.factor, density.T)  # in single precision the parts would pass the whole
    rows: dict[Cause, list[Tensor]] = {cause: [with_density[:0]] for cause in Cause if cause != Cause.NOISE}
    for term, part in model.layout.items():
        rows[term.cause].append(product(torch.linalg.cholesky(priors.static[term]).T, with_density[part]))
    for cause, part in ((Cause.INSTRUMENT, slice(model.change.start)), (model.gas.change.cause, model.change)):
        whitened = torch.linalg.cholesky(priors.own[:, part, part]).mT @ posterior.coupling(part)
        rows[cause].append(single_product(whitened.flatten(0, 1), with_density).double())
    stacked = ((cause, torch.cat(each)) for cause, each in rows.items())
    return {cause: product(each.T, each) for cause, each in stacked}


def square_root(covariance: Tensor) -> Tensor:
    """Return a factor (coefficient, mode), without the modes that are rounding."""
    lower, pivots, rank, _ = lapack.dpstrf(covariance.numpy(), lower=True)
    return torch.from_numpy(np.tril(lower[:, :rank])[np.argsort(pivots)])
