"""A product's groups: the model, the means over spheres, and what stands behind them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..config.schema import Config, Physics
from ..converters.utc import milliseconds
from ..physics import Medium
from ..physics.constants import EXOBASE_RE, PRODUCT_OUTER_RE, UNIT_KELVIN, UNIT_KM_S
from ..retrieval import DensityEstimate, Retrieval
from ..retrieval.calm import Round
from ..retrieval.hourly import BASIS, HourlyFit
from ..retrieval.results.kernel import AveragingKernel
from ..retrieval.results.reporting import Quantity
from .inner import inner_variables
from .light import light_variables
from .provenance import ATTRIBUTES
from .series import SERIES_RE, shell_series
from .stored import LINK_STEPS
from .storms import storm_variables

_Variables = dict[str, tuple[Any, ...]]


def described(variables: dict[str, tuple[Any, Any]], **attributes: Any) -> xr.Dataset:
    """Return variables as a dataset, each with its attributes from attributes.toml."""
    described = {name: (*pair, dict(ATTRIBUTES["variables"].get(name, {}))) for name, pair in variables.items()}
    return xr.Dataset(described, attrs=attributes)


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """Return them as float32 with so many bits after the first, which packs far better."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2 ** (bits + 1)), exponent - bits - 1).astype(np.float32)


def _with_uncertainty(name: str, like: Quantity, axes: Any, value: Any, sigma: Any) -> _Variables:
    """Return a quantity's variable, and that of its standard deviation."""
    meanings = like.meaning, f"Standard deviation of {name}"
    return {
        key: (axes, values, {"long_name": meaning, "units": like.units})
        for key, values, meaning in zip((name, f"{name}_uncertainty"), (value, sigma), meanings, strict=True)
    }


def _prefixes(cameras: list[str]) -> dict[str, str]:
    """Return each camera's prefix.

    A user's own names for cameras are numbered, in order, if NetCDF could not take them or tell them apart.
    """
    plain = {camera: camera.lower() for camera in sorted(cameras)}
    if len(set(plain.values())) == len(plain) and all(re.fullmatch("[a-z][a-z0-9]{0,63}", n) for n in plain.values()):
        return plain
    return {camera: f"camera{k}" for k, camera in enumerate(plain)}


def _instrument(found: list[Quantity]) -> xr.Dataset:
    """Return the group of the instrument's fitted terms."""
    variables: _Variables = {}
    axes: _Variables = {}
    prefixes = _prefixes([each.camera for each in found if each.camera is not None])
    for each in found:
        name = each.name if each.camera is None else f"{prefixes[each.camera]}_{each.name}"
        variables |= _with_uncertainty(name, each, tuple(each.axes), each.value, each.sigma)
        axes |= {axis: (axis, values) for axis, values in each.axes.items()}
    return described(axes).assign(variables)


def _of_frames(found: list[list[Quantity]]) -> _Variables:
    """Return each frame's own terms, with NaN for a frame that lacks one."""
    variables: _Variables = {}
    named = [{each.name: each for each in frame} for frame in found]
    for name, like in {name: each for frame in named for name, each in frame.items()}.items():
        pairs = [(each[name].value, each[name].sigma) if name in each else (np.nan, np.nan) for each in named]
        variables |= _with_uncertainty(name, like, "frame", *np.array(pairs).T)
    return variables


def _motion(medium: Medium, physics: Physics) -> xr.Dataset:
    """Return the parameters as they were stated, with their 1 sigma, and the motion that they give."""
    radius = np.geomspace(EXOBASE_RE, PRODUCT_OUTER_RE, 32)
    radial, transverse, outflow = (part.numpy() for part in medium.motion.at(torch.from_numpy(np.log(radius))))
    held = {
        "assumed_exobase_temperature": medium.exobase_kelvin,
        "assumed_exobase_temperature_uncertainty": physics.temperature_uncertainty,
        "satellite_radius": medium.satellite_radius_re,
        "satellite_radius_uncertainty": medium.satellite_radius_re * physics.satellite_radius_uncertainty,
        "hot_share": medium.hot_share,
        "hot_share_uncertainty": physics.hot_share_uncertainty,
        "hot_temperature": medium.hot_temperature,
    }
    profiles = {
        "radius": radius,
        "radial_temperature": radial * UNIT_KELVIN,
        "transverse_temperature": transverse * UNIT_KELVIN,
        "outflow": outflow * UNIT_KM_S,
    }
    return described({k: ((), v) for k, v in held.items()} | {k: ("radius", v) for k, v in profiles.items()})


def _solver(history: Sequence[Round], cameras: list[str]) -> xr.Dataset:
    """Return the group that records each round of the fit."""
    columns = {
        f"round_{name}": ("round", [getattr(each, name) for each in history])
        for name in ("rays", "cost", "chi2", "step_sigmas")
    }
    inflation = ("round", "imager"), np.array([each.inflation for each in history])
    return described({**columns, "round_inflation": inflation, "camera": ("imager", cameras)})


