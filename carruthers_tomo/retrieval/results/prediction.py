"""What the fitted calm gas and instrument would give along other rays."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..anchored import Nearby
from ..anchored.tangent import folded_rows
from ..hourly import as_density, restated
from ..inputs.measurements import Measurements
from ..inputs.views import View
from ..solve import Solution
from ..terms.base import Image


class Predictor:
    """Rays are given the detector and the picture of the fitted view that is nearest in time."""

    def __init__(self, data: Measurements, solution: Solution, nearby: Nearby | None) -> None:
        self.views, self.cameras, self.nearby, self._state = data.views, data.cameras, nearby, solution.end.state
        self.scene, self.left_out = solution.predicted.scene, solution.weights.discordant
        self.calm = self.scene.model.at(replace(self._state, own=0 * self._state.own), guess=True)
        change = self.scene.model.change.start
        self._calmness = solution.end.last.precisions.own[:, change, change] * torch.from_numpy(~self.left_out)

    def __call__(self, view: View, camera: str, time: np.datetime64) -> np.ndarray:
        """Return what the camera would measure of the calm gas."""
        like = self.views[self.nearest(camera, time)]
        view = replace(view, camera=like.camera, detector=like.detector, time=time, number=like.number)
        light = self.calm.gas.along(view)
        image = Image(view, light, self.calm.arriving(like)[0].picture)
        return self.calm.measure(image, np.zeros(self.calm.model.own_size))

    def nearest(self, camera: str, time: np.datetime64) -> int:
        """Return the number of a camera's view that is nearest to a time."""
        own = (view for view in self.views if self.cameras[view.camera] == camera)
        return min(own, key=lambda view: abs(view.time - time)).number

    @cached_property
    def _as_density(self) -> np.ndarray:
        gas = self.calm.model.gas
        coefficients: Tensor = self._state.static[gas.layout[gas.density]]
        return as_density(gas.basis, coefficients).float().numpy()

    @cached_property
    def lasting_changes(self) -> np.ndarray:
        """(camera, coefficient): the mean change in each camera's views, weighted as the calm fit weighs them.

        Each view has a change for itself, so the fit may leave part of a camera's calibration in all of that camera's.
        It counts only as far as the camera saw as much calm gas as the other, since one may have seen a storm alone.
        """
        model, cameras = self.calm.model, torch.tensor([view.camera for view in self.views])
        weights = self._calmness[:, None] * (cameras[:, None] == torch.arange(len(self.cameras)))
        means = self._state.own[:, model.change].T @ weights / weights.sum(0).max().clamp_min(1e-300)
        return restated(model.gas.change.basis, means).T.numpy()

    def by_change(self, number: int, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the share (ray, coefficient) that each of the hourly change adds to a view's calm radiance, without
        its background. Return that background too.
        """
        rays, back = np.unique(rays, return_inverse=True)
        if not len(rays):
            return np.zeros((0, self._as_density.shape[1])), np.zeros(0)
        if self.nearby:
            each, move = self.nearby.tangents[number], self.nearby.moves[number]
            rows, sigma = each.rows[rays], each.sigma[rays]
            calm, background = move.radiance[rays], move.background_after[rays]
        else:
            calm = self.calm.predict(few := self.views[number].of(rays), keep=True)
            sigma = np.ones(len(few))
            rows = folded_rows(self.calm, few, sigma).numpy()
            background = self.calm.model.background(few.camera, rows, self._state)
        share = sigma / np.where(calm != background, calm - background, np.inf)
        return (rows[:, : len(self._as_density)] @ self._as_density * share[:, None])[back], background[back]
