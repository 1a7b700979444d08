"""Finds the views that the calm gas cannot fit: those of a fault, or of a storm, which the hourly stage takes."""

from __future__ import annotations

import numpy as np
import torch

from ..forward import StateVector
from ..solve.weights import noise_sigma, robust_fit, stand_apart
from .a_priori import view_faults
from .errors import ROUGH_FLOOR, misfitting
from .jacobian import Jacobian


def disturbed_views(jacobian: Jacobian, state: StateVector) -> np.ndarray:
    """Return which views misfit a state's calm gas, or need far larger faults of their own than the others do.

    Each view's faults are fitted under their widest priors.
    """
    model, views = jacobian.model, jacobian.views
    faults, fitted = [], []
    for view, each, calm in zip(views, jacobian.by_view, jacobian.radiances(state.without_views()), strict=True):
        chain = model.chains[view.camera]
        precision = np.ones(model.faults.stop)
        for term in chain.terms:
            precision[chain.per_view[term]] = term.view_prior.most.numpy() ** -2
        columns = each.rows[:, -model.view_size :][:, model.faults] * each.sigma[:, None]
        sigma = noise_sigma(view.fit_variance, calm, ROUGH_FLOOR)
        faults.append(robust_fit((view.radiance - calm) / sigma, columns / sigma[:, None], precision))
        fitted.append(calm + columns @ faults[-1])
    found = torch.from_numpy(misfitting(views, fitted))
    values = torch.from_numpy(np.array(faults))
    for prior, numbers, part, frames, _ in view_faults(model, views):
        found[numbers] |= stand_apart(values[numbers, part], prior, frames)
    return found.numpy()
