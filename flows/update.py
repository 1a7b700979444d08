"""Deployable entry points. Their parameters are plain text, so that they can be edited in the Prefect UI."""

from typing import Any

import carruthers_tomo.pipeline  # noqa: F401  (turns Prefect's usage reports off before it is imported)

# isort: split
from prefect import flow
from prefect.states import Failed

from carruthers_tomo.config import load_config
from carruthers_tomo.converters.paths import as_paths
from carruthers_tomo.errors import TomoError
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration.flows import process


@flow(name="carruthers-tomo-update", flow_run_name="update {out}")
def update(inputs: list[str], out: str, config: str | None = None) -> Any:
    """Bring the products in `out` up to date with the archive. The TOML file is read afresh on each run."""
    try:
        folder, *sources = (path.resolve() for path in as_paths([out, *inputs]))
        job = Job(inputs=tuple(sources), out=folder, config=load_config(config))
    except TomoError as error:
        return Failed(message=str(error))
    return process(job, return_state=True)
