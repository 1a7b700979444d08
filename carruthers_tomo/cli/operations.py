"""Commands for an archive: runs, schedules, campaigns and their status."""

from __future__ import annotations

import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..converters.paths import as_path
from ..errors import ConfigError
from .common import ConfigFile, End, Folder, Inputs, Kernels, Settings, Start, configure, reporting, time_range

if TYPE_CHECKING:
    from ..config import Config
    from ..pipeline.job import Job
    from ..pipeline.planning.plan import Plan
    from ..pipeline.store.index import Findings

Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="An existing Dask cluster.")]
Retry = Annotated[bool, Option("--retry-failed", help="Try again what failed, although its inputs are unchanged.")]
Accept = Annotated[bool, Option("--accept-loss", help="Go on without the files that have gone from the inputs.")]


def _resolved(path: Path) -> Path:
    return as_path(path).resolve()


_STORMS_SHOWN, _MOST_SHOWN = 5, 10


def _absolute(paths: list[Path] | None) -> tuple[Path, ...]:
    """Return the path made absolute. Wildcards and links stay, so that each run finds what they then lead to."""
    return tuple(map(as_path, paths or ()))


def _job(inputs: list[Path], out: Path, config: Config, start: str | None, end: str | None) -> Job:
    """Return the job that a command's options describe."""
    time_range(start, end)
    from ..pipeline.job import Job

    return Job(inputs=_absolute(inputs), out=_resolved(out), config=config, start=start, end=end)


def _findings(job: Job, plan: Plan) -> dict[str, Findings]:
    """Return the flags and the health of each window that is done, by its name."""
    from ..pipeline.store.index import Index

    return Index(job).findings([window.product for window in plan.windows if window.state == "done"])


def _print_cameras(findings: dict[str, Findings]) -> None:
    """Print how the cameras have drifted, and the frames that fit worst."""
    from ..products.health import drifts, worst_frames

    health = [each.health for each in findings.values()]
    for line in drifts(health):
        print(line)
    worst = worst_frames(health)
    for time, camera, chi2, why in worst[:_MOST_SHOWN]:
        print(f"{camera}'s frame of {time} has a χ² of {chi2:.3g}, and is {'left out' if why else 'used'}.")
    if more := worst[_MOST_SHOWN:]:
        print(f"{len(more)} more frames fit badly: see the report.")


def _print_plan(job: Job, plan: Plan) -> None:
    """Print each item's state, each window's flags, and what the operator should know of files and cameras."""
    findings = _findings(job, plan)
    for item in plan.items:
        found = findings.get(item.label)
        notes = [item.reason, str(found.health) if found else ""]
        print(f"{item.state:8}{item.label}  {'; '.join(filter(None, notes))}".rstrip())
        for line in found.sentences if found else ():
            print(f"{'':10}{line}")
    _print_cameras(findings)
    if not plan.files:
        print(f"No L1C files for this range are in {', '.join(map(str, job.inputs))}. Is the archive mounted?")
    if plan.loss:
        print(plan.loss)
    if plan.outdated:
        print(f"{len(plan.outdated)} products of other settings would move to {job.replaced}")
    print(plan.summary())


def _print_outcome(job: Job, plan: Plan) -> None:
    """Print what a run has done, with its storms and what still waits."""
    from ..pipeline.store.index import Index
    from ..products.bias import corrections
    from ..retrieval.configured import medium_of

    print(plan.summary())
    if waiting := [window.reason for window in plan.windows if window.reason.startswith("waits")]:
        print(f"The first window that is not done {waiting[0]}")
    if plan.windows:
        medium = medium_of(job.config)
        print(corrections(medium.model, medium.albedo is not None, medium.is_kinetic))
        storms = Index(job).storms([window.product for window in plan.windows if window.state == "done"])
        if earlier := storms[:-_STORMS_SHOWN]:
            print(f"The report lists {len(earlier)} earlier storms.")
        for storm in storms[-_STORMS_SHOWN:]:
            print(storm)
        print(f"Products: {job.products}")
        _print_cameras(findings := _findings(job, plan))
        flagged = [f"Flagged: {name} ({', '.join(each.flags)})" for name, each in findings.items() if each.flags]
        if earlier_flagged := flagged[:-_MOST_SHOWN]:
            print(f"{len(earlier_flagged)} earlier windows are flagged too: see `status`.")
        for line in flagged[-_MOST_SHOWN:]:
            print(line)
    else:
        print(f"The data do not yet span a window of {job.config.windows.length_days:g} days in the range asked for.")


