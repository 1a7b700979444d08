"""Reads a gas on spheres, as the harmonics that the diffuse light's solver takes."""

from __future__ import annotations

from torch import Tensor

from ..constants import INNER_RE
from ..medium import Medium
from ..nodes import sphere_rule, spokes
from .mesh import Mesh
from .modes import solar_harmonics
from .protocol import Gas

_ORDER = 23  # exact for the product of the solver's harmonics with a density up to degree 18


class Spheres:
    """Reads a gas on the mesh's spheres, as the harmonics of opacity that `Diffuse` takes."""

    def __init__(self, mesh: Mesh, medium: Medium) -> None:
        directions, weights = sphere_rule(_ORDER, mesh.device)
        radius = weights.new_tensor(mesh.resolution.sampled_re)
        self._nodes = spokes(directions, radius)
        self._per_atom = medium.opacity(self._nodes) / mesh.profile(radius.clamp_min(INNER_RE))
        self._analysis = solar_harmonics(directions, mesh.resolution.max_degree) * weights

    def opacity(self, gas: Gas) -> Tensor:
        """Return the opacity over the mesh's profile: (sampled sphere, harmonic)."""
        return (self._analysis @ (self._per_atom * gas(self._nodes))).T
