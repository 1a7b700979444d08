"""The depth to the Sun, at a few velocities about the local line.

Spectra are sums of the Hermite polynomials h_k of the velocity in Doppler widths, which are orthonormal over the line.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
import torch
from numpy.polynomial import hermite
from scipy.special import factorial
from torch import Tensor

from ..motion import Motion
from ..sunward import SunwardLines, fine_lines
from ..table import Table
from .core import EARTH_DEPTH, FLOOR_RE, core_profile

# Gauss nodes, in the local line's widths from its centre. An odd count puts one on a much narrower line in front.
_OFFSETS, _WEIGHTS = hermite.hermgauss(9)
_SHARES = _WEIGHTS / _WEIGHTS.sum()


@cache
def to_orders(count: int) -> np.ndarray:
    """Return (order, group): the matrix that turns values at those velocities into multiples of the first h_k."""
    orders = np.arange(count)
    return hermite.hermvander(_OFFSETS, count - 1).T * _SHARES / np.sqrt(2.0**orders * factorial(orders))[:, None]


class SunwardDepths:
    """The motion is the same all round the Sun line, so one matrix for each ring turns its gas into its depths."""

    def __init__(self, motion: Motion, lines: SunwardLines) -> None:
        self.lines, angles = lines, lines.shape[1]
        x, entries = lines.nodes.t[::angles], lines.points()[:, 0]
        radius, entry_radius = torch.hypot(lines.nodes.impact[::angles], x), entries.norm(dim=-1)
        # Arrays are (ring, absorbing cell, entry of the table, group).
        centre, width = (part[:, :, None, None] for part in motion.at(radius.log()).line(x / radius))
        own = motion.at(entry_radius.log()).line(entries[..., 0] / entry_radius)
        own_centre, own_width = (part[:, None, :, None] for part in own)
        shape = ((own_centre + own_width * x.new_tensor(_OFFSETS) - centre) / width).square_().neg_().exp_()
        # The overlap of two Gaussians is closed. Scaled to it, the nodes give the mean depth exactly.
        both = width**2 + own_width**2
        overlap = (-((own_centre - centre) ** 2) / both).exp() / both.sqrt()
        sunward = x.new_ones(x.shape[1], entries.shape[1]).tril()
        atoms = sunward[..., None] * core_profile(radius, motion)[:, :, None, None]
        scale = atoms * overlap / (shape @ x.new_tensor(_SHARES)[:, None]).clamp_min(1e-200)
        self._by_cell = shape.mul_(scale).flatten(2)
        earth = (EARTH_DEPTH * (radius < FLOOR_RE).to(x)) @ sunward
        self._earth = earth.repeat_interleave(len(_OFFSETS), 1)[:, None]

    def table(self, depth: Tensor, backend: str) -> Table:
        """Return the depths at places from `SunwardLines.locate`, given each of the lines' nodes' own at unit width."""
        depth = depth.view(*self.lines.shape[:2], -1)
        found = torch.baddbmm(self._earth, torch.cat([depth, depth[:, :1]], 1), self._by_cell)
        return Table(found.unflatten(2, (-1, 1, len(_OFFSETS))), backend)


def rough_depths(motion: Motion, device: torch.device) -> SunwardDepths:
    """Return the depths on lines that serve a first guess, or a difference."""
    return SunwardDepths(motion, SunwardLines(8, 16, 24, 1, device, through_core=True))


@lru_cache(2)  # each takes 36 MB
def fine_depths(motion: Motion, device: torch.device) -> SunwardDepths:
    """Return the depths on lines that are close enough for the radiance itself."""
    return SunwardDepths(motion, fine_lines(device, through_core=True))
