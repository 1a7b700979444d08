"""Binned frames, and the small NetCDF file that holds those of one L1C file."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from .. import __version__
from ..converters.paths import one_match
from ..errors import BinnedFileError, InputError
from ..projector import ViewGeom, ViewGeomCollection
from ..system.files import atomic, file_digest
from ..system.locks import open_netcdf
from .binning import LIMB_SHAPE, Bins
from .detector import LIGHT_CELLS, Detector, Raster

FORMAT_VERSION = 4  # version 3 lacks the limb, 2 the spacecraft's own axis too, and 1 also the attitude and the light
_READ_TOGETHER = 16  # frames: the library takes as long to set up a read as to do it
_IMAGES = {"radiance": ("R", ()), "variance": ("R2", ()), "rays": ("1", ("xyz",))}
_LIMB = [f"limb_{name}" for name in _IMAGES]


@dataclass(frozen=True)
class FrameInfo:
    """What is known of one frame, apart from its image."""

    camera: str
    time: np.datetime64
    source: str  # the L1C file's name
    flags: str = ""  # the mission's flags that are raised, separated by spaces
    fault: str = ""  # why the frame has no bins
    position_re: tuple[float, ...] = (np.nan,) * 3  # GSE
    position_difference_km: float = np.nan  # between the SPK and the file
    sun_distance_au: float = 1.0
    rejected_pixels: int = 0


@dataclass(frozen=True)
class BinnedFrame:
    """One frame in log-polar bins about Earth."""

    info: FrameInfo
    radiance: np.ndarray  # (ring, sector) Rayleighs, NaN where empty
    variance: np.ndarray
    rays: np.ndarray  # (ring, sector, 3) GSE
    # A file of format 1 has neither of these.
    raster: Raster | None = None
    light: np.ndarray | None = None  # see `map_light`
    limb: BinnedFrame | None = None  # NFI's bins from 1.15 to 3 Re, where it has any

    @property
    def pixels(self) -> np.ndarray | None:
        """(ring, sector, 2): each bin's column and row in the image."""
        return self.raster.pixels(self.rays) if self.raster else None

    @property
    def detector(self) -> Detector | None:
        """How the raster lies about Earth; None without the attitude."""
        position = np.array(self.info.position_re)
        return Detector.of(self.info.camera, self.raster, position, self.light) if self.raster else None

    @property
    def geom(self) -> ViewGeom:
        """The bins' rays, with the empty ones masked."""
        return ViewGeom(self.info.position_re, self.rays, np.isfinite(self.radiance))


def view_geometry(frames: Iterable[BinnedFrame]) -> ViewGeomCollection:
    """Return the frames of both cameras as one geometry, in GSE and Re."""
    return ViewGeomCollection(*(frame.geom for frame in frames))


_COLUMNS = [field.name for field in fields(FrameInfo)]


def write_binned(
    path: Path, infos: Sequence[FrameInfo], bins: Sequence[Bins | None], shape: tuple[int, int], parent: dict[str, Any]
) -> None:
    """Write one L1C file's frames. A frame without bins is None, and `parent` describes that file."""
    with atomic(path) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.setncatts(
            {"format_version": FORMAT_VERSION, "software_version": __version__, "parent": json.dumps(parent)}
        )
        dataset.createDimension("frame", len(infos))
        dataset.createDimension("xyz", 3)
        for name in _COLUMNS:
            values = np.array([getattr(info, name) for info in infos])
            values = values.astype(np.int64) if name == "time" else values
            kind = str if values.dtype.kind == "U" else values.dtype
            dataset.createVariable(name, kind, ("frame", "xyz")[: values.ndim])[:] = values
        dataset["time"].units = "milliseconds since 1970-01-01"
        _write_images(dataset, "", bins, shape)
        if any(limbs := [frame and frame.limb for frame in bins]):
            _write_images(dataset, "limb_", limbs, LIMB_SHAPE)
        _write_rasters(dataset, bins)


def _write_images(dataset: netCDF4.Dataset, prefix: str, bins: Sequence[Bins | None], shape: tuple[int, int]) -> None:
    """Write the frames' polar images, under names with this prefix. A missing frame stays NaN."""
    axes = [dataset.createDimension(prefix + name, size) for name, size in zip(("ring", "sector"), shape, strict=True)]
    for name, (units, tail) in _IMAGES.items():
        variable = dataset.createVariable(prefix + name, "f4", ("frame", *axes, *tail), fill_value=np.nan)
        variable.units = units
        for index, frame in enumerate(bins):
            if frame is not None:
                variable[index] = getattr(frame, name)


