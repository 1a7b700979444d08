"""Samples of single frames beside the calm gas, for the fit of the hourly change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache as memoised
from functools import partial

import numpy as np

from ...converters.utc import DAY
from ...observations import BinnedFile, BinnedFrame
from ...observations.polar import unit
from ...system.cache import Arrays, Cache
from ..forward import Scene
from ..hourly import Sample
from ..inputs.stacks.reading import BLOCK_FRAMES, Reader
from ..inputs.stacks.selection import Entry
from ..inputs.stacks.window import Stacked, identity
from ..inputs.views import View
from ..terms.base import Image
from ..terms.picture import Picture
from .prediction import Predictor

# Bins that are compared: of a window and of a stack, but at least so many of each frame.
_WINDOW_BINS, _STACK_BINS, _FRAME_BINS = 200_000, 2500, 200
_VIEW_RAYS = 400  # of a user's view


def _responses(scene: Scene, view: View, light: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> Arrays:
    """Return a sample's arrays, given the `light` along the view's rays, which lie at these flat places."""
    own = np.zeros(scene.model.own_size)
    values, by_own = np.full((2, *shape), np.nan), np.zeros((*shape, scene.model.change.start))
    if len(view):
        image, at = Image(view, light, Picture(view, light)), np.unravel_index(places, shape)
        found = scene.derivatives(image, own, np.ones(len(view)))
        assert found.by_own is not None
        values[0][at], values[1][at] = scene.measure(image, own), light * found.by_radiance
        by_own[at] = found.by_own[:, : by_own.shape[-1]]
    return {"calm": values[0], "light": values[1], "by_own": by_own}


def _sample(
    predictor: Predictor, number: int, rays: np.ndarray, times: np.ndarray, suspect: bool, found: Arrays
) -> Sample:
    """Return a sample along some rays of a view. The change that lasts in its camera's views counts as calm."""
    camera, (by_change, background) = predictor.views[number].camera, predictor.by_change(number, rays)
    lasting = (found["calm"] - background) * (by_change @ predictor.lasting_changes[camera])
    found = found | {name: found[name] + lasting for name in ("calm", "light")}
    return Sample(number, camera, times, suspect, background=background, by_change=by_change, **found)


def view_samples(predictor: Predictor) -> list[Sample]:
    """Return one for each view, as if it were a frame. It has all the rays of a view that the calm fit left out."""
    samples = []
    for view, suspect in zip(predictor.views, predictor.left_out.tolist(), strict=True):
        rays = np.arange(len(view)) if suspect else view.spread_places(_VIEW_RAYS)
        few = view.of(rays)
        found = _responses(predictor.calm, few, predictor.calm.gas.along(few), np.arange(len(few)), (1, len(few)))
        found |= {"radiance": few.radiance[None], "variance": few.variance[None]}
        samples.append(_sample(predictor, view.number, rays, np.array([view.time]), suspect, found))
    return samples


def _sampled(frames: Sequence[BinnedFrame], bins: int, camera: int, g_factor: np.ndarray) -> tuple[View, Arrays]:
    """Return an even choice of the frames' bins as one view, and as arrays (frame, bin) with the place of each bin."""
    pick = np.random.default_rng(0).permutation(frames[0].radiance.size)[:bins]
    measured = {name: np.array([getattr(f, name).flat[pick] for f in frames]) for name in ("radiance", "variance")}
    starts = np.array([frame.info.position_re for frame in frames])[:, None]
    rays = unit(np.array([frame.rays.reshape(-1, 3)[pick] for frame in frames]))
    view = View.select(camera, starts, rays, *measured.values(), g_factor[:, None])
    return view, measured | {"place": np.array(np.unravel_index(pick, frames[0].radiance.shape))}


class FrameSampler:
    """Reads a sample of single frames' bins, and sets them beside the calm gas."""

    def __init__(self, predictor: Predictor, cache: Cache, stack_frames: int) -> None:
        """Prepare for stacks that usually have so many frames. One that a window cuts short gets fewer bins."""
        self._predictor, self._cache, self._reader = predictor, cache, Reader()
        self._stack_frames, self._block_light = stack_frames, memoised(self._shared_light)
        self._stack_bins = min(_WINDOW_BINS // len(predictor.views), _STACK_BINS)

    def _shared_light(self, file: BinnedFile, block: int, bins: int) -> np.ndarray:
        """Return (frame, bin): the anchor's light in a block of frames, for g = 1/s, however a window cuts it."""
        nearby = self._predictor.nearby
        assert nearby is not None

        def compute() -> Arrays:
            frames = self._reader.block(file, block)
            view, measured = _sampled(frames, bins, 0, np.ones(len(frames)))
            light = np.full(measured["radiance"].shape, np.nan)
            light.flat[view.index] = nearby.anchor.scene.gas.along(view)
            return {"light": light}

        return self._cache.get(compute, "frame light", nearby.anchor, file, block, bins)["light"]

    def _respond(self, scene: Scene, entries: Sequence[Entry], like: View, bins: int) -> Arrays:
        """Return a sample's arrays for an even choice of the bins, and the place of each."""
        g_factor, times = map(np.array, zip(*((entry.g_factor, entry.info.time) for entry in entries), strict=True))
        view, measured = _sampled(list(map(self._reader, entries)), bins, like.camera, g_factor)
        shape = measured["radiance"].shape
        lag_days = (times[view.index // shape[1]] - like.time) / DAY
        view = replace(view, detector=like.detector, time=like.time, lag_days=lag_days)
        if self._predictor.nearby:
            places = ((entry.file, *divmod(entry.index, BLOCK_FRAMES)) for entry in entries)
            per_g = np.array([self._block_light(file, block, bins)[place] for file, block, place in places])
            light = view.g_factor * per_g.flat[view.index]
        else:
            light = scene.gas.along(view)
        return measured | _responses(scene, view, light, view.index, shape)

    def __call__(self, entries: Sequence[Entry], number: int, stack: Stacked) -> Sample:
        """Return a sample of frames that are all in, or else all left out and nearest to, the stack that is the fit's
        view `number`.

        Near an anchor, the frames' radiance is the anchor's, which windows share, moved as the stack's is.
        """
        predictor, like, nearby = self._predictor, self._predictor.views[number], self._predictor.nearby
        bins = max(self._stack_bins // max(len(entries), self._stack_frames), _FRAME_BINS)
        if nearby:
            compute = partial(self._respond, nearby.anchor.scene, entries, like, bins)
            inputs = nearby.anchor, identity(entries), like.detector, like.time, bins
            found = dict(self._cache.get(compute, "frames", inputs, keep=stack.lasting))
        else:
            found = self._respond(predictor.calm, entries, like, bins)
        in_stack = np.full(stack.radiance.shape, -1)
        in_stack.flat[like.index] = np.arange(len(like))
        rays = in_stack[*(found.pop("place").T // stack.merge).T]
        found, rays = {name: values[:, rays >= 0] for name, values in found.items()}, rays[rays >= 0]
        if nearby:
            move = nearby.moves[number]
            found |= {"calm": move.carried(rays, found["calm"]), "light": found["light"] * move.ratio[rays]}
        suspect = bool(entries[0].left_out or predictor.left_out[number])
        times = np.array([entry.info.time for entry in entries])
        return _sample(predictor, number, rays, times, suspect, found)
