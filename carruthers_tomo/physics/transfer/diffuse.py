"""The light that has been scattered before: the transfer equation in 3D, by characteristics.

Sunlight is followed down the sunbeams, and what the gas emits along lines in all directions. The intensity in each cell
is projected on the modes (a Galerkin method), and scattered into the next source. That iteration would crawl in the
thick core, so each step is corrected by the exact answer for isotropic light in the gas's spherical mean.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ...projector.jit import kernel, use_torch_threads
from .mesh import Mesh
from .spectra import Spectra


class _Cells:
    """Cells of depths (turn, cell, impact, plane, group), each with an even source."""

    def __init__(self, depth: Tensor, clear: Tensor) -> None:
        self.absorbed = -torch.expm1(-depth)
        self.mean_passed = self.absorbed / depth  # of what enters, averaged over the cell
        self._clear = clear[:, None, None]

    def _kept(self) -> Tensor:
        """Return the share of what leaves each cell that enters the next.

        The floor lies between the two halves of a line that meets it.
        """
        kept = torch.ones_like(self.absorbed[:1, :, :, :1, :1])
        kept[:, kept.shape[1] // 2 - 1] = self._clear
        return kept

    def transmitted(self) -> Tensor:
        """Return the mean over each cell of a unit intensity that enters the first."""
        passed = ((1 - self.absorbed) * self._kept()).cumprod(1)
        return torch.cat([torch.ones_like(passed[:, :1]), passed[:, :-1]], 1) * self.mean_passed

    def _entering(self, source: Tensor, absorbed: Tensor) -> Tensor:
        """Return the intensity at each cell's entrance. Runs of cells are joined by doubling, in few launches."""
        kept, reach = self._kept(), 1
        passed, emitted = (1 - absorbed) * kept, source * absorbed * kept
        while reach < source.shape[1]:
            joined = emitted[:, reach:].addcmul(passed[:, reach:], emitted[:, :-reach])
            emitted = torch.cat([emitted[:, :reach], joined], 1)
            passed = torch.cat([passed[:, :reach], passed[:, reach:] * passed[:, :-reach]], 1)
            reach *= 2
        return torch.cat([torch.zeros_like(emitted[:, :1]), emitted[:, :-1]], 1)

    def intensity(self, source: Tensor) -> Tensor:
        """Return the mean over each cell, and over both directions."""
        if source.is_cpu and not (source.requires_grad or self.absorbed.requires_grad):
            use_torch_threads()
            parts = (each.contiguous().flatten(3).numpy() for each in (source, self.absorbed, self.mean_passed))
            return torch.from_numpy(_intensity(*parts, self._clear.flatten().numpy())).view(source.shape)
        forward, backward = self._entering(source, self.absorbed), self._entering(source.flip(1), self.absorbed.flip(1))
        return torch.lerp(source, (forward + backward.flip(1)) / 2, self.mean_passed)


@kernel(parallel=True, nogil=True, fastmath={"contract"})
def _intensity(source: Any, absorbed: Any, mean_passed: Any, clear: Any) -> Any:
    """Return what `_Cells.intensity` does, with the planes and groups on one axis."""
    turns, cells, impacts, width = source.shape
    found = np.empty_like(source)
    for line in prange(turns * impacts):
        turn, impact = divmod(np.int64(line), impacts)
        for backward in (False, True):
            entering = np.zeros(width)
            for count in range(cells):
                at = turn, cells - 1 - count if backward else count, impact
                if 2 * count == cells and not clear[impact]:
                    entering[:] = 0
                emitted, lost, passed, mean = source[at], absorbed[at], mean_passed[at], found[at]
                for k in range(width):
                    excess = entering[k] - emitted[k]
                    mean[k] = (mean[k] if backward else emitted[k]) + passed[k] * excess / 2
                    entering[k] -= lost[k] * excess
    return found


