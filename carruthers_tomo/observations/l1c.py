"""Reads both releases of the mission's L1C files, a frame at a time."""

from __future__ import annotations

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np
from scipy.spatial.transform import Rotation

from ..converters.paths import one_match
from ..converters.units import in_rayleighs
from ..errors import InputError
from ..system.locks import open_netcdf, read_lock
from ..system.progress import log
from .discovery import L1CName
from .packing import Packing
from .time_axis import read_times

MAX_PIXELS_ACROSS = 4096
MAX_FRAMES = 5000
SYNTHETIC = "Simulated by carruthers-tomo: not flight data"  # the comment in a simulated file
_PER_FRAME = {
    "spacecraft_position": (3,),
    "spacecraft_attitude": (4,),
    "cam_attitude": (4,),
    "cam_focal_length": (2,),
    "cam_ctr": (2,),
    "cam_skew": (),
}


@dataclass(frozen=True)
class Frame:
    """One image and its camera model."""

    camera: str
    time: np.datetime64
    radiance: np.ndarray  # (row, col) Rayleighs; NaN outside the field and where a pixel was filled in
    uncertainty: np.ndarray | None  # relative weights only
    pixel_to_gcrs: np.ndarray  # (3, 3): takes (col, row, 1) to the pixel's ray, not of unit length
    body_axis: np.ndarray | None = None  # in GCRS: one of the spacecraft's own, across the line of sight

    def rays(self) -> np.ndarray:
        """Return (row, col, 3) unit rays in GCRS."""
        row, col = np.indices(self.radiance.shape)
        rays = np.stack([col, row, np.ones_like(row)], -1) @ self.pixel_to_gcrs.T
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)


def is_cut_short(path: Path) -> bool:
    """Return whether a NetCDF-3 file ends before its data do.

    From the disk the library reads what is missing as zeros, without a word. From memory it refuses.
    """
    try:
        with netCDF4.Dataset("mapped", memory=np.memmap(path, mode="r").data) as dataset:
            for variable in (each for each in dataset.variables.values() if each.size):
                variable[(-1,) * variable.ndim]
    except (OSError, RuntimeError):
        return True
    return False


def _is_turned(variable: Any) -> bool:
    """Return whether the names of an image's axes say that its columns come first."""
    return [name.lower()[:3] for name in variable.dimensions[-2:]] == ["col", "row"]


def _shape(variable: Any) -> tuple[int, ...]:
    """Return a variable's shape, with an image's rows before its columns."""
    return (*variable.shape[:-2], *variable.shape[:-3:-1]) if _is_turned(variable) else variable.shape


