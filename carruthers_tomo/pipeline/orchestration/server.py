"""A Prefect server on loopback, for when the user has none. It ends with the process that started it."""

from __future__ import annotations

import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from ...errors import TomoError
from ...system.progress import log

_START_SECONDS = 180
_DATABASE = "prefect.db"


@contextmanager
def unproxied(url: str | None) -> Iterator[None]:
    """Reach a server on this machine without a proxy, here and in child processes. A proxy's loopback is not ours."""
    before = {name: os.environ.get(name) for name in ("no_proxy", "NO_PROXY")}
    if not url or urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1"):
        os.environ.update(dict.fromkeys(before, "*"))  # with a list of hosts, httpx still fails on a SOCKS proxy
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _is_up(url: str) -> bool:
    with suppress(httpx.HTTPError):
        return httpx.get(f"{url}/health", timeout=5, trust_env=False).is_success
    return False


def _reads_history(url: str) -> bool:
    """Return whether the server can read its history. A server also starts on a database that lacks its tables."""
    with suppress(httpx.HTTPError):
        replies = (
            httpx.post(f"{url}/{kind}/filter", json={"limit": 1}, timeout=60, trust_env=False)
            for kind in ("flow_runs", "deployments")
        )
        return all(reply.is_success for reply in replies)
    return False


def _is_damaged(database: Path) -> bool:
    try:
        with closing(sqlite3.connect(database)) as history:
            return history.execute("pragma quick_check(1)").fetchone() != ("ok",)
    except sqlite3.OperationalError:  # such as a lock, which says nothing of the file
        return False
    except sqlite3.DatabaseError:
        return True


def _set_aside(database: Path, reason: str) -> None:
    """Move a database that cannot be used to a folder beside it, and say why."""
    folder = Path(
        tempfile.mkdtemp(prefix=time.strftime("set-aside-%Y%m%dT%H%M%S-", time.gmtime()), dir=database.parent)
    )
    for path in database.parent.glob(f"{_DATABASE}*"):  # with its journal
        path.rename(folder / path.name)
    log.warning(
        "The history database %s %s. Starting a new one; the old is in %s. No product depends on it",
        database,
        reason,
        folder,
    )


@contextmanager
def local_server(home: Path | None, port: int, meanwhile: Callable[[], object]) -> Iterator[str]:
    """Yield the API's address. With a `home` it keeps its history there, schedules runs and serves the UI.

    `meanwhile` is called while the server starts, which takes a while.
    """
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError as error:
            raise TomoError(
                f"cannot listen on port {port} ({error.strerror}): use --port, or set PREFECT_API_URL"
            ) from None
        port = probe.getsockname()[1]
    folder, url = home or Path(tempfile.mkdtemp(prefix="carruthers-tomo-prefect-")), f"http://127.0.0.1:{port}/api"
    folder.mkdir(parents=True, exist_ok=True)
    environment = os.environ | {
        "PREFECT_HOME": str(folder),
        "PREFECT_API_URL": url,
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder / _DATABASE}",
        "PREFECT_UI_STATIC_DIRECTORY": str(folder / "ui"),
        "PREFECT_UI_ENABLED": str(home is not None),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "10",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "true",  # deletes runs after 90 days, with their logs and figures
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    }
    command = [sys.executable, "-P", "-m", __name__, str(port), "keep" if home else "discard"]
    database, output = folder / _DATABASE, folder / "server.log"
    if database.exists() and _is_damaged(database):
        _set_aside(database, "is damaged")
    while True:
        has_history = database.exists()
        with (
            output.open("w") as lines,
            subprocess.Popen(
                command, env=environment, stdin=subprocess.PIPE, stdout=lines, stderr=lines, start_new_session=True
            ) as server,
        ):
            meanwhile()
            meanwhile, deadline = tuple, time.monotonic() + _START_SECONDS
            while not (up := _is_up(url)) and server.poll() is None and time.monotonic() < deadline:
                time.sleep(0.2)
            if up and (not has_history or _reads_history(url)):
                yield url
                return
        if not has_history:
            last = output.read_text().strip().rpartition("\n")[2]
            raise TomoError(f"the local Prefect server did not start ({last}); see {output}")
        _set_aside(database, "is from another version of Prefect, or damaged")


def _serve(port: int, keep: bool) -> None:
    """Run the server until the parent process ends."""

    def end_with_parent() -> None:
        os.read(0, 1)  # returns when the parent closes the pipe, or is killed
        if not keep:
            shutil.rmtree(os.environ["PREFECT_HOME"], ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import uvicorn
    from prefect.server.api.server import create_app

    # Its background services keep a history, which is of no use in a server that is thrown away.
    uvicorn.run(
        create_app(ephemeral=not keep, webserver_only=not keep), host="127.0.0.1", port=port, log_level="warning"
    )


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2] == "keep")
