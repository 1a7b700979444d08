"""Chooses a window's frames from binned files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....converters.utc import TT_AHEAD_OF_UTC
from ....observations import BinnedFile, FrameInfo
from ....observations.detector import Detector

_SAME_OBSERVATION = np.timedelta64(1, "s")
DUPLICATE = "a copy of another frame"
DISCORDANT = "disagrees with the other frames"


@dataclass(eq=False)
class Entry:
    """One frame of a window, and what has been decided about it."""

    file: BinnedFile
    index: int
    left_out: str
    g_factor: float = np.nan
    detector: Detector | None = None

    @property
    def info(self) -> FrameInfo:
        return self.file.infos[self.index]


def select(
    files: Sequence[BinnedFile], include_flagged: bool, start: np.datetime64 | None, end: np.datetime64 | None
) -> list[Entry]:
    """Return the window's frames in time order. Of two copies, the later release wins, and then the later file."""
    entries = [
        Entry(file, k, info.fault or ("" if include_flagged else info.flags))
        for file in sorted(files, key=lambda file: file.parent["release"])
        for k, info in enumerate(file.infos)
        if (start is None or info.time >= start) and (end is None or info.time <= end)
    ]
    latest: dict[str, int] = {}
    order = sorted(range(len(entries)), key=lambda k: entries[k].info.time)
    for k in order:
        info, other = entries[k].info, latest.get(entries[k].info.camera)
        latest[info.camera] = k
        if other is not None and info.time - entries[other].info.time < _SAME_OBSERVATION:
            entries[min(k, other)].left_out, latest[info.camera] = DUPLICATE, max(k, other)
    # Release 2 labels as TT the clock reading that release 1 gives as UTC.
    for camera in latest:
        own = [entry for entry in entries if entry.info.camera == camera]
        newer = np.array([entry.info.time for entry in own if entry.file.parent["release"] > 1], "M8[ms]")
        for entry in (entry for entry in own if entry.file.parent["release"] == 1):
            if (abs(abs(entry.info.time - newer) - TT_AHEAD_OF_UTC) < _SAME_OBSERVATION).any():
                entry.left_out = DUPLICATE
    return [entries[k] for k in order]