def _write_rasters(dataset: netCDF4.Dataset, bins: Sequence[Bins | None]) -> None:
    """Write how each frame lay on the detector, and the coarse map of its light."""
    for name, size in {"pixel": 3, "axis": 2, "east": LIGHT_CELLS, "north": LIGHT_CELLS}.items():
        dataset.createDimension(name, size)
    attitude = dataset.createVariable("pixel_to_gse", "f8", ("frame", "xyz", "pixel"), fill_value=np.nan)
    shape = dataset.createVariable("image_shape", "i4", ("frame", "axis"), fill_value=0)
    light = dataset.createVariable("light", "f4", ("frame", "east", "north"), fill_value=np.nan)
    light.units = "R"
    body_axis = dataset.createVariable("body_axis", "f8", ("frame", "xyz"), fill_value=np.nan)
    for index, frame in enumerate(bins):
        if frame is not None and frame.raster is not None:
            attitude[index], shape[index] = frame.raster.pixel_to_gse, frame.raster.shape
            body_axis[index] = np.nan if frame.raster.body_axis is None else frame.raster.body_axis
        if frame is not None and frame.light is not None:
            light[index] = frame.light


def _read_rasters(dataset: netCDF4.Dataset) -> dict[int, Raster]:
    """Return the rasters by frame, for those that have one."""
    if dataset.format_version < 2:
        return {}
    matrices, shapes = dataset["pixel_to_gse"][:], dataset["image_shape"][:].tolist()
    axes = dataset["body_axis"][:] if dataset.format_version > 2 else [None] * len(shapes)
    return {k: Raster(each, tuple(shapes[k]), axes[k]) for k, each in enumerate(matrices) if np.isfinite(each).all()}


class BinnedFile:
    """`infos` describes every frame and `parent` the L1C file; `read` fetches the frames' bins."""

    def __init__(self, path: str | Path, header: dict[str, Any] | None = None) -> None:
        """Open a binned file. With the `header` of an earlier opening, the file is not opened now."""
        self.path = one_match(path)
        self.header = header = header or self._read_header()
        self.parent: dict[str, Any] = header["parent"]
        self.format_version: int = header["format_version"]
        columns = {name: header[name] for name in _COLUMNS}
        columns["time"] = list(np.array(columns["time"], "datetime64[ms]"))
        columns["position_re"] = [tuple(position) for position in columns["position_re"]]
        self.infos = [FrameInfo(*row) for row in zip(*columns.values(), strict=True)]

    def _read_header(self) -> dict[str, Any]:
        """Return the file's parent, its version and its table of frames."""
        try:
            with self._open() as dataset:
                about = {
                    "parent": json.loads(dataset.getncattr("parent")),
                    "format_version": int(dataset.format_version),
                }
                return about | {name: dataset[name][:].tolist() for name in _COLUMNS}
        except (OSError, RuntimeError, AttributeError, IndexError) as error:
            raise self._damaged(error) from None

    @cached_property
    def digest(self) -> str:
        """Of the file's bytes."""
        try:
            return file_digest(self.path)
        except OSError as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return BinnedFileError(f"{self.path}: not a readable binned file ({error})")

    def _open(self) -> netCDF4.Dataset:
        """Open the file, unless a later release wrote it."""
        dataset = open_netcdf(self.path)
        dataset.set_auto_mask(False)
        if (version := dataset.format_version) > FORMAT_VERSION:
            dataset.close()
            raise InputError(f"{self.path}: binned format {version} needs a newer carruthers-tomo")
        return dataset

    def read(self, indices: Sequence[int]) -> Iterable[BinnedFrame]:
        """Yield the frames, one at a time."""
        try:
            with self._open() as dataset:
                rasters = _read_rasters(dataset)
                for start in range(0, len(indices), _READ_TOGETHER):
                    places = list(indices[start : start + _READ_TOGETHER])
                    radiance, variance, rays = (dataset[name][places].astype(float) for name in _IMAGES)
                    lights = dataset["light"][places] if rasters else None
                    limbs = [dataset[name][places].astype(float) for name in _LIMB if name in dataset.variables]
                    for k, index in enumerate(places):
                        info, has_limb = self.infos[index], limbs and np.isfinite(limbs[0][k]).any()
                        limb = BinnedFrame(info, *(each[k] for each in limbs)) if has_limb else None
                        light = lights[k] if lights is not None and index in rasters else None
                        yield BinnedFrame(info, radiance[k], variance[k], rays[k], rasters.get(index), light, limb)
        except (OSError, RuntimeError, IndexError) as error:
            raise self._damaged(error) from None
