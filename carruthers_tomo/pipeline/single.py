"""One window from L1C files to a product, without Prefect."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import ConfigError
from ..files import check_writable
from ..observations import Ephemeris, L1CName, bin_file, find_l1c
from ..products import Product, open_product, write_product
from ..products.figures import Figures, save_figure
from ..products.provenance import Provenance
from ..progress import track
from ..retrieval.configured import load_setup
from ..retrieval.frames import check_span, invert_frames
from ..retrieval.setup import Setup
from ..times import DAY


def check_resources(config: Config) -> Setup:
    """Fail now, and not after the slow part, if the device or a file that the configuration names is unusable."""
    setup = load_setup(config)
    with Ephemeris(config.spice.kernels, config.spice.body_id):
        return setup


def retrieve(
    inputs: Iterable[str | Path],
    out: str | Path,
    config: Config | None = None,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Product:
    """Write the product of the frames from `start` to `end` at `out`, and its figure beside it."""
    out, config = Path(out), config or Config()
    if out.is_dir() or out.suffix.lower() not in (".nc", ".nc4"):
        raise ConfigError(f"{out}: the output must be a file whose name ends in .nc")
    if L1CName.matches(out):
        raise ConfigError(f"{out}: the output must not be named like an L1C file")
    names = [name for name in find_l1c(inputs) if name.may_hold(start, end)]
    if names:
        check_span(config.retrieval.mode == "storm", names[0].day + DAY, names[-1].day - DAY)
    setup = check_resources(config)
    check_writable(out)
    with tempfile.TemporaryDirectory(prefix="carruthers-tomo-") as folder:
        files = [
            bin_file(name.path, Path(folder, f"{k}.nc"), config, start, end)
            for k, name in track(enumerate(names), "Reading files", len(names))
        ]
        files = [file for file in files if file.infos]
        write_product(out, invert_frames(files, setup, start, end), config, Provenance.of(files, config))
    product = open_product(out)
    save_figure(Figures(product).overview(), out.with_suffix(".png"))
    return product
