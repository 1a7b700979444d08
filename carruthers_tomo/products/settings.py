"""The settings that decide a product, in a form that can be compared."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import __version__
from ..config import Config
from ..config.schema import AUXILIARY_KEYS, KINETIC_KEYS
from .provenance import identity

Digests = Callable[[Path], str]


def _on_disk(path: Path) -> str:
    return str(identity(path)["sha256"])


def fits_instrument(config: Config) -> bool:
    return config.instrument.fit and config.retrieval.method != "paper"


def algorithm(software_version: str = __version__) -> str:
    """Return what names the algorithm: a release that changes results raises one of its version's first two numbers."""
    return ".".join(software_version.split(".")[:2])


def effective(config: Config, digests: Digests = _on_disk) -> dict[str, Any]:
    """Return by key all that affects one window, but for the g of its frames. Files count by content."""
    tables = config.model_dump(mode="json", exclude={"format_version", "spice", "pipeline", "windows"})
    values = {f"{section}.{key}": value for section, table in tables.items() for key, value in table.items()}
    for section, key in AUXILIARY_KEYS:
        if (path := getattr(getattr(config, section), key)) and key != "solar_flux":
            values[f"{section}.{key}"] = digests(path)
    values["physics.solar_flux"] = config.physics.solar_flux is not None
    if config.retrieval.mode == "storm":
        values["windows.step_hours"] = config.windows.step_hours

    idle = ["retrieval.device", "retrieval.exclude"]  # the second counts in the windows whose frames it leaves out
    if not config.physics.optical_depth:
        idle += ["physics.transfer", "physics.temperature", "physics.temperature_uncertainty"]
    if not config.physics.is_kinetic:
        idle += ["retrieval.inner", "physics.velocities", *(f"physics.{key}" for key in KINETIC_KEYS)]
    if not fits_instrument(config):
        idle += [f"instrument.{key}" for key in tables["instrument"]]
    return {"algorithm": algorithm()} | {key: value for key, value in values.items() if key not in idle}


def signature(config: Config, digests: Digests = _on_disk) -> dict[str, Any]:
    """Return by key what the products of one series share."""
    return effective(config, digests) | {"windows.length_days": config.windows.length_days}


def stored_signature(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the signature of a product. A key that its configuration lacks had no part in it."""
    made_by = {"algorithm": algorithm(attributes["software_version"])}
    try:
        stored = tomllib.loads(attributes["configuration"])
        config = Config.model_validate(stored)
    except ValueError:  # such as that of a later release
        return made_by | {"configuration": attributes["configuration"]}
    paths = [path for section, key in AUXILIARY_KEYS if (path := getattr(getattr(config, section), key))]
    listed = json.loads(attributes["auxiliary_files"])
    known = {path: table["sha256"] for path, table in zip(paths, listed, strict=False) if table["name"] == path.name}
    stated = {f"{section}.{key}" for section, table in stored.items() if isinstance(table, dict) for key in table}
    found = signature(config, lambda path: known.get(path, path.name))
    return {key: value if key in stated or not value else None for key, value in found.items()} | made_by


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Return the keys in which two signatures differ, of those that bear on the density or its error."""
    keys = (key for key in {**first, **second} if not key.startswith(("grid.", "product.")))
    return [key for key in keys if first.get(key) != second.get(key)]
