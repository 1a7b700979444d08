"""Densities to simulate. Only the last shares its physics with the retrieval's prior."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigError
from ..observations.polar import unit
from ..physics import Medium, zoennchen2015
from ..physics.constants import EXOBASE_RE, INNER_RE
from ..physics.nodes import sphere_rule
from ..physics.radiance import Density
from .exosphere import VARIED, Conditions, FlownGas, fly

TRUTHS = ("solar_max", "solar_min", "geotail", "fine_structure", "chamberlain", "kinetic")
_AT_3_RE = 1200.0  # cm^-3, of a kinetic gas: about what the flight images need


def _geotail(points: Tensor) -> Tensor:
    """Return a gas with a cylinder behind Earth, 3 Re in Gaussian width and 30% denser on its axis."""
    x, y, z = points.unbind(-1)
    return zoennchen2015(points) * (1 + 0.3 * torch.exp(-(y * y + z * z) / 18) * torch.sigmoid(-(x + 3)))


def _fine_structure(seed: int) -> Density:
    """Return a gas with waves in angle and ln r of degree about 4 to 14, 3% rms in all."""
    rng, count = np.random.default_rng(seed), 8
    waves = rng.normal(size=(count, 3))
    waves *= (np.linspace(4, 14, count) / np.linalg.norm(waves, axis=1))[:, None]
    table = torch.from_numpy(np.vstack([waves.T, rng.uniform(-3, 3, count)]))
    phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, count))

    def density(points: Tensor) -> Tensor:
        radius = points.norm(dim=-1, keepdim=True)
        ripple = (torch.cat([points / radius, radius.log()], -1) @ table + phases).cos().sum(-1)
        return zoennchen2015(points, "solar_min") * (1 + 0.03 * (2 / count) ** 0.5 * ripple)

    return density


def _chamberlain(points: Tensor) -> Tensor:
    """Return a steep bound population over an escaping r^-2 one, cut off by ionisation; flattened toward the poles."""
    radius = points.norm(dim=-1)
    profile = 850 * (3 / radius) ** 3 * torch.exp(4 / radius - 4 / 3) + 90 * (3 / radius) ** 2 * torch.exp(-radius / 40)
    return profile * (1 - 0.12 * points[..., 0] / radius - 0.2 * ((points[..., 2] / radius) ** 2 - 1 / 3))


@lru_cache(2)
def _kinetic(seed: int) -> FlownGas:
    """Return a gas of test atoms, under conditions that are drawn at random."""
    rng = np.random.default_rng([seed, 5])
    gas = fly(Conditions.at(rng.random(VARIED)), int(rng.integers(2**31)))
    return replace(gas, exobase_cm3=_AT_3_RE / float(gas.motion.density(torch.tensor(math.log(INNER_RE)))))


def make_truth(name: str, seed: int = 0) -> Density:
    """Return one of `TRUTHS`, as a function from GSE points (..., 3) in Re to cm^-3.

    The seed varies `fine_structure` and `kinetic`.
    """
    if name not in TRUTHS:
        raise ConfigError(f"the model must be one of {', '.join(TRUTHS)}, not {name!r}")
    if name == "kinetic":
        return _kinetic(seed)
    special = {"geotail": _geotail, "fine_structure": _fine_structure(seed), "chamberlain": _chamberlain}
    return special.get(name) or partial(zoennchen2015, model=name)


def with_inner_gas(outer: Density, medium: Medium, seed: int = 0) -> Density:
    """Return the truth with a gas from the exobase to 3 Re. None of that is written in the retrieval's terms.

    It follows the medium's collisionless law, but for a bend that meets the outer gas's slope and for a random wave of
    about 10%. Toward the exobase it has a random bulge and flattening, of the size of those in Hodges (1994).
    """
    rng, (directions, shares) = np.random.default_rng([seed, 4]), sphere_rule(17, torch.device("cpu"))
    wave, bulge, axis = rng.normal(0, 0.1), torch.tensor(rng.normal(0, 0.35, 3)), torch.tensor(unit(rng.normal(size=3)))
    edge, deepest = INNER_RE * torch.tensor([0, 1e-3], dtype=torch.float64).exp(), math.log(INNER_RE / EXOBASE_RE)
    means, law = outer(edge[:, None, None] * directions) @ shares, medium.motion.density
    bend = -float((means / law(edge.log())).log().diff()) / 1e-3

    def pattern(direction: Tensor) -> Tensor:
        return direction @ bulge - 0.5 * ((direction @ axis) ** 2 - 1 / 3)

    def density(points: Tensor) -> Tensor:
        radius = points.norm(dim=-1, keepdim=True)
        found = outer(points * (INNER_RE / radius).clamp_min(1))
        inside = radius[..., 0] < INNER_RE
        direction, radius = (points / radius)[inside], radius[inside][:, 0].clamp_min(EXOBASE_RE)
        depth = (INNER_RE / radius).log() / deepest
        lent = (found[inside] / means[0]) ** (torch.cos(torch.pi / 2 * depth) ** 2)
        strength = depth[:, None] ** 3
        shape = (strength[:, 0] * pattern(direction)).exp() / ((strength * pattern(directions)).exp() @ shares)
        departure = bend * deepest * depth * (1 - depth) ** 6 + wave * torch.sin(2 * depth) ** 2
        found[inside] = means[0] * law(radius.log()) / law(edge[0].log()) * departure.exp() * lent * shape
        return found

    return density


def completed(truth: Density, medium: Medium, inner: bool, seed: int) -> tuple[Density, Medium]:
    """Return a truth with its `inner` gas if that is wanted, and the medium in which it shines.

    A kinetic gas has its own inner gas and motion.
    """
    if isinstance(truth, FlownGas):
        return truth, truth.moving(medium) if medium.is_kinetic else medium
    return with_inner_gas(truth, medium, seed) if inner else truth, medium


def enhanced(truth: Density, amplitude: float, reach_re: float = np.inf) -> Density:
    """Return the truth times 1 + amplitude, fading outward over `reach_re`."""
    return lambda points: truth(points) * (1 + amplitude * torch.exp(-(points.norm(dim=-1) - 3) / reach_re))


def stormy(truth: Density, amplitude: float, peak_re: float, lopsided: np.ndarray) -> Density:
    """Return the truth raised by `amplitude` about one radius, and by more or less toward the GSE vector `lopsided`."""

    def density(points: Tensor) -> Tensor:
        radius = points.norm(dim=-1)
        side = (points @ points.new_tensor(lopsided) / radius).exp()
        return truth(points) * (1 + amplitude * side / (1 + (2 * (radius / peak_re).log()) ** 2))

    return density
