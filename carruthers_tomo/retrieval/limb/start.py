"""The gas about which a window's limb is first linearised, which windows share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch

from ...physics import Medium
from ...system.cache import Arrays
from ..calm import LinearisationPoint
from ..density.inner import InnerBasis
from .forward import GasState, LimbScene
from .jacobian import Differences, LimbJacobian, LimbPoint
from .rays import LimbRays


@dataclass(frozen=True)
class LimbStart:
    """Where an anchor's fit of the limb ended."""

    point: LimbPoint
    anchor: LinearisationPoint

    def arrays(self) -> Arrays:
        """Return what `load` needs."""
        gases = self.point.scene.gas, self.point.differences.scene.gas
        return {f"limb_{name}": np.array([getattr(gas, name).numpy() for gas in gases]) for name in GasState._fields}

    @classmethod
    def load(cls, arrays: Arrays, anchor: LinearisationPoint, medium: Medium) -> LimbStart | None:
        """Return the start that is among these arrays, if there is one."""
        if "limb_outer" not in arrays:
            return None
        basis = InnerBasis(anchor.scene.model.gas.basis)
        gases = (GasState(*(torch.tensor(arrays[f"limb_{name}"][k]) for name in GasState._fields)) for k in range(2))
        scene, differenced = (LimbScene(basis, medium, gas, anchor.scene.model.gas.device) for gas in gases)
        return cls(LimbPoint(scene, Differences(differenced)), anchor)

    def along(self, rays: LimbRays) -> LimbJacobian:
        """Return the Jacobian along the rays. Windows share each view's part.

        The first part that is missing is computed together with all the later ones, which are likely to be missing too.
        """
        bounds = [0, *rays.view.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()]
        first, rest = 0, None

        def computed(start: int, stop: int) -> Arrays:
            nonlocal first, rest
            if rest is None:
                first, rest = start, self.point.along(rays.starts[start:], rays.rays[start:])
            return {name: each[start - first : stop - first].clone().numpy() for name, each in rest._asdict().items()}

        parts = [
            self.anchor.shared(partial(computed, start, stop), "limb", rays.starts[start:stop], rays.rays[start:stop])
            for start, stop in pairwise(bounds)
        ]
        return LimbJacobian(*(torch.cat([torch.from_numpy(part[k]) for part in parts]) for k in LimbJacobian._fields))
