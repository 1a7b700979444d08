"""Brings the tables of a configuration of an earlier format up to the present one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def migrated(tables: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a configuration's tables in format 2. What they do not state gets the present default.

    Format 1 was printed with a temperature before there were velocities. That gas was at rest, and is now kinetic. So
    the default uncertainty of a gas at rest goes, and a temperature that no exobase could have does not stand for one.
    """
    if tables.get("format_version") != 1:
        return tables
    physics = tables.get("physics")
    if not isinstance(physics, Mapping) or "temperature" not in physics or "velocities" in physics:
        return {**tables, "format_version": 2}
    physics = dict(physics)
    is_full = str(physics.get("transfer", "full")).strip().lower() == "full"
    if physics.get("optical_depth", True) and is_full and not physics.get("albedo"):
        if physics.get("temperature_uncertainty") == 200:
            del physics["temperature_uncertainty"]
        if not (isinstance(physics["temperature"], int | float) and 400 <= physics["temperature"] <= 3000):
            physics.setdefault("exobase_temperature", 1000.0)
    return {**tables, "format_version": 2, "physics": physics}
