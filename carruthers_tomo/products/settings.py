"""The settings that decide a product, in a form that can be compared."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..config import Config
from ..config.schema import AUXILIARY_KEYS, EARLIER_SETTINGS, KINETIC_KEYS
from .provenance import identity

Digests = Callable[[Path], str]


def _on_disk(path: Path) -> str:
    return str(identity(path)["sha256"])


def fits_instrument(config: Config) -> bool:
    return config.instrument.fit and config.retrieval.method != "paper"


def effective(config: Config, digests: Digests = _on_disk) -> tuple[dict[str, Any], str | None, float | None]:
    """Return all that affects one window, but for the g of its frames. Files count by content, wherever they lie."""
    # Keys are left out while they mean what their absence meant, so that products from before them stay done.
    thin, unstated = not config.physics.optical_depth, EARLIER_SETTINGS["physics"]
    physics = {"solar_flux", "albedo", *(k for k, v in unstated.items() if thin or getattr(config.physics, k) == v)}
    if not config.physics.is_kinetic:
        physics |= {"velocities", *KINETIC_KEYS}
    if config.physics.scale_uncertainty == Config().physics.scale_uncertainty:
        physics.add("scale_uncertainty")
    retrieval = {"device"} if config.fits_inner else {"device", "inner"}
    exclude: Any = {"spice": True, "pipeline": True, "retrieval": retrieval, "physics": physics}
    values = config.model_dump(mode="json", exclude=exclude | {"windows": True, "instrument": True})
    if fits_instrument(config):
        values["instrument"] = [psf and digests(psf) for psf in config.instrument.psf_files.values()]
        if config.instrument.roll != "raster":
            values["instrument"] += [config.instrument.roll, config.instrument.rows_deg]
    hours = config.windows.step_hours if config.retrieval.mode == "storm" else None
    return values, digests(config.physics.albedo) if config.physics.albedo else None, hours


def signature(config: Config, digests: Digests = _on_disk) -> dict[str, Any]:
    """Return by key what the products of one series share."""
    values, albedo, hours = effective(config, digests)
    flat = {
        f"{name}.{k}": v for name, section in values.items() if isinstance(section, dict) for k, v in section.items()
    }
    return flat | {
        "instrument": values.get("instrument"),
        "physics.albedo": albedo,
        "physics.solar_flux": config.physics.solar_flux is not None,
        "windows.length_days": config.windows.length_days,
        "windows.step_hours": hours,
    }


def stored_signature(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the signature of the configuration that a product records."""
    try:
        stored = tomllib.loads(attributes["configuration"])
        config = Config.model_validate(stored | {k: v | stored.get(k, {}) for k, v in EARLIER_SETTINGS.items()})
    except ValueError:  # such as that of a later release
        return {"configuration": attributes["configuration"]}
    paths = [path for section, key in AUXILIARY_KEYS if (path := getattr(getattr(config, section), key))]
    listed = json.loads(attributes["auxiliary_files"])
    known = {path: table["sha256"] for path, table in zip(paths, listed, strict=False) if table["name"] == path.name}
    return signature(config, lambda path: known.get(path, path.name))


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Return the keys in which two signatures differ, of those that bear on the density or its error."""
    keys = (key for key in {**first, **second} if not key.startswith(("grid.", "product.")))
    return [key for key in keys if first.get(key) != second.get(key)]
