"""Options and output that the commands share."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..converters.paths import as_path
from ..errors import ConfigError

if TYPE_CHECKING:
    import numpy as np

    from ..config import Config

Inputs = Annotated[list[Path], Argument(metavar="INPUT...", help="L1C files, or folders that hold them at any depth.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write in.")]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE.toml", help="Settings; see the config command.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="section.key=value", help="One setting; repeatable.")]
Kernels = Annotated[Path | None, Option("--kernels", metavar="PATH", help="A meta-kernel, a folder or an SPK.")]
Start = Annotated[str | None, Option("--start", metavar="UTC", help="The first time, such as 2026-03-15T06:00.")]
End = Annotated[str | None, Option("--end", metavar="UTC", help="The last time, included. A date is its 00:00.")]


def configure(
    file: Path | None, settings: list[str] | None, kernels: Path | None = None, base: Config | None = None
) -> Config:
    """Return the configuration that a command's options give."""
    from ..config import load_config

    return load_config(file, [*(settings or []), *([f"spice.kernels={as_path(kernels)}"] if kernels else [])], base)


def time_range(start: str | None, end: str | None) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    """Return the times of `--start` and `--end`, which must be in order."""
    from ..converters.utc import parse_utc

    first = None if start is None else parse_utc(start, "--start")
    last = None if end is None else parse_utc(end, "--end")
    if first is not None and last is not None and last < first:
        raise ConfigError(f"--end {end} is before --start {start}")
    return first, last


class _Lines(logging.Handler):
    """Gives each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from ..system.progress import console

        message = record.getMessage()
        if record.levelno < logging.WARNING:
            console.print(message)
        elif message not in self._warned:
            self._warned.add(message)
            console.print(f"warning: {message}")


@contextmanager
def reporting(quiet_prefect: bool = True) -> Iterator[None]:
    """Show progress and log lines on the standard error. A quiet Prefect sends its own to its server only."""
    from ..system.progress import bars, log

    if quiet_prefect:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    handler = _Lines()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with bars(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            yield
    finally:
        log.removeHandler(handler)
