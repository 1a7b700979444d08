"""Writes a retrieval as a NetCDF product."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from xarray.backends import NetCDF4DataStore

from ..config import Config
from ..converters.paths import as_path
from ..converters.utc import HOUR, milliseconds
from ..projector import SphericalGrid
from ..retrieval import QualityFlag, Retrieval
from ..retrieval.paper import product_grid
from ..retrieval.results.budget import Budget
from ..retrieval.results.estimate import grid_directions
from ..system.files import atomic
from ..system.progress import track
from . import istp
from .groups import described, groups, rounded
from .inner import inner_radii, inner_steps
from .provenance import Provenance, global_attributes, recorded_config, tables_of
from .storms import strongest_variables

_SPACE = ("r", "colatitude", "azimuth")
_PACKED = {"zlib": True, "complevel": 1, "shuffle": True}
_INDEX_BYTES = 4096  # about what the index of a packed variable takes, so a smaller one is left unpacked


class _LaterWriter:
    """Holds xarray's values back until every variable is defined.

    NetCDF goes through all of a file's metadata at each turn from defining to writing.
    """

    def __init__(self) -> None:
        self._pending: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        self._pending.append((source, target))

    def write(self) -> None:
        for source, target in self._pending:
            target[...] = source


def write_product(
    path: str | Path, result: Retrieval, config: Config | None = None, provenance: Provenance | None = None
) -> None:
    """Write a result as a product. The file appears whole or not at all. A storm's hours are written in turn.

    `config` is by default the one that made the result. Another may change the grid, the names and the error of scale,
    but not what is recorded of the retrieval.
    """
    path, config = as_path(path), recorded_config(result, config)
    provenance = provenance or Provenance(result.parents, auxiliary=tables_of(config))
    if np.isnat(result.times).any():
        raise ValueError("a product needs a time: give retrieve_rays the times of the views")
    if provenance.missing:
        result = replace(result, quality=result.quality | QualityFlag.MISSING_INPUT)
    grid = product_grid(config)
    bounds = np.array([result.span or [result.times[0]] * 2])
    if result.estimate.change is not None:
        bounds = result.times[:, None] + [-HOUR // 2, HOUR // 2]
    scale_sigma = config.physics.scale_uncertainty
    steps = iter(track(_steps(result, grid, bounds, scale_sigma), "Writing the product", len(result.times)))

    first = next(steps)
    dimensions = {3: ("time", *_SPACE), 1: ("time", "bound"), 0: ("time",)}
    named: dict[str, tuple[str, ...]] = {"relative_scale_uncertainty": ("time", "r")}
    named["inner_relative_scale_uncertainty"] = "time", "inner_r"
    named |= dict.fromkeys(("inner_density", "inner_density_uncertainty"), ("time", "inner_r", *_SPACE[1:]))
    root = described({k: (named.get(k, dimensions[np.ndim(v)]), np.asarray(v)[None]) for k, v in first.items()})
    axes = dict(zip(_SPACE, (grid.r.numpy(), np.degrees(grid.e.numpy()), np.degrees(grid.a.numpy())), strict=True))
    axes |= {"inner_r": inner_radii(grid)} if result.estimate.inner else {}
    root = root.merge(described({name: (name, values) for name, values in axes.items()}))
    root["quality_flag"].attrs |= {
        "flag_masks": np.array([flag.value for flag in QualityFlag], np.int16),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in QualityFlag),
    }
    for name in root.data_vars:
        if name != "time_bounds":
            root[name].attrs.setdefault("coverage_content_type", "qualityInformation")
    for key, each in root.variables.items():
        each.attrs |= istp.variable_attributes(str(key), list(map(str, each.dims)), each.dtype, each.attrs, np.nan)
    root.attrs = global_attributes(path.stem, result, config, provenance, bounds)

    with atomic(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        encoding: dict[Any, Any] = {name: {"_FillValue": None} for name in axes}
        encoding |= {k: {**(_PACKED if v.ndim == 4 else {}), "chunksizes": v.shape} for k, v in root.items()}
        later = _LaterWriter()
        root.dump_to_store(NetCDF4DataStore(dataset), writer=later, encoding=encoding, unlimited_dims=["time"])
        for name, group in groups(result, config):
            packed = {k: _PACKED for k, v in group.items() if v.dtype.kind in "fi" and v.nbytes > _INDEX_BYTES}
            store = NetCDF4DataStore(dataset.createGroup(f"retrieval/{name}"))
            group.dump_to_store(store, writer=later, encoding=packed)
        later.write()
        for index, step in enumerate(steps, 1):
            for name, value in step.items():
                dataset[name][index] = value


def _steps(result: Retrieval, grid: SphericalGrid, bounds: np.ndarray, scale_sigma: float) -> Iterator[dict[str, Any]]:
    """Yield the root group's values at each time."""
    used = [frame.info for frame in result.frames if not frame.left_out]
    flagged = sum(bool(frame.left_out) and frame.left_out == frame.info.flags for frame in result.frames)
    nfi, wfi = result.calibration.get("NFI"), result.calibration.get("WFI")
    constant = {
        "quality_flag": np.int16(result.quality),
        "relative_scale_uncertainty": (scale_sigma * result.scale_response(grid.r.numpy())).astype(np.float32),
        "chi2": result.misfit.chi2,
        "unexplained_fraction": result.misfit.unexplained,
        "lasting_residual": result.lasting_residual,
        "time_coverage": result.time_coverage,
        "degrees_of_freedom": result.degrees_of_freedom,
        "angular_coverage": result.coverage_deg,
        "wfi_gain": wfi.gain if wfi and nfi else np.nan,
        "wfi_gain_uncertainty": wfi.gain_uncertainty if wfi and nfi else np.nan,
        "frames_used": np.int32(len(used)),
        "frames_flagged": np.int32(flagged),
        "frames_rejected": np.int32(len(result.frames) - len(used) - flagged),
        "pixels_rejected": np.int64(sum(info.rejected_pixels for info in used)),
        "bins_rejected": np.int32(result.rejected_rays),
        **strongest_variables(result),
    }
    for name, camera in (("nfi", nfi), ("wfi", wfi)):
        constant[f"{name}_background"] = camera.background_r if camera else np.nan
        constant[f"{name}_background_uncertainty"] = camera.background_uncertainty_r if camera else np.nan
    prior_sigma = result.diagnostics.prior_sigma
    prior = prior_sigma(grid.r, grid_directions(grid)).view(grid.shape).numpy() if prior_sigma else np.nan
    budget, inner = Budget(result, grid), inner_steps(result, grid, scale_sigma)
    for time, span, (density, sigma) in zip(result.times, bounds, result.estimate.on_grid(grid), strict=True):
        yield {
            "time": milliseconds(time),
            "time_bounds": milliseconds(span),
            "density": density.astype(np.float32),
            "density_uncertainty": rounded(sigma, 14),
            **{f"density_uncertainty_{k}": rounded(part, 5) for k, part in budget.split(density, sigma).items()},
            "data_fraction": (np.round(np.clip(1 - sigma / prior, 0, 1) * 256) / 256).astype(np.float32),
            "voxels_clipped": np.int32((density == 0).sum()),
            **constant,
            **next(inner),
        }
