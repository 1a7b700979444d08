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
from ..config.schema import AUXILIARY_KEYS, changed
from ..converters.utc import compact, iso
from ..observations import BinnedFile
from ..observations.kernels import list_kernels
from ..observations.spice import BUILT_IN_KERNELS
from ..physics.constants import NOMINAL_G_FACTOR
from ..retrieval import Retrieval
from ..retrieval.results.quality import large_faults_sentence
from ..system.files import file_digest
from . import istp
from .bias import corrections
from .storms import SUN_OR_GAS

FORMAT_VERSION = 2
ATTRIBUTES = tomllib.loads(Path(__file__).with_name("attributes.toml").read_text())


@dataclass(frozen=True)
class Provenance:
    """The files that a product was made from, and those that it lacks."""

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
        kernels = [identity(path) for path in (*BUILT_IN_KERNELS, *own)]
        return cls([file.parent for file in files], kernels, tables_of(config), list(missing), work_key)


def tables_of(config: Config) -> list[dict[str, Any]]:
    """Return the name, size and digest of each table that a configuration names."""
    paths = (getattr(getattr(config, section), key) for section, key in AUXILIARY_KEYS)
    return [identity(path) for path in paths if path and path.is_file()]


def recorded_config(result: Retrieval, given: Config | None) -> Config:
    """Return the configuration to record: the given one, but with the settings that the retrieval really had."""
    if given is None:
        return result.config
    used = {section: getattr(result.config, section) for section in ("physics", "instrument", "retrieval")}
    return changed(given.model_copy(update=used), "physics", scale_uncertainty=given.physics.scale_uncertainty)


def _origin(parents: list[dict[str, Any]]) -> dict[str, str]:
    """Return what the attributes must say if the images were not all the mission's."""
    if not parents:
        source = "Tomographic retrieval from radiances that the caller gave"
        return {"source": source, "acknowledgement": "The source of the radiances is not known to the software."}
    if not (count := sum(bool(parent.get("simulated")) for parent in parents)):
        return {}
    title = f"SIMULATED: {ATTRIBUTES['global']['title']}"
    note = f"{count} of the {len(parents)} L1C files are simulated, so this is not a measurement."
    source = f"Tomographic retrieval from simulated L1C images. {note}"
    return {"title": title, "source": source, "simulated": note, "acknowledgement": note}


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
    """Return a product's global attributes."""
    product, physics, fixed = config.product, config.physics, ATTRIBUTES["global"] | _origin(provenance.parents)
    now, software = iso(np.datetime64("now")), f"carruthers-tomo {__version__}"
    g_source = f"constant {physics.g_factor} /s" if physics.g_factor else f"nominal {NOMINAL_G_FACTOR} /s"
    g_source = "given with the rays" if result.measurements.g_was_given else g_source
    storm = config.retrieval.mode == "storm"
    medium = result.medium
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
        **istp.dates(bounds),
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
        "detector_roll": result.roll,
        "device": result.device,
        "transfer": medium.model,
        "velocities": "kinetic" if medium.is_kinetic else "isothermal",
        "corrections": corrections(medium.model, medium.albedo is not None, medium.is_kinetic),
        "g_factor_source": f"per frame, from {physics.solar_flux.name}" if physics.solar_flux else g_source,
        "position_source": "SPK" if np.isfinite(differences).any() else "L1C files" if differences else "the rays",
        "solver_linearisations": result.history[-1].linearisations if result.history else 1,
        "solver_rounds": result.rounds,
        "solver_last_step_sigmas": result.last_step_sigmas,
        "configuration": to_toml(config),
        "input_files": json.dumps(provenance.parents),
        "spice_kernels": json.dumps(provenance.kernels),
        "auxiliary_files": json.dumps(provenance.auxiliary),
        "missing_inputs": json.dumps(provenance.missing),
        "work_key": provenance.work_key or "none",
    }
    if result.change and not (result.sun_was_known or physics.solar_flux):
        attributes["sun_or_gas"] = SUN_OR_GAS
    if result.poor_fit:
        attributes["poor_fit"] = f"The fit is poor because {', and '.join(result.poor_fit)}."
    if result.large_faults:
        attributes["large_faults"] = large_faults_sentence(result.large_faults)
    if result.limb_dropped:
        attributes["inner_rays_dropped"] = f"The limb's rays were dropped: {result.limb_dropped}."
    if result.span:
        attributes |= {"window_start": iso(result.span[0]), "window_end": iso(result.span[1])}
    if np.isfinite(differences).any():
        attributes["max_position_difference_km"] = float(np.nanmax(differences))
    return attributes
