"""What a run is asked to do, and where it keeps things."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, ValidationError

from ..config import Config
from ..converters.utc import parse_utc
from ..errors import ConfigError, InputError, WriteError
from ..system.files import PARTIAL, write_text
from ..system.locks import lacks_locks
from ..system.progress import log

STATE_VERSION = 1
_SERVED = "served.json"


def write_record(path: Path, record: dict[str, Any], indent: int | None = 1) -> None:
    """Write a state file, with its format's version."""
    write_text(path, json.dumps({"format_version": STATE_VERSION, **record}, indent=indent))


def read_record(path: Path) -> dict[str, Any] | None:
    """Return a state file's content, or None if there is no such file."""
    try:
        record = json.loads(path.read_bytes())
        version = record.pop("format_version")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not a readable state file ({error})") from None
    if version > STATE_VERSION:
        raise InputError(f"{path}: state format {version} needs a newer carruthers-tomo")
    return record


class Job(BaseModel):
    """Every window whose middle lies from `start` to `end`. A campaign shares only the binned files of `out`."""

    model_config = ConfigDict(frozen=True)

    inputs: tuple[Path, ...]
    out: Path
    config: Config = Config()
    start: str | None = None
    end: str | None = None
    campaign: str | None = None

    @property
    def limits(self) -> tuple[np.datetime64 | None, np.datetime64 | None]:
        return parse_utc(self.start) if self.start else None, parse_utc(self.end) if self.end else None

    @property
    def home(self) -> Path:
        return home_of(self.out, self.campaign)

    @property
    def products(self) -> Path:
        return self.home / "products"

    @property
    def binned(self) -> Path:
        return self.out / "binned"

    @property
    def state(self) -> Path:
        return self.home / "state"

    @property
    def cache(self) -> Path:
        return self.home / "cache"

    @property
    def replaced(self) -> Path:
        return self.home / "replaced"

    def covers(self, middle: np.datetime64) -> bool:
        """Return whether a window with this middle is in the job's range."""
        start, end = self.limits
        return bool((start is None or start <= middle) and (end is None or middle <= end))

    def failure_path(self, key: str) -> Path:
        return self.state / "failures" / f"{key}.json"

    def _record(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"out", "campaign"})

    def save(self) -> None:
        """Store the job, with a range that also holds the earlier ones, so that the stored job describes the whole
        folder.
        """
        record, before = self._record(), read_record(self.state / "job.json")
        for name, widest in (("start", min), ("end", max)) if before else ():
            limits: list[Any] = [record[name], (before or {}).get(name)]
            record[name] = widest(limits, key=lambda text: parse_utc(text).astype(int)) if all(limits) else None
        if before != record:
            write_record(self.state / "job.json", record)

    @classmethod
    def load(cls, out: Path, campaign: str | None = None) -> Job | None:
        """Return the job last run in a folder."""
        return cls._read(home_of(out, campaign) / "state" / "job.json", out, campaign)

    @classmethod
    def served(cls, out: Path) -> Job:
        """Return the job of the process that serves a folder."""
        if not (job := cls._read(path := out / "state" / _SERVED, out, None)):
            raise InputError(f"{path} is gone: start `serve` again")
        return job

    @classmethod
    def _read(cls, path: Path, out: Path, campaign: str | None) -> Job | None:
        """Return a stored job, or None if there is none."""
        record = read_record(path)
        if record is None:
            return None
        try:
            return cls(out=out, campaign=campaign, **record)
        except ValidationError as error:
            raise InputError(f"{path}: not a readable state file ({error.errors()[0]['msg']})") from None

    @contextmanager
    def _lock(self, name: str, on_busy: Callable[[], None]) -> Iterator[None]:
        """Hold a lock in the folder. The system frees a lock when its process dies."""
        path = self.state / name
        with ExitStack() as stack:
            try:
                self.state.mkdir(parents=True, exist_ok=True)
                if not path.exists():
                    path.touch()
                if lacks_locks(path):
                    log.warning("The disk of %s has no file locks: start only one run at a time there", self.home)
                else:
                    lock = FileLock(path)
                    try:
                        stack.enter_context(lock.acquire(timeout=0))
                    except Timeout:
                        on_busy()
                        stack.enter_context(lock.acquire())
            except OSError as error:
                raise WriteError(f"cannot write in {self.home}: {error.strerror}") from None
            yield

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder, which takes one run at a time in a folder."""
        with self._lock("lock", lambda: log.info("Waiting for another run in %s to end", self.home)):
            for leftover in (*self.products.glob(f".*{PARTIAL}"), *self.state.rglob(f".*{PARTIAL}")):
                leftover.unlink(missing_ok=True)
            yield

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Within the block, every scheduled run in the folder does this job."""

        def refuse() -> None:
            raise ConfigError(f"another `serve` is running for {self.home}: stop it first")

        with self._lock("serve.lock", refuse):
            with self.locked():
                self.save()
                write_record(self.state / _SERVED, self._record())
            yield


def home_of(out: Path, campaign: str | None) -> Path:
    """Return the folder of a campaign, or `out` itself without one."""
    if campaign is None:
        return out
    if not 0 < len(campaign) <= 64 or campaign[0] == "." or not all(c.isalnum() or c in "._-" for c in campaign):
        raise ConfigError(f"a campaign's name is up to 64 letters, digits, '.', '_' or '-', not {campaign!r}")
    return out / "campaigns" / campaign
