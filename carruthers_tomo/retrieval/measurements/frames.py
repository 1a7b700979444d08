"""Chooses a window's frames from binned files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...config.schema import Retrieval
from ...converters.utc import TT_AHEAD_OF_UTC, iso
from ...errors import InputError
from ...observations import BinnedFile, FrameInfo
from ...observations.detector import Detector

_SAME_OBSERVATION = np.timedelta64(1, "s")
DUPLICATE = "a copy of another frame"
EXCLUDED = "left out by retrieval.exclude"
DISCORDANT = "disagrees with the other frames"


@dataclass(eq=False)
class WindowFrame:
    """One frame of a window, and what has been decided about it."""

    file: BinnedFile
    index: int
    left_out: str  # why, or "" if it is in a stack
    g_factor: float = np.nan
    detector: Detector | None = None
    gain: float = 1.0  # from the steps of its camera's

    @property
    def info(self) -> FrameInfo:
        return self.file.infos[self.index]

    @property
    def lit(self) -> float:
        """The g that would give its light if its camera's gain had no steps."""
        return float(self.g_factor * self.gain)

    @property
    def was_read(self) -> bool:
        """Whether it is a measurement at all, and not flagged, faulty or a copy."""
        return self.left_out in ("", DISCORDANT)


@dataclass(frozen=True)
class Stack:
    """The frames that a view is the mean of."""

    frames: list[WindowFrame]
    merge: tuple[int, int]  # the rings and sectors of theirs that make one bin
    is_shared: bool  # other windows are likely to hold the same stack


def identity(frames: Sequence[WindowFrame]) -> Any:
    """Return what identifies these frames, for a key in the cache."""
    return [(frame.file, frame.index, frame.lit) for frame in frames]


def why_unusable(info: FrameInfo, settings: Retrieval) -> str:
    """Return why a frame is no measurement, or "" if it is one."""
    flags = "" if settings.include_flagged else info.flags
    return info.fault or flags or EXCLUDED * settings.excludes(info.camera, info.time)


def select_frames(
    files: Sequence[BinnedFile], settings: Retrieval, start: np.datetime64 | None, end: np.datetime64 | None
) -> list[WindowFrame]:
    """Return the window's frames in time order, or say why none of them can be used."""
    frames = [
        WindowFrame(file, k, why_unusable(info, settings))
        for file in sorted(files, key=lambda file: file.parent["release"])
        for k, info in enumerate(file.infos)
        if (start is None or info.time >= start) and (end is None or info.time <= end)
    ]
    _mark_copies(frames)
    if all(frame.left_out for frame in frames):
        window = f"from {'the start' if start is None else iso(start)} to {'the end' if end is None else iso(end)}"
        reasons = "; ".join(sorted({frame.left_out for frame in frames}))
        raise InputError(
            f"all {len(frames)} frames {window} are left out: {reasons}" if frames else f"no frames {window}"
        )
    return sorted(frames, key=lambda frame: frame.info.time)


def _mark_copies(frames: list[WindowFrame]) -> None:
    """Leave out the earlier in the list of two copies. So the later release wins, and then the later file."""
    latest: dict[str, int] = {}
    for k in sorted(range(len(frames)), key=lambda k: frames[k].info.time):
        info = frames[k].info
        other = latest.get(info.camera)
        latest[info.camera] = k
        if other is not None and info.time - frames[other].info.time < _SAME_OBSERVATION:
            frames[min(k, other)].left_out = DUPLICATE
            latest[info.camera] = max(k, other)
    # Release 2 labels as TT the clock reading that release 1 gives as UTC.
    for camera in latest:
        of_camera = [frame for frame in frames if frame.info.camera == camera]
        newer = np.array([frame.info.time for frame in of_camera if frame.file.parent["release"] > 1], "M8[ms]")
        for frame in (frame for frame in of_camera if frame.file.parent["release"] == 1):
            if (abs(abs(frame.info.time - newer) - TT_AHEAD_OF_UTC) < _SAME_OBSERVATION).any():
                frame.left_out = DUPLICATE
