"""Which of a series' steps answer for a time, and with what weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Timeline:
    """Says which products answer for a time, and with what weights."""

    times: np.ndarray
    bounds: np.ndarray  # (step, 2): the span that each stands for
    eras: np.ndarray  # steps of one era have the same settings

    def weights(self, time: np.ndarray, within: bool = False) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield steps, each with the indices of the times that it serves and its weight for them.

        The weights pass linearly from one step to the next. `within` makes them do so where the two spans overlap.
        """
        late = np.searchsorted(self.times, time).clip(max=len(self.times) - 1)
        early = (late - 1).clip(min=0)
        first, last, ends, begins = self.times[early], self.times[late], self.bounds[early, 1], self.bounds[late, 0]
        narrowed = within & (ends > begins)
        first, last = (
            np.where(narrowed, np.maximum(first, begins), first),
            np.where(narrowed, np.minimum(last, ends), last),
        )
        share = ((time - first).astype(float) / np.maximum((last - first).astype(float), 1)).clip(0, 1)
        in_early, in_late = ((time >= self.bounds[k, 0]) & (time <= self.bounds[k, 1]) for k in (early, late))
        share = np.where(ends >= begins, share, in_late)  # a gap in the series is not bridged
        nearer = np.where(in_early & in_late, share > 0.5, in_late)
        share = np.where(self.eras[early] == self.eras[late], share, nearer)
        for step in np.unique([early, late]):
            weight = (in_early | in_late) * ((early == step) * (1 - share) + (late == step) * share)
            if weight.any():
                yield int(step), np.flatnonzero(weight), weight[weight > 0]
