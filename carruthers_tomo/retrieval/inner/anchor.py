"""The gas about which a window's limb is first linearised: a fit to the limb in its anchor's block of days."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from ...physics import Medium
from ...system.cache import Arrays, Cache, content_key
from ..density.basis import Basis
from ..density.inner import InnerBasis
from ..inputs.views import View
from ..solve import Solution
from .fit import LimbMisfit, Start, converged_point
from .forward import Gas, LitGas
from .jacobian import Differences, Linearisation, Tangent
from .rays import LimbRays


def limb_anchor(
    limbs: Sequence[View], outer: Callable[[], Solution], basis: Basis, medium: Medium, cache: Cache, anchor_key: str
) -> Start | None:
    """Return a start for a window's fit, or None if the block's limb cannot be fitted.

    The block has these `limbs` and gives that `outer` solution, which `anchor_key` must fix.
    """
    key, fitted_here = content_key(anchor_key, limbs), list[Linearisation]()

    def fitted() -> Arrays:
        with suppress(LimbMisfit, torch.linalg.LinAlgError):
            if point := converged_point(limbs, outer(), medium):
                fitted_here.append(point)
        gases = [each.gas for point in fitted_here for each in (point.lit, point.differences.lit)]
        return {name: np.array([getattr(gas, name).numpy() for gas in gases]) for name in Gas._fields}

    def build() -> list[Linearisation]:
        values = cache.get(fitted, "limb anchor", key)
        gases = (Gas(*map(torch.tensor, each)) for each in zip(*(values[name] for name in Gas._fields), strict=True))
        lit = [LitGas(InnerBasis(basis), medium, gas) for gas in gases]
        return fitted_here or ([Linearisation(lit[0], Differences(lit[1]))] if lit else [])

    held = cache.hold(build, "limb anchor", key)
    return Start(held[0], partial(_shared_tangent, held[0], cache, key)) if held else None


def _shared_tangent(point: Linearisation, cache: Cache, key: str, rays: LimbRays) -> Tangent:
    """Return the tangent along the rays. Windows share each view's part.

    The first part that is missing is computed together with all the later ones, which are likely to be missing too.
    """
    bounds = [0, *rays.view.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()]
    first, rest = 0, None

    def computed(start: int, stop: int) -> Arrays:
        nonlocal first, rest
        if rest is None:
            first, rest = start, point.along(rays.starts[start:], rays.rays[start:])
        return {name: values[start - first : stop - first].clone().numpy() for name, values in rest._asdict().items()}

    parts = [
        cache.get(partial(computed, start, stop), "limb tangent", key, rays.starts[start:stop], rays.rays[start:stop])
        for start, stop in pairwise(bounds)
    ]
    return Tangent(*(torch.cat([torch.from_numpy(part[name]) for part in parts]) for name in Tangent._fields))
