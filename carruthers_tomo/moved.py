"""Keeps the import paths of earlier releases working, for modules that have moved since."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

_ROOMS = {
    ("", "system."): "cache files locks machine progress",
    ("", "converters."): "text",
    ("pipeline.", ""): "demo",
    ("pipeline.", "simulation."): "precompile",
    ("pipeline.", "pipeline.planning."): "arrival inputs plan windows",
    ("pipeline.", "pipeline.store."): "index",
    ("pipeline.", "pipeline.orchestration."): "cluster flows launch schedule server",
    ("retrieval.", "retrieval.density."): "basis design",
    ("retrieval.", "retrieval.inputs."): "measurements views",
    ("retrieval.", "retrieval.results."): "budget correction estimate prediction quality reporting residuals result",
}
_MOVED = {old + name: new + name for (old, new), names in _ROOMS.items() for name in names.split()} | {
    "homeless": "system.cache_folders",
    "times": "converters.utc",
    "pipeline.agenda": "pipeline.planning.planner",
    "pipeline.holdings": "pipeline.store.inventory",
    "pipeline.shelf": "pipeline.store.replaced",
}
_RENAMED = {
    "homeless": {"find_a_home": "choose_cache_folders"},
    "pipeline.agenda": {"Agenda": "Planner", "agenda_of": "planner_of"},
    "pipeline.holdings": {"Holdings": "Inventory"},
    "pipeline.index": {"Held": "ProductEntry"},
    "pipeline.shelf": {"new_shelf": "new_replaced_folder"},
}


class _Aliases(MetaPathFinder, Loader):
    """An old path gives the very module that the new one does."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inside = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and inside in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Put the module of today under the old name, and give it its old names too."""
        old = module.__name__.partition(".")[2]
        sys.modules[module.__name__] = found = import_module(f".{_MOVED[old]}", __package__)
        for before, now in _RENAMED.get(old, {}).items():
            setattr(found, before, getattr(found, now))

    def get_code(self, name: str) -> CodeType:
        """Return what `python -m` runs for an old path."""
        now = f"{__package__}.{_MOVED[name.partition('.')[2]]}"
        return compile(f"import runpy; runpy.run_module({now!r}, run_name='__main__', alter_sys=True)", name, "exec")


def keep_old_paths() -> None:
    """Let Python import the moved modules by their old paths."""
    sys.meta_path.append(_Aliases())
