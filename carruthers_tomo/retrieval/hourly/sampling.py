"""Sets samples of single frames beside the calm gas.

Their radiance is worked out at the linearisation point, which windows share, and rescaled as their view's is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache as memoised
from functools import partial
from statistics import median_low

import numpy as np
import torch
from torch import Tensor

from ...converters.utc import DAY
from ...observations import BinnedFile, BinnedFrame
from ...observations.polar import unit
from ...system.cache import Arrays
from ...system.progress import track
from ..calm import CalmFit
from ..measurements import Measurements, View
from ..measurements.frames import WindowFrame, identity
from ..measurements.reading import BLOCK_FRAMES, Reader
from ..terms.base import Image
from ..terms.picture import Picture
from .change import as_density, restated
from .samples import Sample

# Bins that are compared: of a window and of a stack, but at least so many of each frame.
_WINDOW_BINS, _STACK_BINS, _FRAME_BINS = 200_000, 2500, 200
_VIEW_RAYS = 400  # of a view that is no stack


def take_samples(measurements: Measurements, calm: CalmFit) -> list[Sample]:
    """Return samples of every frame that was read, or if the views are no stacks, of the views themselves."""
    sampler = _Sampler(calm)
    if not measurements.frames:
        return [sampler.of_view(view) for view in calm.views]
    usual = median_low(len(view.stack.frames) for view in calm.views if view.stack)
    of_stack = min(_WINDOW_BINS // len(calm.views), _STACK_BINS)
    groups = _grouped(measurements)
    return [  # a stack that the window cuts short gets fewer bins
        sampler.of_frames(view, frames, max(of_stack // max(len(frames), usual), _FRAME_BINS))
        for view, frames in track(groups, "Comparing frames", len(groups))
    ]


def _grouped(measurements: Measurements) -> list[tuple[View, list[WindowFrame]]]:
    """Return each view with its frames, and again with those that are in no stack and lie nearest to it."""
    view_of = {frame: view for view in measurements.views if view.stack for frame in view.stack.frames}
    groups: dict[tuple[View, bool], list[WindowFrame]] = defaultdict(list)
    for frame in (frame for frame in measurements.frames if frame.was_read):
        of_camera = [view for view in measurements.views if measurements.cameras[view.camera] == frame.info.camera]
        if of_camera:
            nearest = of_camera[np.argmin([abs(view.time - frame.info.time) for view in of_camera])]
            groups[view_of.get(frame, nearest), frame in view_of].append(frame)
    return [(view, frames) for (view, _), frames in groups.items()]


def _camera_changes(calm: CalmFit) -> np.ndarray:
    """Return (camera, coefficient): the mean change in each camera's views, weighted as the calm fit weighs them.

    Each view has a change for itself, so the fit may leave part of a camera's calibration in all of that camera's. It
    counts only as far as the camera saw as much calm gas as the other, since one may have seen a storm alone.
    """
    model, first = calm.model, calm.model.change.start
    calmness = calm.end.problem.precisions.per_view[:, first, first] * torch.from_numpy(~calm.weights.rejected)
    cameras = torch.tensor([view.camera for view in calm.views])
    weights = calmness[:, None] * (cameras[:, None] == torch.arange(len(model.chains)))
    means = calm.end.state.per_view[:, model.change].T @ weights / weights.sum(0).max().clamp_min(1e-300)
    return restated(model.gas.change.basis, means).T.numpy()


def _chosen_bins(frames: Sequence[BinnedFrame], bins: int, camera: int, g_factor: np.ndarray) -> tuple[View, Arrays]:
    """Return an even choice of the frames' bins as one view, and as arrays (frame, bin) with the place of each bin."""
    pick = np.random.default_rng(0).permutation(frames[0].radiance.size)[:bins]
    measured = {name: np.array([getattr(f, name).flat[pick] for f in frames]) for name in ("radiance", "variance")}
    starts = np.array([frame.info.position_re for frame in frames])[:, None]
    rays = unit(np.array([frame.rays.reshape(-1, 3)[pick] for frame in frames]))
    view = View.select(camera, starts, rays, *measured.values(), g_factor[:, None])
    return view, measured | {"place": np.array(np.unravel_index(pick, frames[0].radiance.shape))}


