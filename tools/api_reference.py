"""Prints docs/api.md, from the signatures and docstrings of the public names."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from typing import Any

from pydantic import BaseModel

PACKAGE = "carruthers_tomo"
_PROTOTYPING = "projector.loss", "projector.retrieval", "projector.plotting"  # whose contents are only named
MODULES = (
    "products",
    "retrieval",
    "config",
    "observations",
    "physics",
    "simulation",
    "errors",
    "projector",
    *_PROTOTYPING,
)
# Users are given these, and do not construct them.
_RETURNED = {"Product", "BinnedImage", "FrameImage", "Agreement", "DensityEstimate", "Retrieval", "Storm"}
_RETURNED |= {"BinnedFrame", "Frame", "FrameInfo", "L1CName"}
_INTERNAL = {
    "Product": ("step", "nearest", "covers", "biases"),
    "DensityEstimate": (
        "changing",
        "continuation_sigma",
        "shell_series",
        "shell_means",
        "background_sigma",
        "on_inner_grid",
    ),
    "Retrieval": ("examples", "last_step_sigmas", "parents", "sun_was_known", "rounds", "device", "roll"),
    "Medium": ("opacity", "brightness", "opacity_sigma", "motion", "kelvin_at"),
}
# Members of these are described. Those of the others are only named.
_DESCRIBED = {"Product"}
# Their arguments are described.
_WITH_ARGUMENTS = {"retrieve_rays", "SphericalGrid", "ConeRectGeom", "ViewGeom"}
_HEAD = f"""# API reference

This page lists what users call, with the start of its docstring. `help()` gives the rest.
`{PACKAGE}` itself has `open_product`, `Operator`,
`SphericalGrid` and the geometries. `{PACKAGE}.compat` has the projector's names
[with TomoSphero's conventions](projector.md#moving-from-tomosphero).
`projector.geometry` and `projector.raytracer` have TomoSphero's helpers of those modules.
"""


class Undocumented(Exception):
    pass


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith(PACKAGE)


def _text(name: str, thing: Any) -> str:
    """Its paragraphs on one line each, and its `Args:` as a list."""
    text = inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    if not text or re.match(r"\w+\(.*\)", text):  # what a dataclass or a named tuple has without one
        raise Undocumented(f"{name} has no docstring")
    text = re.sub(r"^    (\w+(?:, \w+)*):", r"\n- `\1`:", text.replace("Args:\n", ""), flags=re.MULTILINE)
    paragraphs = (" ".join(part.split()) for part in re.split(r"\n\s*\n", text))
    return re.sub(r"(?m)^(- .*)\n(?=\n- )", r"\1", "\n\n".join(filter(None, paragraphs)))


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def _call(thing: Any) -> str:
    """The arguments with their defaults."""
    if inspect.isclass(thing) and (issubclass(thing, BaseModel | Enum | Exception) or thing.__name__ in _RETURNED):
        return ""
    if inspect.isclass(thing) and "__init__" not in vars(thing) and _is_ours(thing.__mro__[1]):
        return "(...)"  # those of its base class
    arguments = []
    for each in inspect.signature(thing).parameters.values():
        default = _Shown("...") if re.search(r"^<| at 0x", repr(each.default)) else each.default
        default = each.empty if each.default is each.empty else default
        arguments += [each.replace(annotation=each.empty, default=default)] * (each.name != "self")
    return str(inspect.Signature(arguments))


def _members(owner: type) -> Iterator[str]:
    if issubclass(owner, Enum):
        yield from (f"`{member.name}`" for member in owner)
    for name, raw in vars(owner).items():
        is_value = isinstance(raw, property | cached_property)
        if (
            name.startswith("_")
            or name in _INTERNAL.get(owner.__name__, ())
            or not (is_value or inspect.isroutine(raw))
        ):
            continue
        if dataclasses.is_dataclass(owner) and name in owner.__dataclass_fields__:
            continue
        if not raw.__doc__ and any(hasattr(base, name) for base in owner.__mro__[1:] if _is_ours(base)):
            continue  # it is listed with its base class
        member = getattr(owner, name)
        text = _text(f"{owner.__name__}.{name}", member).split("\n")[0]
        yield f"- `{name}{'' if is_value else _call(member)}`: {text}" if owner.__name__ in _DESCRIBED else f"`{name}`"


def _entry(name: str, thing: Any) -> str:
    """A function's or a class's item in the list."""
    summary, *rest = _text(name, thing).split("\n\n")
    listed = [line for part in rest if part.startswith("- ") for line in part.split("\n")]
    members = list(_members(thing)) if inspect.isclass(thing) else []
    if name in _DESCRIBED:
        return "\n  ".join([f"- **`{name}`**: {summary}", *members])
    if name in _RETURNED:
        members = [f"`{each}`" for line in listed for each in line.split("`")[1].split(", ")] + members
    summary += f" It has {', '.join(members)}." * bool(members)
    return "\n  ".join([f"- **`{name}{_call(thing)}`**: {summary}", *listed * (name in _WITH_ARGUMENTS)])


def page() -> str:
    parts, seen = [_HEAD.rstrip()], set[int]()
    for name in MODULES:
        module = importlib.import_module(f"{PACKAGE}.{name}")
        own = [k for k, v in vars(module).items() if k[0] != "_" and getattr(v, "__module__", "") == module.__name__]
        parts.append(f"## {module.__name__}\n\n{_text(name, module)}")
        things = {key: getattr(module, key) for key in getattr(module, "__all__", own)}
        if constants := [f"`{key}` = `{thing!r}`" for key, thing in things.items() if not callable(thing)]:
            parts.append(f"{', '.join(constants)}.")
        new = {key: each for key, each in things.items() if callable(each) and _is_ours(each) and id(each) not in seen}
        seen |= set(map(id, new.values()))
        entries = "\n".join(_entry(key, thing) for key, thing in new.items())  # each must have a docstring
        parts.append(f"It has {', '.join(f'`{key}`' for key in new)}." if name in _PROTOTYPING else entries)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    print(page(), end="")
