"""Gives the libraries a folder for their caches where the user has no home that can be written."""

from __future__ import annotations

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_FOLDERS = ("MPLCONFIGDIR", "PREFECT_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")


def _is_writable(folder: str | Path) -> bool:
    with suppress(OSError), tempfile.TemporaryFile(dir=folder):
        return True
    return False


def _private_folder() -> Path:
    """Return a folder for the caches.

    It lasts from run to run only if it is ours alone, since Numba runs the code that it finds there.
    """
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"carruthers-tomo-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    atexit.register(shutil.rmtree, name := tempfile.mkdtemp(prefix="carruthers-tomo-"), ignore_errors=True)
    return Path(name)


def choose_cache_folders() -> None:
    """Choose folders for the caches.

    What the user has set stays. Numba keeps to the package's own folder if it can write there.
    """
    if _is_writable(os.path.expanduser("~")):
        return
    with suppress(OSError):  # without a temporary folder either, each library says what it lacks
        home, compiled = _private_folder(), Path(__file__).with_name("__pycache__")
        for name in _FOLDERS if _is_writable(compiled) else (*_FOLDERS, "NUMBA_CACHE_DIR"):
            (folder := home / name.lower()).mkdir(exist_ok=True)
            os.environ.setdefault(name, str(folder))
        if numba := sys.modules.get("numba"):
            numba.config.reload_config()
