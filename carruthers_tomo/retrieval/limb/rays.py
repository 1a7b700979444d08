"""A sample of the limb's rays, with what the fitted instrument does to them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..calm import CalmFit
from ..forward import Scene
from ..measurements.views import View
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


def _sampled(view: View, count: int, scene: Scene, per_view: np.ndarray) -> dict[str, np.ndarray]:
    """Return the fields of `LimbRays` for a choice of the rays of one view's limb, which differs from view to view."""
    assert view.limb is not None
    model = scene.model
    limb = replace(view.limb, camera=view.camera, time=view.time, detector=view.detector)
    seed = view.number if np.isnat(view.time) else abs(int(view.time.astype("M8[m]").astype(int)))
    few = limb.of(np.sort(np.random.default_rng(seed).permutation(len(limb))[:count]))
    image = Image(few, few.radiance, Picture(limb, limb.radiance))
    ones = np.ones(len(few))
    found = scene.derivatives(image, ones, per_view)
    by_static = np.zeros((len(few), model.layout.size))
    by_static[:, model.chains[view.camera].unknowns[model.gas.layout.size :]] = found.by_values
    return {
        **{name: getattr(few, name) for name in ("starts", "rays", "radiance", "variance")},
        "offset": scene.measure(image, per_view) - found.by_radiance * few.radiance,
        "gain": found.by_radiance * few.g_factor,
        "by_static": by_static,
        "view": view.number * ones,
        "disturbed": size_of(model.gas.change.basis, per_view[None, model.change]) * ones,
    }


def sample_limbs(calm: CalmFit) -> LimbRays | None:
    """Return rays from the views that the calm fit used, or None if those have too few."""
    used = (view for view in calm.views if not calm.weights.rejected[view.number])
    views = [view for view in used if view.limb and len(view.limb) >= _FEWEST_RAYS]
    if not views:
        return None
    # Windows that overlap then have the same rays: their first and last stacks differ, and so may their number.
    views = views[1:-1] if len(views) > _FEW_VIEWS else views
    views = [views[k] for k in np.unique(np.linspace(0, len(views) - 1, _MOST_VIEWS).round().astype(int))]
    count = _RAYS >> round(math.log2(len(views)))
    scene = calm.model.at(calm.posterior.mean)
    parts = [_sampled(view, count, scene, calm.end.state.per_view[view.number].numpy()) for view in views]
    return LimbRays(**{name: torch.from_numpy(np.concatenate([part[name] for part in parts])) for name in parts[0]})
