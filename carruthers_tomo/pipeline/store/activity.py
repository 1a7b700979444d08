"""How far the run in a folder is, for `status`."""

from __future__ import annotations

import os
import socket
from contextlib import suppress

import numpy as np
from filelock import FileLock, Timeout

from ...converters.utc import iso
from ...errors import TomoError
from ..job import Job, read_record, write_record


def note_progress(job: Job, verb: str, done: int, total: int) -> None:
    """Record how many of a step's tasks are done. The record goes with the last, and its loss stops no work."""
    with suppress(TomoError, OSError):
        if done == total:
            (job.state / "activity.json").unlink(missing_ok=True)
            return
        record = {"step": verb, "done": done, "total": total, "process": os.getpid(), "host": socket.gethostname()}
        write_record(job.state / "activity.json", record | {"updated": iso(np.datetime64("now"))})


def activity(job: Job) -> dict[str, object] | None:
    """Return that record while a run holds the folder, or else None. A run that was killed leaves a stale one."""
    with suppress(TomoError):
        if record := read_record(job.state / "activity.json"):
            try:
                with FileLock(job.state / "lock", timeout=0):
                    return None
            except (Timeout, OSError):  # one who may only read the folder cannot try the lock
                return record
    return None
