"""One window from L1C files to a product, without Prefect."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..config import Config
from ..config.schema import changed
from ..converters.paths import as_path, as_paths
from ..converters.times import as_limits
from ..converters.utc import DAY
from ..errors import ConfigError, InputError
from ..observations import Ephemeris, L1CName, bin_file, find_l1c
from ..observations.discovery import find_versions, rivals
from ..products import Product, open_product, write_product
from ..products.figures import Figures, is_our_figure, save_figure
from ..products.provenance import Provenance
from ..products.stored import ProductFile
from ..retrieval.configured import load_settings
from ..retrieval.results.assembly import dated_by_data
from ..retrieval.retrieve import check_span, invert_frames
from ..retrieval.settings import Settings
from ..system.files import check_writable
from ..system.progress import log, track


def check_resources(config: Config, on_workers: bool = False) -> Settings:
    """Fail now, and not after the slow part, if the device or a file that the configuration names is unusable.

    Where the work is done `on_workers`, the device is theirs to judge.
    """
    settings = load_settings(changed(config, "retrieval", device="cpu") if on_workers else config)
    with Ephemeris(config.spice.kernels, config.spice.body_id):
        return settings


def _is_product(path: Path) -> bool:
    with suppress(InputError):
        return path.is_file() and bool(ProductFile(path))
    return False


def _unread(
    inputs: list[Path], read: list[L1CName], start: np.datetime64 | None, end: np.datetime64 | None
) -> list[dict[str, str]]:
    """Return the window's files that are compressed or half downloaded, and that no older version stands in for."""
    covered = {name.slot for name in read}
    return [
        {"name": name.path.name, "reason": name.fault}
        for name in find_versions(inputs)
        if name.fault
        and name.slot not in covered
        and (start is None or start < name.day + DAY)
        and (end is None or end >= name.day)
    ]


def retrieve(
    inputs: Iterable[str | Path],
    out: str | Path,
    config: Config | None = None,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Product:
    """Write the product of the frames from `start` to `end` at `out`, and its figure beside it."""
    paths, out, config, (start, end) = as_paths(inputs), as_path(out), config or Config(), as_limits(start, end)
    if out.is_dir() or out.suffix.lower() not in (".nc", ".nc4"):
        raise ConfigError(f"{out}: the output must be a file whose name ends in .nc")
    if L1CName.matches(out):
        raise ConfigError(f"{out}: the output must not be named like an L1C file")
    ours = _is_product(out)
    if not ours and out.exists() and out.stat().st_size:
        raise ConfigError(f"{out} exists and is not a readable product of ours: move it away, or choose another name")
    names = [name for name in find_l1c(paths) if name.may_hold(start, end)]
    if names:
        check_span(config, names[0].day + DAY, names[-1].day - DAY)
    settings = check_resources(config)
    check_writable(out)
    with tempfile.TemporaryDirectory(prefix="carruthers-tomo-") as folder:
        files = [
            bin_file(name.path, Path(folder, f"{k}.nc"), config, start, end)
            for k, name in track(enumerate(names), "Reading files", len(names))
        ]
        for message in rivals((name, file.parent) for name, file in zip(names, files, strict=True)).values():
            raise InputError(message)
        files = [file for file in files if file.infos]
        provenance = Provenance.of(files, config, _unread(paths, names, start, end))
        write_product(out, dated_by_data(invert_frames(files, settings, start, end)), config, provenance)
    product, figure = open_product(out), out.with_suffix(".png")
    if ours or not figure.exists() or is_our_figure(figure):
        save_figure(Figures(product).overview(), figure)
    else:
        log.warning("%s is not a figure of ours, so it is left as it is, and the product has none", figure)
    return product
