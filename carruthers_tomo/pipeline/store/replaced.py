"""Where products go when a run replaces them: a folder for each such run, under `replaced/`."""

from __future__ import annotations

import re
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from ...converters.utc import compact
from ...errors import WriteError
from ...system.files import atomic
from ...system.progress import log
from ..items import SIDECARS
from ..job import Job

_OURS = re.compile(r"\d{8}T\d{6}")


def new_replaced_folder(job: Job) -> Path:
    """Return a folder named after the UTC time. It is made when something is put in it."""
    now = np.datetime64("now", "s")
    return next(path for k in count() if not (path := job.replaced / compact(now + np.timedelta64(k, "s"))).exists())


def _move_sidecars(product: Path, folder: Path) -> None:
    for path in (product.with_suffix(suffix) for suffix in SIDECARS):
        if path.exists():
            shutil.move(path, folder / path.name)


def keep(product: Path, folder: Path) -> None:
    """Copy a product to the folder before it is replaced.

    It also stays where it is until then, but its figure and report do not.
    """
    if not product.exists():
        return
    with atomic(folder / product.name) as partial:
        shutil.copyfile(product, partial)
        _move_sidecars(product, folder)


def retire(product: Path, folder: Path) -> None:
    """Move a product and its figures to the folder.

    The product goes last, so that a run which is cut short finds it again.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _move_sidecars(product, folder)
        shutil.move(product, folder / product.name)
    except OSError as error:
        raise WriteError(f"cannot move {product} to {folder}: {error.strerror}") from None


def trim(job: Job) -> None:
    """Delete the oldest folders that pass the bound. The newest stays, whatever its size."""
    total = 0
    with suppress(OSError):
        folders = sorted((path for path in job.replaced.iterdir() if _OURS.fullmatch(path.name)), reverse=True)
        for place, folder in enumerate(folders):
            total += sum(path.stat().st_size for path in folder.iterdir())
            if place and total > 1e9 * job.config.pipeline.keep_replaced_gb:
                log.info("Deleting %s, which is past pipeline.keep_replaced_gb", folder)
                shutil.rmtree(folder)
