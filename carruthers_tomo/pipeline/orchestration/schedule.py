"""The runs of `serve`. Each takes the settings of the process that serves it, and stands for all that were missed.

Annotations here are not postponed, since Prefect reads them.
"""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prefect import flow
from prefect.client.orchestration import get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import StateType
from prefect.client.schemas.schedules import CronSchedule
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Failed, State
from prefect.types.entrypoint import EntrypointType

from ...errors import TomoError
from ...system.files import digest
from ..job import Job
from .flows import process


def _deployment_name(out: Path) -> str:
    return f"update-{digest(str(out))[:6]}"


def drop_missed(out: Path) -> None:
    """Delete the folder's scheduled runs whose time has passed. One run does all that is due."""
    deployment = filters.DeploymentFilter(name=filters.DeploymentFilterName(any_=[_deployment_name(out)]))
    missed = filters.FlowRunFilter(
        state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=[StateType.SCHEDULED])),
        expected_start_time=filters.FlowRunFilterExpectedStartTime.model_validate({"before_": datetime.now(UTC)}),
    )
    with get_client(sync_client=True) as client:
        while runs := client.read_flow_runs(deployment_filter=deployment, flow_run_filter=missed):
            for run in runs:
                with suppress(ObjectNotFound):
                    client.delete_flow_run(run.id)


def _run_name() -> str:
    return f"update {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S}"


@flow(name=process.name, flow_run_name=_run_name, persist_result=False)
def scheduled(out: Path) -> State:
    """Do what is due in a folder. A run is planned long before it starts, so it holds no settings of its own."""
    drop_missed(out)
    try:
        return process.fn(Job.served(out))
    except TomoError as error:
        return Failed(message=str(error))


def follow(job: Job, schedule: CronSchedule) -> None:
    """Run the flow on the schedule, one run at a time, until interrupted."""
    drop_missed(job.out)
    scheduled.serve(
        _deployment_name(job.out),
        schedules=[schedule],
        parameters={"out": str(job.out)},
        limit=1,
        print_starting_message=False,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
