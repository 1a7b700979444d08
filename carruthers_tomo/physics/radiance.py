"""From density to Lyman-alpha radiance, in Rayleighs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..converters.arrays import PER_SECOND, as_floats
from ..projector import ViewGeom
from .constants import EXOBASE_RE, INNER_RE, NOMINAL_G_FACTOR, OUTER_RE
from .medium import Medium
from .nodes import Nodes, ShellTracer, lowest_radius, over_rays
from .transfer import Gas, Light, choose_transfer
from .transfer.limb import FINE_CUTS, LimbTransfer, limb_nodes
from .transfer.validity import VALID_DENSITY, is_too_dense

Density = Callable[[Tensor], Tensor]  # GSE points (..., 3) in Re to cm^-3
_GRAZING = 1 - 1e-9  # a ray that touches a sphere stays outside it
_CPU = torch.device("cpu")


def as_gas(density: Density, lowest_re: float = INNER_RE) -> Gas:
    """Return a density as a transfer takes it. The density is asked for values from that radius to 100 Re only."""

    def gas(nodes: Nodes) -> Tensor:
        radius = nodes.log_radius.exp()
        return density(nodes.points() * (radius.clamp(lowest_re, OUTER_RE) / radius)[..., None])

    return gas


def _as_tensor(name: str, value: Any, unit: str) -> Tensor:
    """Return a value as a tensor. A tensor stays as it is, with its gradient."""
    return value if isinstance(value, Tensor) else torch.from_numpy(as_floats(name, value, unit))


def _checked(density: Density, medium: Medium) -> Density:
    """Return a user's density in cm^-3. One gap in it would spoil the light of every ray, so that is an error."""

    def in_cm3(points: Tensor) -> Tensor:
        values = _as_tensor("the density", density(points), "cm-3")
        if values.shape != points.shape[:-1]:
            raise ValueError(
                f"the density must give one value for each point: shape {tuple(points.shape[:-1])}, not "
                f"{tuple(values.shape)}. For a product's gas, call its own `radiance`"
            )
        if len(radii := points[~(values.isfinite() & ((values >= 0) | (medium.model == "thin")))].norm(dim=-1)):
            raise ValueError(
                f"the density is missing or negative between {radii.min():.3g} and {radii.max():.3g} Re, where the "
                "light depends on it. For a product's gas, call its own `radiance`"
            )
        return values

    return in_cm3


def reaching(starts: Tensor, rays: Tensor, radius_re: float, consequence: str = "") -> Tensor:
    """Return which rays reach below a radius. If any do, a warning gives the `consequence`."""
    below = lowest_radius(starts, rays) < radius_re * _GRAZING
    if consequence and below.any():
        warnings.warn(f"Some rays reach below {radius_re:.3g} Re. {consequence}", stacklevel=2)
    return below


def ends_on_earth(starts: Tensor, rays: Tensor) -> Tensor:
    """Return which rays reach below the exobase, with a warning."""
    return reaching(starts, rays, EXOBASE_RE, "They get NaN, since the thermosphere's own light is not modelled.")


def _summed(light: Light, gas: Gas, nodes: Nodes) -> Tensor:
    values = gas(nodes)
    return (light.shine(nodes, values).brightness * values).sum(1)


def _through_whole_gas(density: Density, medium: Medium) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the light along rays for g = 1/s, in a gas that is known from the exobase outward."""
    gas = as_gas(density, EXOBASE_RE)
    light = LimbTransfer(medium).illuminate(gas)

    def along(starts: Tensor, rays: Tensor) -> Tensor:
        return _summed(light, gas, limb_nodes(starts, rays, FINE_CUTS)).where(~ends_on_earth(starts, rays), torch.nan)

    return along


def _warn_of_range(density: Density, medium: Medium) -> None:
    if medium.model == "full" and is_too_dense(density):
        most = VALID_DENSITY[1]
        warnings.warn(f"The transfer was checked only to {most:g} times the solar-maximum density.", stacklevel=3)


def radiance(
    density: Density, geom: ViewGeom, g_factor: float = NOMINAL_G_FACTOR, medium: Medium | None = None
) -> Tensor:
    """Return Rayleighs along GSE rays. Those that stay beyond 3 Re need the density only from there to 100 Re.

    For them a standard core stands in for the gas below. The others get `limb_radiance`, or in a medium that is not
    kinetic only the light from beyond 3 Re, with a warning. It is differentiable in whatever `density` depends on.
    """
    medium = medium or Medium()
    _warn_of_range(density := _checked(density, medium), medium)
    tracer, gas = ShellTracer(np.geomspace(INNER_RE, OUTER_RE, 20), _CPU), as_gas(density)
    light = choose_transfer(medium, _CPU).illuminate(gas)
    whole = cache(lambda: _through_whole_gas(density, medium))
    left_out = "" if medium.is_kinetic else "The gas there is left out, since only a kinetic medium reaches so low."

    def along(starts: Tensor, rays: Tensor) -> Tensor:
        found = _summed(light, gas, tracer(starts, rays))
        if (inner := reaching(starts, rays, INNER_RE, left_out)).any() and medium.is_kinetic:
            found = found.masked_scatter(inner, whole()(starts[inner], rays[inner]))
        return found

    return _as_tensor("g_factor", g_factor, PER_SECOND) * over_rays(geom, along)


def limb_radiance(
    density: Density, geom: ViewGeom, g_factor: float = NOMINAL_G_FACTOR, medium: Medium | None = None
) -> Tensor:
    """Return Rayleighs along any GSE rays above the exobase, from the gas between there and 100 Re.

    The medium must be kinetic. A ray that reaches below the exobase gets NaN, with a warning.
    """
    if not (medium := medium or Medium()).is_kinetic:
        raise ValueError("the limb needs full transfer in a kinetic gas")
    _warn_of_range(density := _checked(density, medium), medium)
    return _as_tensor("g_factor", g_factor, PER_SECOND) * over_rays(geom, _through_whole_gas(density, medium))
