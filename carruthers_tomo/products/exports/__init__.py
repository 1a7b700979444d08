"""Writes the density in the forms that other programs read. A format is a module, and a function in `FORMATS`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ...converters.utc import iso
from ...errors import ConfigError, InputError
from ...physics.constants import EXOBASE_RE, INNER_RE
from ...retrieval import QualityFlag
from ...retrieval.results.estimate import Pair
from ...system.files import atomic, check_writable
from ...system.progress import log
from ..reader import Product, open_product
from . import heidi, vtk

Density = Callable[[np.ndarray, str], Pair]  # cm^-3 and its 1 sigma at points (..., 3) in Re, of a frame
_MARK = "carruthers-tomo export"


def _heidi(path: Path, density: Density, lowest_re: float, title: str) -> None:
    if lowest_re > EXOBASE_RE:
        raise InputError(
            "there is no density below 3 Re at that time, which heidi needs. That takes NFI's limb, a kinetic gas "
            "with full transfer, retrieval.inner=true, and no flag inner_rays_dropped"
        )
    path.write_text(heidi.table(lambda points, frame: density(points, frame)[0], title), "utf-8")


def _vtk(path: Path, density: Density, lowest_re: float, title: str) -> None:
    vtk.write(path, lambda points: density(points, "GSE"), lowest_re, title)


FORMATS = {"heidi": _heidi, "vtk": _vtk}


def _is_our_export(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK.encode() in file.read(1024)


def _only_time(product: Product) -> np.datetime64:
    """Return a product's one time, or ask the user to choose among several."""
    if len(product.times) > 1:
        first, last = map(iso, product.span)
        raise ConfigError(f"there are {len(product.times)} times, from {first} to {last}: choose one with --time")
    return product.times[0]


def export(products: Iterable[Path], form: str, out: Path, time: np.datetime64 | None = None) -> str:
    """Write the gas as it was at a time, or without one what a product's own grid holds. Return what was written."""
    if not (write := FORMATS.get(form.strip().lower())):
        raise ConfigError(f"--format must be {' or '.join(FORMATS)}, not {form!r}")
    if write is _vtk and out.suffix != ".vts":
        raise ConfigError(f"{out}: the name must end in .vts, by which ParaView knows the format")
    if out.is_dir() or (out.is_file() and out.stat().st_size and not _is_our_export(out)):
        raise ConfigError(f"{out} exists and is not an export of ours: move it away, or choose another name")
    check_writable(out)
    product = open_product(products)
    when, evaluate = (_only_time(product), product.density) if time is None else (time, product.hourly_density)
    name = product.files[0].path if len(product.files) == 1 else "the products"
    if np.isnan(evaluate([10.0, 0, 0], when)[0]):
        raise InputError(f"{name}: no density at {iso(when)}. It is known from {' to '.join(map(iso, product.span))}")

    lowest_re = INNER_RE if np.isnan(evaluate([2.0, 0, 0], when)[0]) else EXOBASE_RE
    flags = QualityFlag(int(product.flags_at(when)))
    what = f"the {'gas' if time is not None or product.estimate().change else 'calm gas'} at {iso(when)}"
    simulated = ", SIMULATED" * any("simulated" in file.attributes for file in product.files)
    title = f"{_MARK}: {what}, quality flag {int(flags)}{simulated}"
    with atomic(out) as path:
        write(path, lambda points, frame: evaluate(points, when, frame), lowest_re, title)
    for caution in (*flags.meanings(), *product.biases):
        log.warning("%s", caution)
    return what
