"""A rough measure of the diffuse light, which is quick enough to be differenced."""

from __future__ import annotations

from torch import Tensor

from ..medium import Medium
from ..nodes import Nodes
from .diffuse import Diffuse
from .mesh import ROUGH, radial_splines, standard_mesh
from .modes import solar_harmonics
from .protocol import Gas
from .spectra import Spectra
from .spheres import Spheres


class DiffuseLevel:
    """Its mean over directions, at fixed nodes."""

    def __init__(self, medium: Medium, nodes: Nodes, near: Gas) -> None:
        """Prepare it for gases that lie near one."""
        self._mesh = standard_mesh(ROUGH, nodes.t.device)
        self._spheres, radius = Spheres(self._mesh, medium), nodes.log_radius.exp()
        self._spectra = Spectra(self._mesh, medium.motion)
        radial = radial_splines(radius.cpu().numpy().ravel(), self._mesh.resolution)
        self._radial = radial.to(radius.device).view(*radius.shape, -1)
        self._angular = solar_harmonics(nodes.points() / radius[..., None], self._mesh.resolution.max_degree)
        self._near = Diffuse(self._mesh, self._spheres.opacity(near), self._spectra)

    def logarithm(self, gas: Gas) -> Tensor:
        """Return ln of it at each node."""
        diffuse = Diffuse(self._mesh, self._spheres.opacity(gas), self._spectra, self._near)
        mean = diffuse.source(diffuse.scattered)[:, 0, :, 0]
        return ((self._radial @ mean.T) * self._angular.movedim(0, -1)).sum(-1).clamp_min(1e-300).log()
