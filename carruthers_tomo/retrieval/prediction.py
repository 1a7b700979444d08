"""What the fitted gas and instrument would give along other rays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..times import HOUR
from .forward import Scene
from .measurements import Measurements
from .reporting import Quantity, quantity
from .solve.normal import Posterior
from .terms.base import Image
from .views import View


@dataclass(frozen=True)
class Response:
    """Of the instrument to some light, with a view's own unknowns at zero."""

    radiance: np.ndarray
    by_own: np.ndarray  # (ray, unknown)


class Predictor:
    """Rays are given the detector and the picture of the fitted view that is nearest in time."""

    def __init__(self, data: Measurements, scene: Scene, posterior: Posterior, own_sigma: np.ndarray) -> None:
        self._scene, self._cameras, self._hours = scene, data.cameras, data.times if scene.model.gas.storm else None
        self._camera_of = np.array([view.camera for view in data.views])
        self._times = np.array([view.time for view in data.views])
        # (view, unknown): their values, their variance, and their prior's 1 sigma
        self.own, self.own_variance = posterior.mean.own.numpy(), posterior.own_variance.numpy()
        self.own_sigma = own_sigma

    def __call__(self, view: View, camera: str, time: np.datetime64) -> np.ndarray:
        """What the camera would measure of the published density."""
        return self.respond(view, self.light(view, time), self.nearest(camera, time), time).radiance

    def nearest(self, camera: str, time: np.datetime64) -> int:
        members = np.flatnonzero(self._camera_of == self._cameras.index(camera))
        return int(members[abs(self._times[members] - time).argmin()])

    def light(self, view: View, time: np.datetime64) -> np.ndarray:
        """The Rayleighs that arrive. A quiet density has no time, so its rays may be of several frames."""
        if self._hours is not None:
            view = replace(view, knot=float(np.clip((time - self._hours[0]) / HOUR, 0, len(self._hours) - 1)))
        steady = self._hours is None
        return np.concatenate([np.empty(0), *(self._scene.gas.radiance(piece, steady) for _, piece in view.pieces)])

    def respond(self, view: View, light: np.ndarray, like: int, time: np.datetime64) -> Response:
        """`like` is a fitted view's number."""
        picture, none = self._scene.pictures[like], np.zeros(self.own.shape[1])
        view = replace(view, camera=int(self._camera_of[like]), detector=picture.detector, time=time)
        image = Image(view, light, picture)
        by_own = self._scene.derivatives(image, none, np.ones(len(view))).by_own
        assert by_own is not None
        return Response(self._scene.measure(image, none), by_own)

    def own_quantities(self, like: int, own: np.ndarray, variance: np.ndarray) -> list[Quantity]:
        camera = int(self._camera_of[like])
        chain = self._scene.model.chains[camera]
        return [
            quantity(report, self._cameras[camera], own[chain.own[term]], np.diag(variance[chain.own[term]]))
            for term in chain.terms
            for report in term.own_reports()
        ]
