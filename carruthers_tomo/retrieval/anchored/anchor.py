"""The state about which a window's stacks are linearised."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ...converters.utc import DAY
from ...system.cache import Arrays, Cache, content_key
from ..forward import ForwardModel, Scene
from ..inputs.views import View
from ..priors import Widths
from ..solve import Problem, Settings
from ..solve.stages import full_basis, sketch

_MOST_VIEWS = 70  # each takes about 13 MB
_BLOCK_DAYS = (2, 15)  # shorter windows have little to share, and in longer ones the view turns too far
_FEWEST_VIEWS = 2  # of each camera in the block
_RAYS = 6000  # in the anchor's fit


@dataclass(frozen=True, eq=False)
class Anchor:
    """A rough fit to one block of days: the linearisation point of every window whose middle lies there."""

    digest: str  # of all that it was computed from
    model: ForwardModel
    values: Arrays
    block: np.ndarray  # the start and end of its days

    @cached_property
    def scene(self) -> Scene:
        """With one view, whose own unknowns are zero."""
        return self.model.at(replace(self.model.zero(1), static=torch.from_numpy(self.values["static"])))

    def holds(self, view: View) -> bool:
        """Return whether a view is one of those that it was fitted to."""
        return bool(self.block[0] <= view.time < self.block[1])

    @property
    def widths(self) -> Widths:
        """Of the priors, as its fit left them."""
        return {prior: torch.tensor(self.values[f"prior{k}"]) for k, prior in enumerate(self.model.priors)}


def block_of(first: np.datetime64, last: np.datetime64) -> np.ndarray | None:
    """Return the start and end of the block that holds a window's middle.

    It is half as long, so the window holds it too.
    """
    touched = int((last.astype("M8[D]") - first.astype("M8[D]")) // DAY) + 1  # one more if it begins within a day
    days, epoch = touched // 2, np.datetime64(0, "ms")
    if not _BLOCK_DAYS[0] <= days <= _BLOCK_DAYS[1]:
        return None
    return epoch + ((first + (last - first) // 2 - epoch) // (days * DAY) + np.arange(2)) * (days * DAY)


def find_anchor(views: list[View], settings: Settings, cache: Cache) -> Anchor | None:
    """Return the views' anchor, or None where the views do not lend themselves to one."""
    ends = block_of(min(view.time for view in views), max(view.time for view in views))
    if ends is None or not _FEWEST_VIEWS < len(views) <= _MOST_VIEWS:
        return None
    inside = [view for view in views if ends[0] <= view.time < ends[1]]
    if any(sum(view.camera == camera for view in inside) < _FEWEST_VIEWS for camera in {v.camera for v in views}):
        return None
    block = [replace(view, number=k) for k, view in enumerate(inside)]
    span = ends + np.diff(ends) * [-1, 1]  # of all the windows that share it
    key = content_key(block, span, {**vars(settings), "device": settings.device.type})

    def build() -> Anchor:
        problem, models = Problem.of(block, settings, span=span), list[ForwardModel]()

        def fitted() -> Arrays:
            model, end = sketch(problem, _RAYS, span)
            models.append(model)
            law = np.array([model.gas.basis.exponent, model.gas.basis.scale])
            priors = {f"prior{k}": prior.widths(end.widths).numpy().copy() for k, prior in enumerate(model.priors)}
            return {"law": law, "static": end.state.static.numpy(), **priors}

        values = cache.get(fitted, "anchor", key)
        model = models[0] if models else problem.model(full_basis(settings.max_degree, *values["law"].tolist()))
        return Anchor(key, model, values, ends)

    anchor = cache.hold(build, "anchor", key)
    return anchor if all(term.covers(views) for term in anchor.model.instrument) else None
