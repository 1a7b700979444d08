"""The part of a product that is about the gas below 3 Re."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..physics.constants import EXOBASE_RE, INNER_RE
from ..projector import SphericalGrid
from ..retrieval import DensityEstimate, Retrieval
from ..retrieval.density.inner import InnerBasis
from ..retrieval.results.inner import InnerEstimate
from .integrity import Altered

# The root's variables: the field of `Exobase` that each is, and its label, format and unit in a report.
EXOBASE = {
    "exobase_density": ("density", "Exobase density", ".3g", "cm⁻³"),
    "exobase_temperature": ("temperature", "Exobase temperature", ".0f", "K"),
    "escape_flux": ("escape_flux", "Escape flux", ".2g", "cm⁻² s⁻¹"),
    "jeans_escape_flux": ("jeans_escape_flux", "Jeans escape flux", ".2g", "cm⁻² s⁻¹"),
}


def inner_radii(grid: SphericalGrid) -> np.ndarray:
    """Return the centres of the inner grid's log-spaced shells. It has one for every eight of the outer grid's."""
    return np.geomspace(EXOBASE_RE, INNER_RE, 2 * max(grid.shape[0] // 8, 2) + 1)[1::2]


def inner_steps(result: Retrieval, grid: SphericalGrid, scale_sigma: float) -> Iterator[dict[str, Any]]:
    """Yield the root's values at each time. Where the limb was dropped there are only the exobase's, as NaN."""
    constant: dict[str, Any] = {}
    for name, (field, *_) in EXOBASE.items() if result.exobase or result.limb_dropped else ():
        value, sigma, response = getattr(result.exobase, field, (np.nan,) * 3)
        constant |= {name: value, f"{name}_uncertainty": sigma}
        constant[f"{name}_relative_scale_uncertainty"] = scale_sigma * abs(response)
    if not result.estimate.inner:
        yield from repeat(constant, len(result.times))
        return
    radius = inner_radii(grid)
    constant["inner_relative_scale_uncertainty"] = (scale_sigma * result.scale_response(radius)).astype(np.float32)
    for density, sigma in result.estimate.on_inner_grid(torch.from_numpy(radius), grid):
        yield {
            "inner_density": density.astype(np.float32),
            "inner_density_uncertainty": sigma.astype(np.float32),
            **constant,
        }


def inner_variables(result: Retrieval) -> tuple[dict[str, tuple[Any, Any]], dict[str, Any]]:
    """Return the variables and the attributes of the group `inner`."""
    inner, limb, exobase = result.estimate.inner, result.limb, result.exobase
    assert inner
    assert limb
    assert exobase
    basis = inner.basis
    variables = {
        "inner_coefficients": ("inner_coefficient", inner.mean[-basis.size :].numpy()),
        "inner_covariance_factor": (("inner_coefficient", "inner_mode"), inner.factor[-basis.size :].float().numpy()),
        "fitted_satellite_radius": ((), exobase.satellite_radius.value),
        "fitted_satellite_radius_uncertainty": ((), exobase.satellite_radius.sigma),
        "limb_rays": ((), np.int32(limb.rays)),
        "limb_residual_rms": ((), limb.residual_rms),
        "limb_rounds": ((), np.int32(limb.rounds)),
    }
    return variables, {"inner_basis": json.dumps({"intervals": basis.intervals, "fade": basis.fade})}


def read_inner(group: xr.Dataset, outer: DensityEstimate) -> InnerEstimate:
    """Return the inner gas of a stored group, which continues the `outer`."""
    stored = json.loads(group.attrs["inner_basis"])
    basis = InnerBasis(outer.basis, tuple(stored["intervals"]), stored["fade"])
    mean, factor = (
        torch.from_numpy(group[f"inner_{k}"].values.astype(float)) for k in ("coefficients", "covariance_factor")
    )
    if (
        mean.shape != (basis.size,)
        or factor.shape[0] != basis.size
        or factor.shape[-1] < outer.factor.shape[1] + basis.size
    ):
        raise Altered("its group retrieval/inner has been cut")
    return InnerEstimate.of(basis, outer.mean, outer.factor, mean, factor)


def exobase_lines(values: xr.Dataset) -> list[tuple[str, str]]:
    """Return a label and a text for each of the exobase's values at one time, if it has them."""
    lines = []
    for name, (_, label, form, unit) in EXOBASE.items():
        if name in values and np.isfinite(values[name]):
            value, sigma, scale = (
                float(values[name + end]) for end in ("", "_uncertainty", "_relative_scale_uncertainty")
            )
            lines.append(
                (label, f"{value:{form}} {unit} ± {sigma / value:.0%}, and {scale:.0%} from the error of scale")
            )
    return lines