class _Sampler:
    """Makes the samples of one calm fit."""

    def __init__(self, calm: CalmFit) -> None:
        self._calm = calm
        self._point = calm.jacobian.point
        self._radiances = calm.jacobian.radiances(calm.end.state.without_views())
        self._as_density = as_density(calm.model.gas.basis, calm.end.state.static[calm.model.density]).float().numpy()
        self._camera_changes = _camera_changes(calm)
        self._reader = Reader()
        self._block_light = memoised(self._light_in_block)

    def of_view(self, view: View) -> Sample:
        """Return a view's sample, as if it were a frame. It has all the rays of one that the calm fit left out."""
        rays = np.arange(len(view)) if self._calm.weights.rejected[view.number] else view.spread_places(_VIEW_RAYS)
        few = view.of(rays)
        found = self._responses(few, self._point.scene.gas.along(few), np.arange(len(few)), (1, len(few)))
        found |= {"radiance": few.radiance[None], "variance": few.variance[None]}
        return self._sample(view, [], rays, found)

    def of_frames(self, view: View, frames: Sequence[WindowFrame], bins: int) -> Sample:
        """Return a sample of frames that are all in a view's stack, or else all left out and nearest to it."""
        assert view.stack is not None
        inputs = "frames", identity(frames), view.camera, view.detector, view.time, bins
        found = dict(self._point.shared(partial(self._read, frames, view, bins), *inputs, keep=view.is_shared))
        in_view = np.full(view.shape, -1)
        in_view.flat[view.index] = np.arange(len(view))
        rays = in_view[*(found.pop("place").T // view.stack.merge).T]
        return self._sample(view, frames, rays[rays >= 0], {name: each[:, rays >= 0] for name, each in found.items()})

    def _light_in_block(self, file: BinnedFile, block: int, bins: int) -> np.ndarray:
        """Return (frame, bin): the light in a block of frames, for g = 1/s, however a window cuts it."""

        def compute() -> Arrays:
            frames = self._reader.block(file, block)
            view, measured = _chosen_bins(frames, bins, 0, np.ones(len(frames)))
            light = np.full(measured["radiance"].shape, np.nan)
            light.flat[view.index] = self._point.scene.gas.along(view)
            return {"light": light}

        return self._point.shared(compute, "frame light", file, block, bins)["light"]

    def _read(self, frames: Sequence[WindowFrame], like: View, bins: int) -> Arrays:
        """Return a sample's arrays at the linearisation point, for an even choice of the bins, with their places."""
        g_factor = np.array([frame.lit for frame in frames])
        times = np.array([frame.info.time for frame in frames])
        view, measured = _chosen_bins(list(map(self._reader, frames)), bins, like.camera, g_factor)
        lag_days = (times[view.index // view.shape[1]] - like.time) / DAY
        view = replace(view, detector=like.detector, time=like.time, lag_days=lag_days)
        places = ((frame.file, *divmod(frame.index, BLOCK_FRAMES)) for frame in frames)
        per_g = np.array([self._block_light(file, block, bins)[place] for file, block, place in places])
        return measured | self._responses(view, view.g_factor * per_g.flat[view.index], view.index, view.shape)

    def _responses(self, view: View, light: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> Arrays:
        """Return what the instrument makes of the `light` along a view's rays, which lie at these flat places."""
        scene = self._point.scene
        calm, from_gas = np.full((2, *shape), np.nan)
        by_faults = np.zeros((*shape, scene.model.faults.stop))
        if len(view):
            image = Image(view, light, Picture(view, light))
            found = scene.derivatives(image, np.ones(len(view)))
            at = np.unravel_index(places, shape)
            calm[at] = scene.measure(image)
            from_gas[at] = light * found.by_radiance
            by_faults[at] = found.by_view
        return {"calm": calm, "light": from_gas, "by_faults": by_faults}

    def _sample(self, view: View, frames: Sequence[WindowFrame], rays: np.ndarray, found: Arrays) -> Sample:
        """Return a sample along lines of sight that lie near some rays of a view, from its arrays at the point.

        The gas's light moves by a ratio, and the background by a sum. With a negative background the whole radiance can
        pass through zero, so a ratio of that would not serve. The change that a camera's views share counts as calm.
        """
        model, jacobian = self._calm.model, self._calm.jacobian.by_view[view.number]
        rows, sigma = jacobian.rows[rays], jacobian.sigma[rays]
        offsets = np.flatnonzero(model.columns_of(view.camera, lambda term: term.is_offset))

        def background(static: Tensor) -> np.ndarray:
            return sigma * (rows[:, offsets] @ static[model.chains[view.camera].unknowns[offsets]].numpy())

        before, after = background(self._point.scene.static), background(self._calm.end.state.static)
        signal = self._radiances[view.number][rays] - after
        ratio = signal / (jacobian.radiance[rays] - before)
        by_change = rows[:, model.density] @ self._as_density * (sigma / np.where(signal, signal, np.inf))[:, None]
        rescaled = (found["calm"] - before) * ratio
        of_camera = rescaled * (by_change @ self._camera_changes[view.camera])
        return Sample(
            view.number,
            view.camera,
            frames,
            times=np.array([frame.info.time for frame in frames] or [view.time]),
            suspect=bool(self._calm.weights.rejected[view.number] or any(frame.left_out for frame in frames)),
            radiance=found["radiance"],
            variance=found["variance"],
            calm=rescaled + of_camera + after,
            light=found["light"] * ratio + of_camera,
            background=after,
            by_faults=found["by_faults"],
            by_change=by_change,
        )
