"""The functions of place and direction in which the diffuse light is expanded.

A straight line keeps to one plane through Earth's centre. At the angle a from its closest approach, it points sin a
outward and cos a along a great circle, on which a harmonic Y of degree l is a trigonometric polynomial in a. Scattering
responds to the light's mean and to its quadrupole in direction, and for each Y these are spanned by

    Y,   Y (3 sin^2 a - 1) / 2,   Y' sin a cos a,   (Y'' + l (l + 1) Y / 2) cos^2 a.

The last is held as its two terms, so that no table depends on l. Parts that swirl about the radial direction are left
out: spherical gas has none.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..harmonics import harmonics

COMPONENTS = 4


def degrees(max_degree: int) -> Tensor:
    """Return the degree of each harmonic."""
    return torch.arange(max_degree + 1).repeat_interleave(2 * torch.arange(max_degree + 1) + 1)


def solar_harmonics(directions: Tensor, max_degree: int) -> Tensor:
    """Return the harmonics (harmonic, ...) at GSE unit vectors, with the Sun as their pole."""
    return harmonics(directions.roll(-1, -1), max_degree)


def on_circles(toward: Tensor, along: Tensor, max_degree: int) -> Tensor:
    """Return (q, circle, harmonic): at cos a `toward` + sin a `along`, a harmonic is the real part of the sum of D
    e^(iqa).
    """
    count = 2 * max_degree + 1
    angle = (2 * math.pi / count * torch.arange(count, dtype=torch.float64))[:, None, None]
    series = torch.fft.rfft(solar_harmonics(angle.cos() * toward + angle.sin() * along, max_degree), dim=1) / count
    series[:, 1:] *= 2
    return series.permute(1, 2, 0)


def term_factors(sine: Tensor, cosine: Tensor, max_degree: int) -> Tensor:
    """Return (q, ..., term): what multiplies e^(iqa) in each of the five terms."""
    q = torch.arange(max_degree + 1, dtype=torch.float64).view(-1, *[1] * sine.ndim)
    terms = torch.ones_like(sine), 1.5 * sine**2 - 0.5, 1j * q * sine * cosine, -((q * cosine) ** 2), cosine**2
    return torch.stack(torch.broadcast_tensors(*(term + 0j for term in terms)), -1)


def components_to_terms(max_degree: int) -> Tensor:
    """Return (degree, term, component).

    A component that vanishes, as the last two do in the lowest degrees, has none.
    """
    degree = torch.arange(max_degree + 1, dtype=torch.float64)
    table = torch.eye(COMPONENTS + 1, COMPONENTS, dtype=torch.float64).repeat(len(degree), 1, 1)
    table[:, 4, 3] = degree * (degree + 1) / 2
    table[:1, :, 2], table[:2, :, 3] = 0, 0
    return table


def mode_values(places: Tensor, directions: Tensor, max_degree: int) -> Tensor:
    """Return the modes (n, harmonic, component) at unit vectors from Earth (n, 3), for light that travels along
    `directions`.
    """
    sine = (places * directions).sum(1)
    across = directions - sine[:, None] * places
    cosine = across.norm(dim=1)
    series = on_circles(places, across / cosine.clamp_min(1e-12)[:, None], max_degree)
    terms = torch.einsum("qnh,qnt->nht", series, term_factors(sine, cosine, max_degree)).real
    return torch.einsum("nht,htc->nhc", terms, components_to_terms(max_degree)[degrees(max_degree)])
