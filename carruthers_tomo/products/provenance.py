"""What a product was made from, and its global attributes."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..config import Config, to_toml
from ..config.schema import AUXILIARY_KEYS
from ..files import file_digest
from ..observations import BinnedFile
from ..observations.kernels import list_kernels
from ..observations.spice import BUILT_IN_KERNELS
from ..physics.constants import NOMINAL_G_FACTOR
from ..retrieval import Retrieval
from ..retrieval.configured import medium_of
from ..times import compact, iso
from .bias import corrections

FORMAT_VERSION = 1
ATTRIBUTES = tomllib.loads(Path(__file__).with_name("attributes.toml").read_text())


@dataclass(frozen=True)
class Provenance:
    parents: list[dict[str, Any]] = field(default_factory=list)
    kernels: list[dict[str, Any]] = field(default_factory=list)
    auxiliary: list[dict[str, Any]] = field(default_factory=list)
    missing: list[dict[str, str]] = field(default_factory=list)  # name and reason
    work_key: str = ""

    @classmethod
    def of(
        cls, files: Sequence[BinnedFile], config: Config, missing: Sequence[dict[str, str]] = (), work_key: str = ""
    ) -> Provenance:
        own = list_kernels(config.spice.kernels) if config.spice.kernels else []
        tables = [path for section, key in AUXILIARY_KEYS if (path := getattr(getattr(config, section), key))]
        kernels = [identity(path) for path in (*BUILT_IN_KERNELS, *own)]
        return cls([file.parent for file in files], kernels, list(map(identity, tables)), list(missing), work_key)


def identity(path: Path) -> dict[str, Any]:
    stat = path.stat()
    return {"name": path.name, "bytes": stat.st_size, "sha256": _digest(path, stat.st_ctime_ns)}


@lru_cache(256)
def _digest(path: Path, changed: int) -> str:
    return file_digest(path)


def product_name(config: Config, time: np.datetime64) -> str:
    return f"{config.product.prefix}_{compact(time)}_v{config.product.version}.nc"


def global_attributes(
    name: str, result: Retrieval, config: Config, provenance: Provenance, bounds: np.ndarray
) -> dict[str, Any]:
    product, physics, fixed = config.product, config.physics, ATTRIBUTES["global"]
    now, software = iso(np.datetime64("now")), f"carruthers-tomo {__version__}"
    g_source = f"constant {physics.g_factor} /s" if physics.g_factor else f"nominal {NOMINAL_G_FACTOR} /s"
    storm = config.retrieval.mode == "storm"
    medium = result.medium or medium_of(config)
    differences = [frame.info.position_difference_km for frame in result.frames]
    people = product.model_dump(include={"creator_name", "creator_email", "creator_url", "institution", "license"})
    attributes = {
        **fixed,
        **people,
        **{key.replace("creator", "publisher"): value for key, value in people.items()},
        "id": name.replace(" ", "_"),
        "date_created": now,
        "history": f"{now} {software}",
        "product_version": product.version,
        "time_coverage_start": iso(bounds[0, 0]),
        "time_coverage_end": iso(bounds[-1, 1]),
        "time_coverage_duration": f"PT{(bounds[-1, 1] - bounds[0, 0]) // np.timedelta64(1, 's')}S",
        "time_coverage_resolution": f"PT{3600 if storm else round(config.windows.step_hours * 3600)}S",
        "Data_version": product.version,
        "Logical_source": product.prefix,
        "Logical_file_id": name,
        "Logical_source_description": fixed["title"],
        "TEXT": fixed["summary"],
        "Generated_by": software,
        "Generation_date": now[:10].replace("-", ""),
        "Parents": " ".join(parent["name"] for parent in provenance.parents) or "none",
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "retrieval_mode": config.retrieval.mode,
        "retrieval_method": config.retrieval.method,
        "transfer": medium.model,
        "corrections": corrections(medium.model, medium.albedo is not None),
        "g_factor_source": f"per frame, from {physics.solar_flux.name}" if physics.solar_flux else g_source,
        "position_source": "SPK" if config.spice.kernels else "L1C files",
        "solver_rounds": result.rounds,
        "solver_last_step_sigmas": result.last_step_sigmas,
        "configuration": to_toml(config),
        "input_files": json.dumps(provenance.parents),
        "spice_kernels": json.dumps(provenance.kernels),
        "auxiliary_files": json.dumps(provenance.auxiliary),
        "missing_inputs": json.dumps(provenance.missing),
        "work_key": provenance.work_key or "none",
    }
    if result.span:
        attributes |= {"window_start": iso(result.span[0]), "window_end": iso(result.span[1])}
    if np.isfinite(differences).any():
        attributes["max_position_difference_km"] = float(np.nanmax(differences))
    return attributes