class Diffuse:
    """`sunlight` and `scattered` are the coefficients of the direct and the diffuse intensity, over the Sun's.

    Args:
        opacity: (sampled sphere, harmonic), of the line-centre depth per Re over the mesh's profile.
        spectra: the line and its law of scattering.
        near: the solution in a gas that is within some tens of per cent of this one. The iteration takes its
            correction, and starts from where that was half way.
    """

    def __init__(self, mesh: Mesh, opacity: Tensor, spectra: Spectra, near: Diffuse | None = None) -> None:
        self._mesh, self._spectra = mesh, spectra
        u = spectra.opacity[:, :, None]
        spherical = torch.cat([opacity[:, :1], torch.zeros_like(opacity[:, 1:])], 1)
        mean_depth = mesh.sunbeams.depths(spherical)[0, :, :, 0, 0]
        # Weighting by depth makes the projection conserve photons. The least keeps it regular where there is no gas.
        self._mass = mesh.area * (mean_depth + 1e-6 * mesh.column * opacity[:, 0].abs().amax()) * spectra.atoms
        self._inverse = self._inverse_mass()

        direct = _Cells(mesh.sunbeams.depths(opacity) * u, mesh.clear).transmitted()
        self.sunlight = self._projected(mesh.sunbeams.moments(spectra.from_groups(direct), self._mass))

        cells = _Cells(mesh.everywhere.depths(opacity) * u, mesh.clear)
        self._accelerate: Tensor
        self._half_way: Tensor
        if near:
            self._accelerate, self.scattered = near._accelerate, near._half_way
        else:
            depth = (mean_depth[..., None] * spectra.opacity).permute(2, 1, 0).contiguous()
            self._accelerate, self.scattered = self._acceleration(depth)[mesh.degrees], torch.zeros_like(self.sunlight)
        for sweep in range(mesh.resolution.near_sweeps if near else mesh.resolution.sweeps):
            if sweep <= (0 if near else mesh.resolution.sweeps // 2):
                self._half_way = self.scattered
            source = spectra.to_groups(mesh.everywhere.values(spectra.scattered(self.sunlight + self.scattered)))
            intensity = spectra.from_groups(cells.intensity(source))
            step = self._projected(mesh.everywhere.moments(intensity, self._mass)) - self.scattered
            isotropic = (self._accelerate @ step[:, 0].flatten(1)[..., None]).view_as(step[:, :1])
            self.scattered = self.scattered + torch.cat([isotropic, step[:, 1:]], 1)

    def source(self, intensity: Tensor) -> Tensor:
        """Return (harmonic, component, radial, spectral order): what an atom emits in that light, over g."""
        return self._spectra.emitted(intensity)

    def _inverse_mass(self) -> Tensor:
        """Return the inverse of the modes' mass matrix: (degree, component and radial, the same)."""
        mesh = self._mesh
        pairs = (mesh.splines * self._mass.flatten()[:, None])[:, :, None] * mesh.splines[:, None]
        gram = torch.einsum("labn,nrs->larbs", mesh.products, pairs).flatten(3).flatten(1, 2)
        return torch.linalg.inv(gram + mesh.vanishes.repeat_interleave(pairs.shape[1], 1).double().diag_embed())

    def _projected(self, moments: Tensor) -> Tensor:
        """Return the coefficients that have these moments."""
        return (self._inverse[self._mesh.degrees] @ moments.flatten(1, 2)).view_as(moments)

    def _acceleration(self, depth: Tensor) -> Tensor:
        """Return (degree, radial and spectral term, the same): the sum of all orders, from depths (group, impact,
        cell).
        """
        mesh, cells = self._mesh, depth.shape[-1]
        absorbed, leaving = -torch.expm1(-depth), depth.cumsum(-1)
        between = ((leaving - depth)[..., None] - leaving[..., None, :]).clamp_min(0)
        half = torch.arange(cells, device=depth.device) * 2 // cells
        reaches = (mesh.clear[:, None, None] | (half[:, None] == half)).tril(-1)
        passed = torch.exp(-between) * reaches
        flight = (passed + passed.mT) / 2 * (absorbed / depth)[..., None] * absorbed[..., None, :]
        flight = flight + (1 - absorbed / depth).diag_embed()
        splines = mesh.splines.view(cells, len(mesh.area), -1).transpose(0, 1)
        tested = splines * self._mass.T[..., None]
        step = self._spectra.passed_on(tested, (each * flight for each in mesh.legendre), splines)
        step = torch.linalg.solve(torch.einsum("pir,pis->rs", tested, splines), step.flatten(2)).view_as(step)
        step = step.flatten(3).flatten(1, 2)
        return torch.linalg.inv(torch.eye(step.shape[1], dtype=step.dtype, device=step.device) - step)
