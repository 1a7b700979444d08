"""Reads a configuration from TOML and `section.key=value` settings, and writes one with comments."""

from __future__ import annotations

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from ..converters.paths import as_path, one_match
from ..converters.text import read_text
from ..errors import ConfigError
from .migration import migrated
from .schema import Config

_SECTIONS = {name: type(value) for name, value in Config() if isinstance(value, BaseModel)}
_FIELDS = {f"{name}.{key}": field for name, kind in _SECTIONS.items() for key, field in kind.model_fields.items()}
_PATHS = {key for key, field in _FIELDS.items() if field.annotation == Path | None}
_TEXTS = _PATHS | {key for key, field in _FIELDS.items() if field.annotation is str}
# The transfer's default follows the albedo, and that of the temperature's uncertainty the kind of gas.
_LINKED = {"transfer", "temperature_uncertainty"}
_HINTS = (
    (r"=\s*\"[^\"]*\\", "write a Windows path in single quotes, or with forward slashes"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"[“”‘’]", "use straight quotes"),
    (r"=\s*[A-Za-z./]", "put text in quotes"),
)


def load_config(path: str | Path | None = None, settings: Iterable[str] = (), base: Config | None = None) -> Config:
    """Return the defaults or `base`, overridden by the file, overridden by `section.key=value` settings.

    Relative paths resolve against the file's folder, or against the working directory in a setting. An empty value
    unsets an optional key.
    """
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}

    def put(key: str, value: Any, origin: str, folder: Path) -> None:
        if value == "" and key in _FIELDS and _FIELDS[key].default is None:
            value = None
        if key in _PATHS and isinstance(value, str):
            value = as_path(folder / os.path.expanduser(value.replace("\\", "/")))
        if isinstance(value, bool) and key in _FIELDS and _FIELDS[key].annotation is not bool:
            raise ConfigError(f"{origin}: {key} cannot be true or false")
        if key == "product.version" and isinstance(value, float):
            raise ConfigError(f"{origin}: put product.version in quotes, since 1.1 and 1.10 are the same number")
        values[key], origins[key] = value, origin

    if path is not None:
        file = one_match(path, ConfigError)
        for name, value in _flatten(migrated(_parse_file(file))):
            key = _known(name, str(path))
            if key in values:
                raise ConfigError(f"{path}: {key} is given twice")
            put(key, value, str(path), file.parent)
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ConfigError(f"--set takes section.key=value, not {setting!r}")
        key = _known(name, "--set")
        put(key, _parse_value(text.strip(), key in _TEXTS), "--set", Path.cwd())

    nested: dict[str, Any] = base.model_dump() if base else {}
    for name in _LINKED - base.physics.model_fields_set if base else ():
        del nested["physics"][name]
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    # An albedo table overrides the transfer of an earlier source, such as a saved copy of the defaults.
    table_from = values.get("physics.albedo") and origins["physics.albedo"]
    overridden = table_from and origins.get("physics.transfer") not in ("--set", table_from)
    if overridden or values.get("physics.transfer") == "":
        nested["physics"].pop("transfer", None)
    try:
        return Config.model_validate(nested)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"][:2]))
        problem = first["msg"].removeprefix("Value error, ").removeprefix("Input ").removeprefix("String ")
        if key == "format_version" and isinstance(values[key], int):
            raise ConfigError(f"{origins[key]}: format_version {values[key]!r} needs a newer carruthers-tomo") from None
        if key in values:
            raise ConfigError(f"{origins[key]}: {key} {problem} (it is {values[key]!r})") from None
        raise ConfigError(f"{path}: {problem}" if path else problem) from None


def _parse_file(path: Path) -> dict[str, Any]:
    """Return a file's tables. A syntax error is raised with a hint at the usual slips."""
    text = re.sub(r"(?im)^([^#\"'\n]*=\s*)(true|false)\b", lambda m: m[1] + m[2].lower(), read_text(path, ConfigError))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.strip().rpartition("\n")[2]
        hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
        raise ConfigError(f"{path}: not valid TOML: {error}: {line.strip()[:80]!r}{hint}") from None


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    """Return a file's settings by their dotted keys."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _known(name: str, origin: str) -> str:
    """Return a key as the schema spells it, or refuse it and suggest the nearest."""
    key = name.strip().lower().replace("-", "_")
    if key in _FIELDS or key == "format_version":
        return key
    last = key.rpartition(".")[2]

    def likeness(known: str) -> float:
        pairs = (key, known), (last, known.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    raise ConfigError(f"{origin}: unknown key {name.strip()!r}; did you mean {max(_FIELDS, key=likeness)!r}?")


def _parse_value(text: str, is_text: bool) -> Any:
    """Return the value of a `--set`: TOML where it is that, and otherwise the text as it stands."""
    if is_text and not text.startswith(("'", '"')):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def to_toml(config: Config) -> str:
    """Return every key, with its meaning. Loading the text gives the same configuration."""
    values = config.model_dump(mode="json")
    lines = [f"format_version = {config.format_version}"]
    for section, kind in _SECTIONS.items():
        lines += ["", f"[{section}]"]
        for key, field in kind.model_fields.items():
            value = values[section][key]
            shown = json.dumps((field.examples or [])[0] if value is None else value, ensure_ascii=False)
            lines += [f"# {field.description}", f"{'# ' if value is None else ''}{key} = {shown}"]
    return "\n".join(lines) + "\n"
