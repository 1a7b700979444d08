"""Splits the density's covariance by cause.

With S the posterior covariance, S = S K' W K S + S P S. The first part is the noise's. P is the priors' precision, with
a block for each term, so the second falls into a part for each: the error that is left because its values are unknown.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ..algebra import product, single_product, upper_times
from ..terms.base import Cause
from .fit import CalmFit, Posterior


def causes(calm: CalmFit, posterior: Posterior) -> dict[Cause, Tensor]:
    """Return factors of the parts of the density's covariance, for each cause but the noise.

    The `posterior` is the calm fit's, or what the limb made of it.
    """
    model, linear, priors = calm.model, calm.end.problem.posterior, calm.end.problem.precisions
    with_density = upper_times(linear.factor, posterior.fit_error.T)  # in single precision they would pass the whole
    rows: dict[Cause, list[Tensor]] = {cause: [with_density[:0]] for cause in Cause if cause != Cause.NOISE}
    rows[Cause.TRANSFER].append(posterior.parameter_error.T)
    for term, part in model.fitted.items():
        rows[term.cause].append(product(torch.linalg.cholesky(priors.static[term]).T, with_density[part]))
    for cause, part in ((Cause.INSTRUMENT, model.faults), (model.gas.change.cause, model.change)):
        whitened = torch.linalg.cholesky(priors.per_view[:, part, part]).mT @ linear.loading(part)
        rows[cause].append(single_product(whitened.flatten(0, 1), with_density).double())
    stacked = ((cause, torch.cat(each)) for cause, each in rows.items())
    return {cause: _square_root(product(each.T, each) + posterior.further.get(cause, 0)) for cause, each in stacked}


def _square_root(covariance: Tensor) -> Tensor:
    """Return a factor (coefficient, mode), without the modes that are rounding."""
    lower, pivots, rank, _ = lapack.dpstrf(covariance.numpy(), lower=True)
    return torch.from_numpy(np.tril(lower[:, :rank])[np.argsort(pivots)])