class L1CFile:
    """An open file. `times` (UTC), `position_km` (GCRS) and `flags` have an entry for each frame.

    A frame without a time has NaT, and a `fault`.
    """

    def __init__(self, path: str | Path) -> None:
        self.name = L1CName.parse(one_match(path))
        if fault := self.name.fault:
            raise self._error(fault)
        self._hash = hashlib.sha256()
        self._packings: dict[str, Packing] = {}
        with ExitStack() as stack:
            try:
                self._dataset = stack.enter_context(open_netcdf(self.name.path))
            except (OSError, RuntimeError) as error:
                cause = getattr(error, "strerror", None) or str(error)
                if "NetCDF" not in cause:
                    raise self._error(cause) from error
                raise self._error(f"truncated, corrupt or not NetCDF ({cause})") from None
            stack.enter_context(read_lock(self.name.path))
            if self._dataset.data_model.startswith("NETCDF3") and is_cut_short(self.name.path):
                raise self._error("truncated: it ends before the data that its header lists")
            self._dataset.set_auto_maskandscale(False)
            self._read_header()
            self._held = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def __len__(self) -> int:
        return len(self.times)

    @property
    def digest(self) -> str:
        """SHA-256 of everything read so far, which identifies the content without a second pass over the file."""
        return self._hash.hexdigest()

    @property
    def is_simulated(self) -> bool:
        """Whether our simulator wrote it."""
        return str(getattr(self._dataset, "comment", "")) == SYNTHETIC

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.name.path}: {problem}")

    def _variable(self, name: str, *shapes: tuple[int, ...]) -> Any:
        """Return a numeric variable that has one of these shapes, or refuse the file."""
        if name not in self._dataset.variables:
            raise self._error(f"the variable {name!r} is missing")
        variable = self._dataset[name]
        if shapes and _shape(variable) not in shapes:
            raise self._error(f"{name!r} has shape {_shape(variable)}, not {shapes[0]}")
        if np.dtype(variable.dtype).kind not in "iuf":
            raise self._error(f"{name!r} does not hold numbers")
        try:
            self._packings[name] = packing = Packing.of(variable)
        except ValueError as error:
            raise self._error(f"{name!r} cannot be unpacked: {error}") from None
        bounded = np.isfinite([packing.least, packing.most]).any()
        if not packing.is_plain or bounded or packing.kind != np.dtype(variable.dtype).kind:
            self._hash.update(repr((packing.kind, packing.scale, packing.offset, packing.least, packing.most)).encode())
        return variable

    def _raw(self, variable: Any, index: Any = ...) -> np.ndarray:
        """Return stored values, and add them to the digest of what was read."""
        try:
            values = variable[index]
            values = np.ascontiguousarray(values.swapaxes(-1, -2) if _is_turned(variable) else values)
        except (OSError, RuntimeError, IndexError) as error:
            raise self._error(f"corrupt: cannot read {variable.name!r} ({error})") from None
        self._hash.update(values.data)
        return values

    def _read(self, variable: Any, index: Any = ...) -> np.ndarray:
        """Return unpacked float64 values, with NaN for those that are missing."""
        return self._packings[variable.name].values(self._raw(variable, index), keep_negative=variable.name == "images")

    def _equals(self, variable: Any, value: int, index: Any = ...) -> np.ndarray:
        """Compare stored values with a number.

        It is for masks and flags, whose fill value may well be one of their two meanings.
        """
        packing = self._packings[variable.name]
        numbers = packing.numbers(self._raw(variable, index))
        return numbers == value if packing.is_plain else abs(numbers - value) <= 1.001 * packing.precision

    def _read_header(self) -> None:
        """Find and check the variables that describe the frames, without reading an image."""
        variables = self._dataset.variables
        self._images = self._variable("images")
        shape = _shape(self._images)
        if len(shape) != 3 or self._images.dimensions[0].lower()[:3] in ("row", "col"):
            raise self._error(f"'images' has the axes {self._images.dimensions} of shape {shape}, not (time, row, col)")
        if max(shape[1:]) > MAX_PIXELS_ACROSS or shape[0] > MAX_FRAMES:
            raise self._error(
                f"'images' has shape {shape}; the limit is {MAX_FRAMES} frames of {MAX_PIXELS_ACROSS} pixels across"
            )
        self.times = self._read_times(self._variable("time", shape[:1]))
        self._rayleighs = self._radiance_unit()
        self._interpolated = self._variable("mask_interpolation", shape)
        self._uncertainty = self._variable("image_uncertainty", shape) if "image_uncertainty" in variables else None
        self._field = None
        if self.release == 1 or "mask_fov" in variables:
            self._field = self._variable("mask_fov", shape[1:], shape)
        self._model = {name: self._read(self._variable(name, (shape[0], *tail))) for name, tail in _PER_FRAME.items()}
        self.position_km = self._model["spacecraft_position"]
        names = sorted(name for name in variables if name.startswith("flag_") and variables[name].shape == shape[:1])
        raised = {name: ~self._equals(self._variable(name), 0) for name in names}
        self.flags = [tuple(name for name in names if raised[name][k]) for k in range(shape[0])]
        self._hash.update(self.times.tobytes() + repr((self._rayleighs, self.flags)).encode())

    def _radiance_unit(self) -> float:
        """Return the Rayleighs in one unit of the images."""
        given = [str(getattr(self._images, name)) for name in ("units", "UNITS") if hasattr(self._images, name)]
        units, *others = [text for text in given if text.strip()] or given or ["R"]
        if (size := in_rayleighs(units)) is None:
            raise self._error(
                f"'images' has units {units!r}, which are not plainly a radiance in photons, such as 'R', 'kR', "
                "'1e6 photons/s/cm2' or 'photons/s/cm2/sr'"
            )
        if others and in_rayleighs(others[0]) not in (size, None):
            log.warning("%s: 'images' has units %r but UNITS %r; using the first", self.name.path, units, others[0])
        return size

    def _read_times(self, variable: Any) -> np.ndarray:
        """Return the frames' times in UTC, and note the data release that their form shows."""
        try:
            times, axis = read_times(variable, self._packings["time"], self._raw(variable), self.name.day)
        except ValueError as error:
            raise self._error(str(error)) from None
        self.release = 1 if axis.origin_ns is None else 2
        return times

    def fault(self, index: int) -> str:
        """Return why the frame has no time or no usable geometry, or "" if it has."""
        if np.isnat(self.times[index]):
            return "time is missing"
        model = {name: values[index] for name, values in self._model.items()}
        for name, value in model.items():
            if not (abs(value) < 1e15).all():
                return f"{name} is missing"
        for name in ("spacecraft_attitude", "cam_attitude"):
            if abs(np.linalg.norm(model[name]) - 1) > 0.01:
                return f"{name} is not a unit quaternion"
        if not model["cam_focal_length"].all():
            return "cam_focal_length is zero"
        if not 1e5 < np.linalg.norm(model["spacecraft_position"]) < 1e7:
            return "spacecraft_position is not 1e5 to 1e7 km from Earth"
        return ""

    def frame(self, index: int) -> Frame:
        """Read one frame. A faulty one raises `InputError`."""
        if fault := self.fault(index):
            raise self._error(f"frame {index}: {fault}")
        radiance = self._read(self._images, index)
        if self._rayleighs != 1:
            radiance *= self._rayleighs
        unusable = ~self._equals(self._interpolated, 0, index)
        if self._field is not None:
            unusable |= ~self._equals(self._field, 1, index if self._field.ndim == 3 else ...)
        radiance[unusable] = np.nan
        uncertainty = None if self._uncertainty is None else self._read(self._uncertainty, index)
        model = {name: values[index] for name, values in self._model.items()}
        (fx, fy), (cx, cy) = model["cam_focal_length"], model["cam_ctr"]
        intrinsics = np.array([[fx, model["cam_skew"], cx], [0, fy, cy], [0, 0, 1]])
        body, camera = Rotation.from_quat(model["spacecraft_attitude"]), Rotation.from_quat(model["cam_attitude"])
        pixel_to_gcrs = -(body * camera).as_matrix() @ np.linalg.inv(intrinsics)
        body_axis = body.as_matrix()[:, np.argmax(abs(camera.as_matrix()[:, 2]) < 0.8)]
        return Frame(self.name.camera, self.times[index], radiance, uncertainty, pixel_to_gcrs, body_axis)
