"""The Prefect flow and its task.

Annotations here are not postponed: Prefect needs the real `Job` class to rebuild a scheduled run's parameters.
"""

import base64
import re
from collections.abc import Sequence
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

from ..cache import clear
from ..errors import TomoError
from ..files import write_text
from ..products import open_product
from ..products.figures import Figures
from ..products.report import write_report
from ..products.series import Series
from ..progress import log, track
from .agenda import Agenda, agenda_of
from .cluster import share_cores
from .job import Job
from .plan import FileItem, WindowItem
from .single import check_resources
from .stages import cache_in, is_passing, perform, record_failure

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
def work(job: Job, item: FileItem | WindowItem) -> None:
    share_cores()
    perform(job, item)


def _run_all(job: Job, items: Sequence[FileItem | WindowItem], verb: str, parallel: bool) -> list[str]:
    """Do the runnable items, each whatever becomes of the others. Returns the reasons of those that failed."""
    tasks = [(work.with_options(name=verb, task_run_name=f"{verb} {i.label}"), i) for i in items if i.runnable]
    if parallel:
        futures = {}
        for place, (step, item) in enumerate(tasks):
            with dask.annotate(priority=-place):  # neighbours in time share what the workers hold
                futures[step.submit(job, item)] = item
        outcomes = ((futures[future], _error_of(future)) for future in as_completed(list(futures)))
    else:
        outcomes = ((item, step(job, item, return_state=True).result(raise_on_failure=False)) for step, item in tasks)
    failures = []
    for item, error in track(outcomes, f"{verb.capitalize()} tasks", len(tasks)):
        if isinstance(error, BaseException):
            failures.append(record_failure(job, item, error))
            get_run_logger().error("%s", failures[-1])
        else:
            log.info("Finished: %s %s", verb, item.label)
    return failures


def _error_of(future: Any) -> Any:
    try:
        return future.result(raise_on_failure=False)
    except Exception as error:  # the cluster lost the task
        return error


def _literal(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[^\w ]|_", lambda match: f"&#{ord(match[0])};", text)


def _publish(agenda: Agenda, failures: list[str]) -> None:
    plan, report = agenda.plan, agenda.job.home / "report.html"
    done = [window.product for window in plan.windows if window.state == "done"]
    lines = [f"# {_literal(plan.summary())}", "", *(f"- {_literal(reason)}" for reason in failures)]
    if done:
        lines += ["", f"Latest product: {_literal(str(done[-1]))}"]
        picture = base64.b64encode(done[-1].with_suffix(".png").read_bytes()).decode()
        create_image_artifact(f"data:image/png;base64,{picture}", "latest-density", _literal(done[-1].name))
        if not report.exists() and len(done) == 1:
            write_text(report, done[0].with_suffix(".html").read_text("utf-8"))
        elif not report.exists():
            series = Series(map(agenda.index.outline, done))
            write_report(Figures(open_product(series.shown_path), series), report)
    create_markdown_artifact("\n".join(lines), "run-summary")


def _run_name() -> str:
    return f"{flow_run.parameters['job'].campaign or 'update'} {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S}"


@flow(name="carruthers-tomo", flow_run_name=_run_name, persist_result=False)
def process(job: Job) -> State:
    """Bin the files that are new, and retrieve and export every window that is due."""
    parallel = isinstance(getattr(FlowRunContext.get(), "task_runner", None), DaskTaskRunner)
    try:
        check_resources(job.config)
        with agenda_of(job) as agenda:
            failures = _run_all(job, agenda.plan.files, "bin", parallel)
            agenda.after_binning()
            if due := agenda.due_windows(parallel):
                (job.home / "report.html").unlink(missing_ok=True)
            failures += _run_all(job, due, "retrieve", parallel)
            agenda.after_retrieving()
            plan = agenda.plan
            failures = list(dict.fromkeys(failures + plan.failures))
            _publish(agenda, failures)
            cache_in.cache_clear()
            if job.campaign and not failures:
                clear(job.cache)
    except TomoError as error:
        return Failed(message=str(error))
    get_run_logger().info("%s", plan.summary())
    return Failed(message="\n".join(failures)) if failures else Completed(message=plan.summary())