def _hourly(hourly: HourlyFit) -> xr.Dataset:
    """Return the group from which the hourly change can be evaluated anywhere."""
    variables = {
        "hour": ("hour", milliseconds(hourly.times)),
        "change_coefficients": (("hour", "change"), hourly.mean.numpy()),
        "change_factor": (("hour", "change", "change_mode"), rounded(hourly.factor.numpy(), 7)),
    }
    return described(variables, change_basis=json.dumps(asdict(BASIS)), hours=np.int32(len(hourly.times)))


def _kernel(kernel: AveragingKernel, estimate: DensityEstimate) -> xr.Dataset:
    """Return the group from which the averaging kernel is rebuilt."""
    freedom = kernel.degrees_of_freedom(estimate)
    held = {"held_factor": kernel.held, "held_factor_left": kernel.held_left}
    variables = {
        "prior_precision": (("coefficient", "other_coefficient"), kernel.precision.blocks.numpy()),
        "prior_ties": (("side", "coefficient", "tie"), kernel.precision.ties.numpy()),
        **{k: (("coefficient", "held"), v.numpy()) for k, v in held.items()},
        "harmonic_degree": ("harmonic_degree", np.arange(len(freedom), dtype=np.int16)),
        "degrees_of_freedom_by_degree": ("harmonic_degree", freedom),
    }
    return described(variables)


def groups(result: Retrieval, config: Config) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the name and content of each group that a result calls for."""
    estimate = result.estimate
    degree, harmonic, spline, _ = estimate.basis.layout.astype(np.int16)
    # The covariance itself would lose the small errors of columns to rounding in float32; its factor does not.
    model = {
        "coefficients": ("coefficient", estimate.mean.numpy()),
        "covariance_factor": (("coefficient", "mode"), estimate.factor.float().numpy()),
        "degree": ("coefficient", degree),
        "order": ("coefficient", estimate.basis.degree_and_order[harmonic, 1].astype(np.int16)),
        "spline": ("coefficient", spline),
    }
    bases = {"basis": json.dumps(asdict(estimate.basis))}
    if change := estimate.change:
        bases["change_basis"] = json.dumps(asdict(change.basis))
        model |= {
            "change_coefficients": (("hour", "change"), change.mean.numpy()),
            "change_loading": (("hour", "change", "mode"), change.loading.float().numpy()),
            "change_factor": (("hour", "change", "change_mode"), change.factor.float().numpy()),
        }
    yield "model", described(model, **bases)

    if estimate.inner:
        variables, attributes = inner_variables(result)
        yield "inner", described(variables, **attributes)

    if result.change and not change:
        yield "hourly", _hourly(result.change)

    if result.change:
        links = np.round(result.change.links.numpy() * LINK_STEPS).astype(np.int16)
        yield "links", described({"change_link": (("step", "next_mode", "change_mode"), links)})

    yield "light", described(light_variables(result.illumination))

    if result.storms:
        yield "storms", described(storm_variables(result.storms))

    if result.diagnostics.kernel:
        yield "kernel", _kernel(result.diagnostics.kernel, estimate)

    means, sigmas = shell_series(estimate).swapaxes(0, 1)
    spheres = {"shell_mean": means, "shell_mean_uncertainty": sigmas}
    yield (
        "series",
        described({"sphere": ("sphere", list(SERIES_RE))} | {k: (("step", "sphere"), v) for k, v in spheres.items()}),
    )

    if correction := result.diagnostics.correction:
        ratio = correction.ratio
        ends = {"": ratio.mean(1), "_least": ratio.min(1), "_most": ratio.max(1)}
        curves = {f"radiance_ratio{end}": ("impact", values.filled(np.nan)) for end, values in ends.items()}
        place = {"impact": ("impact", correction.impact_re), "position": ("xyz", correction.position_re)}
        yield "transfer", described(place | curves)

    if result.medium.is_kinetic:
        yield "motion", _motion(result.medium, config.physics)

    if history := result.history:
        yield "solver", _solver(history, list(result.calibration))

    if result.instrument:
        yield "instrument", _instrument(result.instrument)

    if frames := result.frames:
        infos = [frame.info for frame in frames]
        columns = {
            "frame_time": milliseconds([info.time for info in infos]),
            "camera": [info.camera for info in infos],
            "source": [info.source for info in infos],
            "left_out": [frame.left_out for frame in frames],
            "position_difference": [info.position_difference_km for info in infos],
            "rejected_pixels": [info.rejected_pixels for info in infos],
            "frame_chi2": [frame.chi2 for frame in frames],
            **{k: [getattr(frame, k) for frame in frames] for k in ("g_factor", "residual_mean", "residual_rms")},
        }
        table: dict[str, tuple[Any, Any]] = {name: ("frame", values) for name, values in columns.items()}
        table["position"] = ("frame", "xyz"), np.array([info.position_re for info in infos])
        yield "frames", described(table).assign(_of_frames([frame.instrument for frame in frames]))

    if result.examples:
        times, *images = zip(*result.examples.values(), strict=True)
        observed, fitted = np.array(images, np.float32)
        shown = {
            "camera": ("example", list(result.examples)),
            "frame_time": ("example", milliseconds(times)),
            "observed": (("example", "ring", "sector"), observed),
            "fitted": (("example", "ring", "sector"), fitted),
        }
        yield "examples", described(shown)
