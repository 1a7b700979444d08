"""Starts the flow, once or on a schedule, with whatever server and cluster it needs."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from ...config import Config
from ...errors import ConfigError, TomoError
from ...observations import find_l1c
from ...system.machine import free_bytes, usable_cores
from ...system.progress import log
from ..job import Job
from ..planning.plan import Plan
from ..planning.planner import planner_of
from ..single import check_resources
from .server import local_server, unproxied

_WINDOWS_FOR_A_WORKER = 8  # fewer do not repay its start
_QUIET_BYTES, _STORM_BYTES, _STORM_DAYS = 2.5e9, 4e9, 14  # what a worker needs; in storm mode, for so many days


@contextmanager
def prefect_api(home: Path | None = None, port: int = 0, meanwhile: Callable[[], object] = tuple) -> Iterator[str]:
    """Point Prefect at the user's server, or else at a local one."""
    os.environ.setdefault("PREFECT_LOGGING_EXTRA_LOGGERS", log.name)
    os.environ.setdefault("PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW", "ignore")
    from prefect.client.orchestration import get_client
    from prefect.settings import PREFECT_API_URL, temporary_settings

    with ExitStack() as stack:
        stack.enter_context(unproxied(PREFECT_API_URL.value()))
        if url := PREFECT_API_URL.value():
            meanwhile()
        else:
            log.info("Starting a local Prefect server")
            url = stack.enter_context(local_server(home, port, meanwhile))
            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
            stack.callback(_drain)
        with get_client(sync_client=True) as client:
            if error := client.api_healthcheck():
                raise TomoError(f"no Prefect server answers at {url} (PREFECT_API_URL): {error}")
        yield url


def _drain() -> None:
    """Send what is queued while the server is still there."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all(timeout=10)
    APILogWorker.drain_all(timeout=10)


def default_workers(config: Config | None = None) -> int:
    """Return a worker for each core that this process may use, while each has the memory for a window."""
    needed = _QUIET_BYTES
    if config and config.retrieval.mode == "storm":
        needed = _STORM_BYTES * max(config.windows.length_days / _STORM_DAYS, 1)
    return max(min(usable_cores(), int(free_bytes() / needed)), 1)


def _start_flow(job: Job, workers: int, address: str | None) -> str:
    """Run the flow, and return why it failed, if it did."""
    with ExitStack() as cluster:

        def prepare() -> None:
            nonlocal address
            from .cluster import scheduler

            if address or workers > 1:
                address = cluster.enter_context(scheduler(address, workers, job.config.retrieval.device))
            import_module(".flows", __package__)

        with prefect_api(meanwhile=prepare), cluster:  # the workers stop while the server is still there
            from prefect_dask import DaskTaskRunner

            from .flows import process

            if address:
                process = process.with_options(task_runner=DaskTaskRunner(address=address))
            state = process(job, return_state=True)
    return "" if state.is_completed() else state.message or state.name or "the flow did not end"


def run(
    job: Job, workers: int | None = 1, address: str | None = None, retry_failed: bool = False, accept_loss: bool = False
) -> Plan:
    """Do what is due, on `workers` local processes or on the Dask cluster at `address`. None lets the work decide.

    Raises `TomoError`, once all else is done, if anything failed.
    """
    find_l1c(job.inputs)
    check_resources(job.config, on_workers=bool(address))
    with planner_of(job, retry_failed, accept_loss) as planner:
        states = [window.state for window in planner.plan.windows]
        failure = "\n".join(planner.plan.failures)
        if planner.plan.has_work or ("done" in states and not (job.home / "report.html").exists()):
            worth = (states.count("due") + states.count("stale")) // _WINDOWS_FOR_A_WORKER
            failure = _start_flow(job, workers or min(default_workers(job.config), worth), address)
        else:
            planner.make_room()
    if failure:
        raise TomoError(f"{failure}\n{planner.plan.summary()}")
    return planner.plan


def serve(job: Job, cron: str, port: int = 4200) -> None:
    """Run the flow now and then on a UTC cron schedule, one run at a time, until interrupted."""
    from prefect.client.schemas.schedules import CronSchedule

    try:
        schedule = CronSchedule(cron=cron, timezone="UTC")
    except ValueError:
        raise ConfigError(f"--cron takes five fields such as '0 */6 * * *', not {cron!r}") from None
    find_l1c(job.inputs, allow_none=True)
    check_resources(job.config)
    with job.serving(), prefect_api(job.state / "prefect", port) as url:
        from .flows import process
        from .schedule import follow

        log.info("Serving on the schedule '%s' (UTC). Prefect UI: %s", cron, url.removesuffix("/api"))
        process(job, return_state=True)  # what is due already. If it fails, the schedule will try again
        follow(job, schedule)
