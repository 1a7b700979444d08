"""A sample of the limb's rays, with what the fitted instrument does to them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..inputs.views import View
from ..solve import Solution
from ..terms.base import Image
from ..terms.change import size_of
from ..terms.picture import Picture

_RAYS, _MOST_VIEWS = 640, 22  # the model's own error is smooth and far above the noise, so more would tell no more
_FEW_VIEWS = 10
_FEWEST_RAYS = 100  # of a view, for its picture


@dataclass(frozen=True)
class LimbRays:
    """measured = `offset` + `gain` * (the light for g = 1/s) + `by_static` (the static unknowns' move)."""

    starts: Tensor
    rays: Tensor
    radiance: Tensor
    variance: Tensor
    offset: Tensor
    gain: Tensor
    by_static: Tensor
    view: Tensor  # the number of each ray's
    disturbed: Tensor  # the rms change of the outer gas in that view

    def __len__(self) -> int:
        return len(self.rays)


def _sampled(view: View, count: int, solution: Solution) -> list[np.ndarray]:
    """Return the fields of `LimbRays` for a choice of one view's rays, which differs from view to view."""
    scene, own = solution.predicted.scene, solution.end.state.own[view.number].numpy()
    model = scene.model
    seed = view.number if np.isnat(view.time) else abs(int(view.time.astype("M8[m]").astype(int)))
    few = view.of(np.sort(np.random.default_rng(seed).permutation(len(view))[:count]))
    image, ones = Image(few, few.radiance, Picture(view, view.radiance)), np.ones(len(few))
    found, by_static = scene.derivatives(image, own, ones), np.zeros((len(few), model.layout.size))
    by_static[:, model.chains[view.camera].unknowns[model.gas.layout.size :]] = found.by_values
    offset, gain = scene.measure(image, own) - found.by_radiance * few.radiance, found.by_radiance * few.g_factor
    change = size_of(model.gas.change.basis, own[None, model.change])
    return [
        few.starts,
        few.rays,
        few.radiance,
        few.variance,
        offset,
        gain,
        by_static,
        view.number * ones,
        change * ones,
    ]


def sample_limbs(limbs: Sequence[View], solution: Solution) -> LimbRays | None:
    """Return rays from the views that the outer fit used, or None if those have too few."""
    views = [view for view in limbs if len(view) >= _FEWEST_RAYS and not solution.weights.discordant[view.number]]
    if not views:
        return None
    # Windows that overlap then have the same rays: their first and last stacks differ, and so may their number.
    views = views[1:-1] if len(views) > _FEW_VIEWS else views
    chosen = np.unique(np.linspace(0, len(views) - 1, _MOST_VIEWS).round().astype(int))
    parts = [_sampled(views[k], _RAYS >> round(math.log2(len(chosen))), solution) for k in chosen]
    return LimbRays(*(torch.from_numpy(np.concatenate(field)) for field in zip(*parts, strict=True)))
