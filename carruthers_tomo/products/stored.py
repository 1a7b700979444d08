"""One product file on disk."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from xarray.backends import NetCDF4DataStore

from ..converters.paths import as_path
from ..errors import InputError
from ..retrieval import DensityEstimate
from ..retrieval.density.basis import Basis
from ..retrieval.priors import Precision
from ..retrieval.results.estimate import Change, Pair
from ..retrieval.results.kernel import AveragingKernel
from ..system.files import stamp
from ..system.locks import open_netcdf
from . import integrity
from .bias import bias
from .inner import read_inner
from .provenance import FORMAT_VERSION
from .storms import Announcement, announcements

LINK_STEPS = 2048  # in a correlation of 1, as the group `links` holds it
COPY_OF = "archive_copy_of"  # the attribute that marks a copy without groups


@dataclass(frozen=True)
class Hourly:
    """The density at each of some evenly spaced times."""

    times: np.ndarray
    estimate: DensityEstimate

    def steps(self, times: np.ndarray) -> np.ndarray:
        """Return the places of some times among its own. Past the ends they are held."""
        return np.interp(times.astype(float), self.times.astype(float), np.arange(len(self.times)))

    def at(self, points_re: np.ndarray, times: np.ndarray) -> Pair:
        """Interpolate to GSE points (n, 3), each at its own time. Past the ends the change is held."""
        place = self.steps(times)
        found = np.array(self.estimate.at(points_re, place.astype(int)))
        if (later := place % 1 > 0).any():
            after = self.estimate.at(points_re[later], place[later].astype(int) + 1)
            found[:, later] += place[later] % 1 * (after - found[:, later])
        return found[0], found[1]


class ProductFile:
    """One file. Nothing is kept open, and what is read later must come from the same product."""

    def __init__(self, path: Path, open_within: ExitStack | None = None) -> None:
        """Read its summary. It is closed again, or else `kept_open` as long as the stack `open_within` lasts."""
        self.path = as_path(path)
        self._handle: Any = None
        self._opened_groups: dict[str | None, xr.Dataset] = {}  # while there is a handle
        self._stamp, self._verified = stamp(self.path), False
        with ExitStack() as own:
            dataset = (open_within or own).enter_context(self._holding(self._opened()))
            self.attributes, self.summary = self._read_root(dataset)
            self.groups = set(dataset["retrieval"].groups)
            integrity.check_times(self.summary, dataset["retrieval/model"])

    def _opened(self) -> Any:
        try:
            return open_netcdf(self.path)
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.path}: cannot be read ({getattr(error, 'strerror', error)})") from None

    def _read_root(self, dataset: Any) -> tuple[dict[str, Any], xr.Dataset]:
        """Return the attributes, and the variables that are over time alone."""
        about = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
        if about.get("format_version", 0) > FORMAT_VERSION:
            raise InputError(f"{self.path}: product format {about['format_version']} needs a newer carruthers-tomo")
        if COPY_OF in about:
            raise InputError(
                f"{self.path}: an archive copy has no coefficients; open it with xarray, or give its product"
            )
        if "format_version" not in about:
            raise InputError(f"{self.path}: not a whole carruthers-tomo density product")
        if "retrieval" not in dataset.groups or "model" not in dataset["retrieval"].groups:
            raise integrity.Altered("its group retrieval/model is gone, as xarray and CDO leave out groups")
        root = self.open() if dataset is self._handle else _as_xarray(dataset)
        return about, root.drop_dims(["r", "inner_r"], errors="ignore").load()

    def _reopened(self) -> Any:
        """Open the file again. A file that was only touched or copied over by itself still serves."""
        dataset = self._opened()
        try:
            if (mark := stamp(self.path)) != self._stamp:
                about, summary = self._read_root(dataset)
                if repr(about) != repr(self.attributes) or not summary.equals(self.summary):
                    raise InputError(f"{self.path}: it was replaced after it was opened; open it again")
                self._stamp = mark
        except BaseException:
            dataset.close()
            raise
        return dataset

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Within the block, a part of the product that is altered, damaged or absent raises `InputError`."""
        try:
            yield
        except (integrity.Altered, KeyError) as error:
            cause = error if isinstance(error, integrity.Altered) else f"a part of it is gone ({error})"
            raise InputError(
                f"{self.path}: not a whole carruthers-tomo density product: {cause}. Open it with xarray, or give "
                "the products that it was made from"
            ) from None
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise InputError(f"{self.path}: it is damaged ({error}); `run` makes it again") from None

    @property
    def format_version(self) -> int:
        return int(self.attributes["format_version"])

    @property
    def transfer(self) -> str:
        """full, line_centre or thin. A product without the attribute was made before there was full transfer."""
        return self.attributes.get("transfer") or ("line_centre" if self._physics["optical_depth"] else "thin")

    @property
    def velocities(self) -> str:
        """kinetic or isothermal. A product without the attribute was made before there was a kinetic gas."""
        return self.attributes.get("velocities", "isothermal")

    @property
    def bias(self) -> str:
        """What its physics does to flight data; empty for full transfer in a kinetic gas."""
        return bias(self.transfer, self.transfer != "full" and "albedo" in self._physics, self.velocities == "kinetic")

    @property
    def _physics(self) -> dict[str, Any]:
        return tomllib.loads(self.attributes["configuration"])["physics"]

    @contextmanager
    def kept_open(self) -> Iterator[Any]:
        """Yield the NetCDF file. This is quicker for many groups: each opening reads the metadata of all."""
        if self._handle is not None:
            yield self._handle
            return
        with self.checked(), self._holding(self._reopened()) as dataset:
            yield dataset

    @contextmanager
    def _holding(self, dataset: Any) -> Iterator[Any]:
        """Within the block, read from this open file. Then close it."""
        try:
            with self.checked(), dataset as self._handle:
                yield dataset
        finally:
            self._handle = None
            self._opened_groups.clear()

    def open(self, group: str | None = None) -> xr.Dataset:
        """Return the root or a group, which is read on demand."""
        if group not in self._opened_groups:
            handle = self._reopened() if self._handle is None else self._handle
            dataset = _as_xarray(handle[f"retrieval/{group}"] if group else handle)
            if self._handle is None:
                dataset.set_close(handle.close)
                return dataset
            self._opened_groups[group] = dataset
        return self._opened_groups[group].copy()

    def load(self, group: str) -> xr.Dataset:
        """Return a group, read whole."""
        with self.kept_open():
            return self.open(group).load()

    def fields(self, step: int) -> xr.Dataset:
        """Return the root's variables at one time, on the whole grid."""
        with self.kept_open():
            integrity.check_grid(root := self.open(), tomllib.loads(self.attributes["configuration"])["grid"])
            return root.isel(time=step).load()

    def estimate(self) -> DensityEstimate:
        """Return the coefficients and their covariance, once they are seen to give the stored grid."""
        with self.kept_open():
            estimate = _estimate_of(self.load("model"))
            integrity.check_values(root := self.open(), estimate)
            if "inner" in self.groups or "inner_density" in root:
                estimate = replace(estimate, inner=read_inner(self.load("inner"), estimate))
                integrity.check_inner(root, estimate)
        self._verified = True
        return estimate

    def hourly(self, estimate: DensityEstimate) -> Hourly | None:
        """Return the hours that go with its `estimate`, or None if it has none."""
        if estimate.change:
            return Hourly(self.summary["time"].values.astype("M8[ms]"), estimate)
        if "hourly" not in self.groups:
            return None
        with self.kept_open():
            stored = self.load("hourly")
            basis, (mean, factor) = (
                _basis(stored, "change_basis"),
                _tensors(stored, "change_coefficients", "change_factor"),
            )
            hours, size = stored["hour"].values.astype("M8[ms]"), basis.size
            integrity.check_hours(hours, int(stored.attrs["hours"]), factor.shape[1:] == (size, size))
        return Hourly(hours, estimate.changing(basis, mean, factor))

    def links(self) -> torch.Tensor | None:
        """Return how the errors of each hour's change go with the next's, or None for an earlier release's."""
        return _tensors(self.load("links"), "change_link")[0] / LINK_STEPS if "links" in self.groups else None

    def kernel(self) -> AveragingKernel:
        """Return its averaging kernel, or say why it has none."""
        if "kernel" not in self.groups:
            raise InputError(
                f"{self.path}: it has no averaging kernel, as an earlier release or the paper's method made it"
            )
        with self.kept_open():
            stored = self.load("kernel")
            left = "held_factor_left" if "held_factor_left" in stored else "held_factor"
            blocks, *held = _tensors(stored, "prior_precision", "held_factor", left)
            ties = _tensors(stored, "prior_ties")[0] if self.format_version > 1 else blocks.new_zeros(2, len(blocks), 0)
            return AveragingKernel(Precision(blocks, ties), *held)

    def announcements(self) -> list[Announcement]:
        """Return its storms."""
        if "storms" not in self.groups:
            return []
        times = self.summary["time"].values.astype("M8[ms]")
        with self.kept_open():
            return announcements(self.load("storms"), times[len(times) // 2], "sun_or_gas" not in self.attributes)

    def verify(self) -> None:
        """Make the checks of `estimate`, for a use that does not need the coefficients themselves."""
        if not self._verified:
            self.estimate()


def _as_xarray(group: Any) -> xr.Dataset:
    dataset = xr.open_dataset(NetCDF4DataStore(group))
    if getattr(group, "format_version", None) == 1:  # its escape flux was Jeans' alone
        dataset = dataset.rename({name: f"jeans_{name}" for name in dataset if str(name).startswith("escape_flux")})
    dataset.set_close(None)
    return dataset


def _basis(group: xr.Dataset, name: str) -> Basis:
    values = json.loads(group.attrs[name])
    return Basis(**values | {"intervals": tuple(values["intervals"])})


def _tensors(group: xr.Dataset, *names: str) -> list[torch.Tensor]:
    return [torch.from_numpy(group[name].values.astype(float)) for name in names]


def _estimate_of(model: xr.Dataset) -> DensityEstimate:
    """Return the density that a product's group `model` describes."""
    change = None
    if "change_basis" in model.attrs:
        parts = _tensors(model, "change_coefficients", "change_loading", "change_factor")
        change = Change(_basis(model, "change_basis"), *parts)
    mean, factor = _tensors(model, "coefficients", "covariance_factor")
    return DensityEstimate(_basis(model, "basis"), mean, factor, change)
