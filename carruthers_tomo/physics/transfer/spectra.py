"""How the diffuse light's solver holds a spectrum, and what a scattering does to it.

Along a line, light is followed in a few groups of frequency. The solver's coefficients hold spectral terms instead:
multiples of the h_k about the local line.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from numpy.polynomial import hermite
from torch import Tensor

from ..medium import phase_function
from ..motion import Motion
from ..nodes import sphere_rule
from .core import core_profile
from .mesh import Mesh, spline_centres_re

_DIRECTIONS = 23  # the order of the rule that averages the law of scattering
# Times the standard core: the mesh resolves no thicker one. Only an exobase below the checked range reaches it.
_THICKEST = 12.0
_OUTER_ORDERS = 2  # even h_k in the diffuse light on its way to the camera
_CORE_ORDERS = 4  # the same in the core, where its line is far from a Gaussian


class Spectra:
    """A line whose width and centre change along a path. The terms are the even h_k of the local line.

    Each line of the mesh has groups of its own, at Gauss nodes scaled to its width. They are velocities along it, so
    they serve both directions. Each cell's shares of them add up to 1, and its h_k are orthonormal under those shares:
    so a scattering conserves photons, however few groups the cell's own line spans.

    Coefficients have the shape (harmonic, component, radial, term), and values (turn, cell, impact, plane, ...).
    """

    atoms: Tensor  # (cell, impact): the gas over the mesh's profile
    opacity: Tensor  # (cell, impact, group): the same times the line, with 1 at the centre of one of unit width

    def __init__(self, mesh: Mesh, motion: Motion) -> None:
        radius, terms = mesh.radius_re, mesh.resolution.groups
        self.atoms = atoms = (core_profile(radius, motion) / core_profile(radius)).clamp_max(_THICKEST)
        centre, width = motion.at(radius.log()).line(mesh.upward)
        scale = ((mesh.column * atoms * width).sum(0) / (mesh.column * atoms).sum(0))[:, None]
        x, weight = map(radius.new_tensor, hermite.hermgauss(2 * terms))
        span, offset = (
            scale * weight * (x * x).exp() / np.sqrt(np.pi),
            (scale * x - centre[..., None]) / width[..., None],
        )
        share = (span.log() - offset**2).softmax(-1).clamp_min(1e-30)
        self.opacity = atoms[..., None] * share / span
        powers = offset[..., None] ** (2 * torch.arange(terms, device=mesh.device))
        basis, triangle = torch.linalg.qr(share.sqrt()[..., None] * powers)
        basis = basis * triangle.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
        self._to_groups, self._from_groups = (basis / share.sqrt()[..., None]).mT, basis * share.sqrt()[..., None]
        self._orders = min(terms, _CORE_ORDERS) if mesh.resolution.in_core else _OUTER_ORDERS
        self._kept = _kept(motion, radius.new_tensor(spline_centres_re(mesh.resolution)), terms)

    def to_groups(self, values: Tensor) -> Tensor:
        """Turn values of terms into values of groups."""
        return _in_each_cell(values, self._to_groups)

    def from_groups(self, values: Tensor) -> Tensor:
        """Turn values of groups into values of terms."""
        return _in_each_cell(values, self._from_groups)

    def scattered(self, intensity: Tensor) -> Tensor:
        """Return the coefficients of the source function, from those of the intensity."""
        return torch.einsum("cdrk,hdrk->hcrk", self._kept, intensity)

    def emitted(self, intensity: Tensor) -> Tensor:
        """Return the same, with only the first terms."""
        return self.scattered(intensity)[..., : self._orders]

    def passed_on(self, tested: Tensor, kernels: Iterable[Tensor], splines: Tensor) -> Tensor:
        """Return (degree, radial, term, radial, term): the moments of isotropic light after a scattering and a flight.

        `tested` and `splines` are (impact, cell, radial). Each degree has a kernel (group, impact, cell, cell).
        """
        by_term = self._to_groups.permute(3, 1, 0, 2)[..., None, :]
        sources = (by_term.contiguous() * (splines[..., None] * self._kept[0, 0]).contiguous()).flatten(3)
        tests = self._from_groups.permute(2, 1, 0, 3)[..., None, :].contiguous() * tested[..., None].contiguous()
        rows = tests.flatten(3).flatten(0, 2).T
        moments = torch.stack([rows @ (kernel @ sources).flatten(0, 2) for kernel in kernels])
        return moments.view(-1, *tests.shape[3:], *tests.shape[3:])


def _in_each_cell(values: Tensor, matrices: Tensor) -> Tensor:
    """Return `values @ matrices`. Torch would first copy each cell's small matrix for every turn."""
    if values.is_cpu and not values.requires_grad:
        return torch.from_numpy(values.numpy() @ matrices.numpy())
    return values @ matrices


def _kept(motion: Motion, radius_re: Tensor, terms: int) -> Tensor:
    """Return (component emitted, component absorbed, radius, term): what a scattering keeps of each h_k.

    That is the k-th power of the correlation between an atom's velocities along the two directions.
    """
    directions, weights = sphere_rule(_DIRECTIONS, radius_re.device)
    x, y, up = directions.unbind(1)
    components = torch.stack([torch.ones_like(up), 1.5 * up**2 - 0.5, up * x, x * x - y * y])
    cosine, moments = directions @ directions.T, motion.at(radius_re.log()[:, None, None])
    widths = moments.line(up[:, None])[1] * moments.line(up)[1]
    correlation = moments.shared(cosine, up[:, None], up) / widths
    law = torch.stack([phase_function(cosine[..., None]) * correlation ** (2 * k) for k in range(terms)], 1)
    tested = components * weights
    return torch.einsum("ce,rked,bd->cbrk", tested / (tested * components).sum(1, keepdim=True), law, tested)
