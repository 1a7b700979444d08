"""From density to Lyman-alpha radiance, in Rayleighs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..converters.arrays import PER_SECOND, as_floats
from ..projector import ViewGeom
from .constants import EXOBASE_RE, INNER_RE, NOMINAL_G_FACTOR, OUTER_RE
from .medium import Medium
from .nodes import Nodes, ShellTracer, over_rays
from .transfer import Gas, choose_transfer
from .transfer.limb import LimbTransfer, limb_nodes

Density = Callable[[Tensor], Tensor]  # GSE points (..., 3) in Re to cm^-3


def as_gas(density: Density, lowest_re: float = INNER_RE) -> Gas:
    """Return a density as a transfer takes it. The density is never asked for a value below that radius."""

    def gas(nodes: Nodes) -> Tensor:
        return density(nodes.points() * (lowest_re * (-nodes.log_radius).exp()).clamp_min(1)[..., None])

    return gas


def _as_tensor(name: str, value: Any, unit: str) -> Tensor:
    """Return a value as a tensor. A tensor stays as it is, with its gradient."""
    return value if isinstance(value, Tensor) else torch.from_numpy(as_floats(name, value, unit))


def radiance(
    density: Density, geom: ViewGeom, g_factor: float = NOMINAL_G_FACTOR, medium: Medium | None = None
) -> Tensor:
    """Return Rayleighs along GSE rays, from the gas between 3 and 100 Re.

    Differentiable in whatever `density` depends on.

    The default medium has full radiative transfer in a kinetic gas. Rays through the core or the nightside cylinder get
    a number too, which is not a model of what they would see.
    """

    def in_cm3(points: Tensor) -> Tensor:
        return _as_tensor("the density", density(points), "cm-3")

    cpu, g = torch.device("cpu"), _as_tensor("g_factor", g_factor, PER_SECOND)
    tracer = ShellTracer(np.geomspace(INNER_RE, OUTER_RE, 20), cpu)
    light = choose_transfer(medium or Medium(), cpu).illuminate(as_gas(in_cm3))

    def along(starts: Tensor, rays: Tensor) -> Tensor:
        nodes = tracer(starts, rays)
        values = in_cm3(nodes.points()).where(nodes.ds > 0, 0)
        return (light.shine(nodes, values).brightness * values).sum(1)

    return g * over_rays(geom, along)


def limb_radiance(
    density: Density, geom: ViewGeom, g_factor: float = NOMINAL_G_FACTOR, medium: Medium | None = None
) -> Tensor:
    """Return Rayleighs along GSE rays that pass from 1.15 to 3 Re, from the gas between the exobase and 100 Re.

    The rays start outside the gas, and the medium is kinetic. Rays through Earth's disc or its shadow get a number
    too, which is not a model of what they would see.
    """
    if not (medium := medium or Medium()).is_kinetic:
        raise ValueError("the limb needs full transfer in a kinetic gas")
    gas = as_gas(lambda points: _as_tensor("the density", density(points), "cm-3"), EXOBASE_RE)
    light = LimbTransfer(medium).illuminate(gas)

    def along(starts: Tensor, rays: Tensor) -> Tensor:
        if (starts.norm(dim=1) < OUTER_RE).any():
            raise ValueError(f"rays to the limb must start outside the gas, beyond {OUTER_RE:g} Re")
        values = gas(nodes := limb_nodes(starts, rays))
        return (light.shine(nodes, values).brightness * values).sum(1)

    return _as_tensor("g_factor", g_factor, PER_SECOND) * over_rays(geom, along)
