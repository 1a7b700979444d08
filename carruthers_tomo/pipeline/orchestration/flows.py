"""The Prefect flow and its task.

Annotations here are not postponed: Prefect needs the real `Job` class to rebuild a scheduled run's parameters.
"""

import base64
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
from prefect import flow, get_run_logger, task
from prefect.artifacts import create_image_artifact, create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.futures import as_completed
from prefect.runtime import flow_run
from prefect.states import Completed, Failed, State
from prefect_dask import DaskTaskRunner

from ...errors import BinnedFileError, TomoError
from ...products import open_product
from ...products.figures import Figures
from ...products.report import write_report
from ...products.series import Series
from ...system.cache import clear
from ...system.files import write_text
from ...system.progress import log, track
from ..items import SIDECARS, FileItem, WindowItem
from ..job import Job
from ..planning.planner import Planner, planner_of
from ..single import check_resources
from ..stages import cache_in, is_passing, perform, record_failure
from ..store.activity import note_progress
from ..store.replaced import trim
from .cluster import share_machine

_RETRY_DELAYS_S = [2.0, 10.0]


def _worth_retrying(task: Any, run: Any, state: Any) -> bool:
    return is_passing(state.data)


@task(
    retries=len(_RETRY_DELAYS_S),
    retry_delay_seconds=_RETRY_DELAYS_S,
    retry_condition_fn=_worth_retrying,
    cache_policy=NO_CACHE,
    persist_result=False,
)
def work(job: Job, item: FileItem | WindowItem) -> dict[str, Any] | None:
    """Do one item as a Prefect task."""
    share_machine(job.config.retrieval.device)
    return perform(job, item)


def _run_all(
    planner: Planner, items: Sequence[FileItem | WindowItem], verb: str, parallel: bool
) -> dict[str, BaseException]:
    """Do the runnable items, each whatever becomes of the others. Returns the errors, by their reasons."""
    job = planner.job
    tasks = [(work.with_options(name=verb, task_run_name=f"{verb} {i.label}"), i) for i in items if i.runnable]
    if parallel:
        futures = {}
        for place, (step, item) in enumerate(tasks):
            with dask.annotate(priority=-place):  # neighbours in time share what the workers hold
                futures[step.submit(job, item)] = item
        outcomes = ((futures[future], _outcome_of(future)) for future in as_completed(list(futures)))
    else:
        outcomes = ((item, step(job, item, return_state=True).result(raise_on_failure=False)) for step, item in tasks)
    failures = {}
    note_progress(job, verb, 0, len(tasks))
    for done, (item, outcome) in enumerate(track(outcomes, f"{verb.capitalize()} tasks", len(tasks)), 1):
        note_progress(job, verb, done, len(tasks))
        if isinstance(outcome, BaseException):
            failures[reason := record_failure(job, item, outcome)] = outcome
            get_run_logger().error("%s", reason)
            continue
        if outcome and isinstance(item, WindowItem):
            planner.index.learn(item.product, outcome)
        log.info("Finished: %s %s", verb, item.label)
    return failures


def _outcome_of(future: Any) -> Any:
    """Return a task's result, or the exception that ended it."""
    try:
        return future.result(raise_on_failure=False)
    except Exception as error:  # the cluster lost the task
        return error


def _bin_all(planner: Planner, parallel: bool) -> list[str]:
    """Bin the files that are due. A file that fails may bring an older version into the plan."""
    failures, tried = list[str](), set[Path]()
    while files := [file for file in planner.plan.files if file.runnable and file.name.path not in tried]:
        tried.update(file.name.path for file in files)
        failures += _run_all(planner, files, "bin", parallel)
        planner.replan()
    return failures


def _work_off(planner: Planner, parallel: bool) -> list[str]:
    """Do all that is due, once more if a binned file went missing meanwhile. Return the reasons of what failed."""
    for last in (False, True):
        failures = _bin_all(planner, parallel)
        planner.make_room()
        errors = _run_all(planner, planner.due_windows(), "retrieve", parallel)
        if last or not any(isinstance(error, BinnedFileError) for error in errors.values()):
            break
        planner.replan()
    planner.after_retrieving()
    return list(dict.fromkeys([*failures, *errors, *planner.plan.failures]))


def _verbatim(lines: Sequence[str]) -> str:
    """Return a block that Markdown shows as it is."""
    text = "\n".join(lines)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}text\n{text}\n{fence}"


def _publish(planner: Planner, failures: list[str]) -> None:
    """Write the report of the series, and give Prefect the run's summary."""
    products, report = planner.inventory.current, planner.job.home / "report.html"
    parts = [f"# {planner.plan.summary()}"]
    if failures:
        parts += ["What failed:", _verbatim(failures)]
    if waiting := Counter(window.reason for window in planner.plan.windows if window.reason.startswith("waits")):
        parts += ["Windows that wait:", _verbatim([f"{count} x {reason}" for reason, count in waiting.items()])]
    if products:
        parts += ["Latest product:", _verbatim([str(products[-1])])]
        figure, page = (products[-1].with_suffix(suffix) for suffix in SIDECARS)
        if figure.exists() and planner.has_retrieved:  # or each idle run would add it to the history again
            picture = base64.b64encode(figure.read_bytes()).decode()
            create_image_artifact(f"data:image/png;base64,{picture}", "latest-density", _verbatim([products[-1].name]))
        if not report.exists() and len(products) == 1 and page.exists():
            write_text(report, page.read_text("utf-8"))
        elif not report.exists():
            series = Series(map(planner.index.outline, products))
            write_report(Figures(open_product(series.shown_path), series), report)
    create_markdown_artifact("\n\n".join(parts), "run-summary")


def _run_name() -> str:
    return f"{flow_run.parameters['job'].campaign or 'update'} {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S}"


@flow(name="carruthers-tomo", flow_run_name=_run_name, persist_result=False)
def process(job: Job) -> State:
    """Bin the files that are new, and retrieve and export every window that is due."""
    parallel = isinstance(getattr(FlowRunContext.get(), "task_runner", None), DaskTaskRunner)
    try:
        check_resources(job.config, on_workers=parallel)
        with planner_of(job) as planner:
            failures, plan = _work_off(planner, parallel), planner.plan
            _publish(planner, failures)
            trim(job)
            cache_in.cache_clear()
            if job.campaign and not failures:
                clear(job.cache)
    except TomoError as error:
        return Failed(message=str(error))
    get_run_logger().info("%s", plan.summary())
    return Failed(message="\n".join(failures)) if failures else Completed(message=plan.summary())
