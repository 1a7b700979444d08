"""Progress: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

T = TypeVar("T")
log = logging.getLogger("carruthers_tomo")
console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
_bars: list[Progress] = []
_SECONDS_BETWEEN_LINES = 10


@contextmanager
def bars() -> Iterator[None]:
    """Show `track` as bars within this block, if the standard error is a terminal."""
    if not console.is_terminal:
        yield
        return
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, transient=True) as progress:
        _bars.append(progress)
        try:
            yield
        finally:
            _bars.pop()


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield the items, and show how many of the `total` are done."""
    if _bars:
        progress = _bars[-1]
        task = progress.add_task(description, total=total)
        try:
            for item in items:
                yield item
                progress.advance(task)
        finally:
            progress.remove_task(task)
        return
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", description, done, total)
            last = time.monotonic()