def run(
    inputs: Inputs,
    out: Folder,
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = None,
    end: End = None,
    kernels: Kernels = None,
    workers: Annotated[
        int | None, Option(min=1, max=256, help="Local worker processes; one a core if many windows are due.")
    ] = None,
    scheduler: Scheduler = None,
    retry_failed: Retry = False,
    accept_loss: Accept = False,
) -> None:
    """Run the Prefect flow once: bin new files, and retrieve every window that is due.

    --start and --end limit the middles of the windows.
    """
    job = _job(inputs, out, configure(config, settings, kernels), start, end)
    with reporting():
        from ..pipeline.orchestration.launch import run

        plan = run(job, workers, scheduler, retry_failed, accept_loss)
    _print_outcome(job, plan)


def serve(
    inputs: Inputs,
    out: Folder,
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = None,
    end: End = None,
    kernels: Kernels = None,
    cron: Annotated[str, Option(help="When to run, in UTC.")] = "0 */6 * * *",
    port: Annotated[int, Option(min=0, max=65535, help="Of the local server, without PREFECT_API_URL.")] = 4200,
) -> None:
    """Run the flow now and on a schedule, with the Prefect UI, until interrupted."""
    job = _job(inputs, out, configure(config, settings, kernels), start, end)
    from ..pipeline.orchestration.launch import serve

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with reporting(quiet_prefect=False):
        serve(job, cron, port)


def reprocess(
    out: Folder,
    name: Annotated[str, Option(help="The campaign. The same name resumes it.")],
    inputs: Annotated[list[Path] | None, Argument(metavar="[INPUT...]", help="L1C files or folders.")] = None,
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = None,
    end: End = None,
    kernels: Kernels = None,
    workers: Annotated[
        int | None, Option(min=1, max=256, help="Local worker processes; one a core by default.")
    ] = None,
    scheduler: Scheduler = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the work, and write nothing.")] = False,
    retry_failed: Retry = False,
    accept_loss: Accept = False,
) -> None:
    """Make a new product version under a frozen configuration, and compare it with the last.

    --start and --end limit the middles of the windows.
    """
    chosen = configure(config, settings, kernels) if config or settings or kernels else None
    time_range(start, end)
    with reporting():
        from ..observations import find_l1c
        from ..pipeline import campaign
        from ..pipeline.orchestration.launch import default_workers, run
        from ..pipeline.planning.plan import Plan
        from ..pipeline.single import check_resources

        job = campaign.define(_resolved(out), name, _absolute(inputs), chosen, start, end)
        find_l1c(job.inputs)
        check_resources(job.config, on_workers=bool(scheduler))
        if dry_run:
            _print_plan(job, Plan.of(job))
            print(f"Version {job.config.product.version} would go in {job.products}")
            return
        job = campaign.freeze(job)
        try:
            _print_outcome(job, run(job, workers or default_workers(job.config), scheduler, retry_failed, accept_loss))
        finally:
            print(campaign.compare(job))


def status(
    paths: Annotated[
        list[Path] | None, Argument(metavar="[DIR]", help="The folder of `run`; inputs with --out.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder of `run`.")] = None,
    name: Annotated[str | None, Option(help="A campaign in that folder.")] = None,
    config: ConfigFile = None,
    settings: Settings = None,
    start: Start = None,
    end: End = None,
    kernels: Kernels = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """List files and windows as done, due, stale or failed, with the reason, each window's flags, and what is running.

    It uses the last run's inputs and settings. Give others to see what they would redo.
    """
    time_range(start, end)
    if out is None:
        if not paths or len(paths) > 1:
            raise ConfigError("give the folder of a run, as DIR or as --out DIR")
        out, paths = paths[0], None
    from ..pipeline.job import Job
    from ..pipeline.planning.planner import Planner
    from ..pipeline.store.activity import activity

    job = Job.load(_resolved(out), name)
    if job is None and not paths:
        raise ConfigError(f"{out}: nothing has been run here{f' under the name {name!r}' if name else ''}")
    job = job or Job(inputs=(), out=_resolved(out), campaign=name)
    chosen = configure(config, settings, kernels, None if config else job.config)
    given = {"inputs": _absolute(paths), "config": chosen, "start": start, "end": end}
    job = job.model_copy(update={key: value for key, value in given.items() if value})
    plan = (planner := Planner(job)).plan
    for damage in planner.inventory.damaged:
        print(f"warning: {damage}", file=sys.stderr)
    running = activity(job)
    if as_json:
        record, findings = plan.as_json(), _findings(job, plan)
        for window in record["windows"]:
            if found := findings.get(window["name"]):
                window |= {"flags": found.flags, "remarks": found.sentences, "worst_frames": found.health.frames}
        print(json.dumps({**record, "running": running}, indent=1))
        return
    _print_plan(job, plan)
    if running:
        print(
            "Running on {host}, as process {process}: {done} of {total} {step} tasks were done at {updated}.".format(
                **running
            )
        )
