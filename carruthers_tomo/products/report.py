"""One self-contained HTML page for a product or a series."""

from __future__ import annotations

import base64
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..converters.utc import iso
from ..retrieval import QualityFlag
from ..retrieval.terms.base import Cause
from ..system.files import write_text
from . import diagnostics
from .figures import Figures, png_bytes
from .inner import exobase_lines
from .planes import REQUIRED_ABOVE_CM3
from .series import SERIES_RE
from .stored import ProductFile

_PAGES = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
_UNUSABLE = QualityFlag.POOR_FIT | QualityFlag.NOT_CONVERGED


def _budget(values: Any) -> str:
    """Return the median of each part of sigma, where the mission's requirements hold."""
    density = values["density"].values
    counted = density >= REQUIRED_ABOVE_CM3
    parts = [values[f"density_uncertainty_{cause}"].values[counted] / density[counted] for cause in Cause]
    known = counted.any() and np.isfinite(parts).all()
    return ", ".join(f"{np.median(part):.1%}" for part in parts) if known else "not estimated"


def _numbers(values: Any) -> list[tuple[str, str]]:
    """Return the label and text of each line in the table at the top."""

    def measured(name: str, digits: int, unit: str = "") -> str:
        value, sigma = float(values[name]), float(values[f"{name}_uncertainty"])
        return f"{value:.{digits}f} ± {sigma:.{digits}f} {unit}" if np.isfinite(value) else "not estimated"

    scale = "not stated"
    if "relative_scale_uncertainty" in values:
        scale = "{:.0%} at 3 Re, {:.0%} at 25 Re".format(*values["relative_scale_uncertainty"].values[[0, -1]])
    return [
        ("Frames used", f"{int(values['frames_used'])}"),
        ("Frames flagged, rejected", f"{int(values['frames_flagged'])}, {int(values['frames_rejected'])}"),
        ("Pixels, bins rejected", f"{int(values['pixels_rejected'])}, {int(values['bins_rejected'])}"),
        ("χ² per ray", f"{float(values['chi2']):.2f}"),
        ("Degrees of freedom", f"{float(values['degrees_of_freedom']):.0f}"),
        ("Angular coverage", f"{float(values['angular_coverage']):.1f}°"),
        ("WFI gain", measured("wfi_gain", 4)),
        ("NFI background", measured("nfi_background", 1, "R")),
        ("WFI background", measured("wfi_background", 1, "R")),
        *([("Median σ: " + ", ".join(Cause), _budget(values))] if "density_uncertainty_noise" in values else []),
        ("Error of scale, not in σ", scale),
        *exobase_lines(values),
    ]


def _freedom(file: ProductFile) -> list[tuple[str, str]]:
    """Return the report's row on the degrees of freedom, if the product has a kernel."""
    if "kernel" not in file.groups:
        return []
    by_degree = file.load("kernel")["degrees_of_freedom_by_degree"].values
    return [("Degrees of freedom, from degree 0", ", ".join(f"{each:z.1f}" for each in by_degree))]


def _verdict(flags: list[QualityFlag], doubtful: bool, simulated: bool) -> tuple[str, str]:
    """Return the verdict's colour and its words. Nothing that is listed under it may be worse."""
    if any(flag & _UNUSABLE for flag in flags):
        return "bad", "Not fit to publish."
    if flags or doubtful:
        return "caution", "Usable with care."
    if simulated:
        return "caution", "A simulation, with no quality flag raised."
    return "good", "Good: no quality flag is raised."


def write_report(figures: Figures, path: Path) -> None:
    """Write the figures of a product, and of its series, as one HTML page."""
    with figures.file.kept_open():
        page = _page(figures)
    write_text(path, page)


def _page(figures: Figures) -> str:
    """Return the report's HTML."""
    series, file = figures.series, figures.file
    quality, biases, attributes = series.quality, series.biases, file.attributes
    told = map(attributes.get, ("simulated", "inner_rays_dropped", "large_faults"))
    cautions = list(filter(None, [*told, figures.product.mixture]))
    doubtful = bool(biases or figures.product.mixture or "large_faults" in attributes)
    raised = [(flag, sum(flag in each for each in quality)) for flag in QualityFlag if any(flag in q for q in quality)]
    terms = file.load("instrument") if "instrument" in file.groups else xr.Dataset()
    pictures = {
        "planes": figures.planes(),
        "profiles": figures.profiles(),
        "harmonics": figures.harmonics(),
        "budget": diagnostics.budget(figures.fields, file.load("transfer") if "transfer" in file.groups else None),
    }
    if inner := figures.inner():
        pictures["inner"] = inner
    if maps := diagnostics.instrument(terms):
        pictures["instrument"] = maps
    if hours := figures.hours():
        pictures["hours"] = hours
    if "solver" in file.groups:
        pictures["rounds"] = diagnostics.rounds(file.load("solver"))
    if len(series.times) > 1:
        pictures["series"] = figures.time_series()
    left_out = []
    if "examples" in file.groups:
        pictures["images"] = figures.images(tomllib.loads(attributes["configuration"])["binning"]["core_re"])
    if "frames" in file.groups:
        frames = file.load("frames")
        pictures["geometry"] = figures.geometry(frames)
        columns = (frames[name].values for name in ("frame_time", "camera", "source", "left_out"))
        left_out = [(iso(time), *rest) for time, *rest in zip(*columns, strict=True) if rest[-1]]
    means = zip(SERIES_RE, *series.means[np.searchsorted(series.times, figures.time)], strict=True)
    spheres = "; ".join(f"{mean:.4g} ± {sigma:.2g} at {radius:g} Re" for radius, mean, sigma in means)
    return _PAGES.get_template("report.html.j2").render(
        name=file.path.name,
        time=iso(figures.time),
        times=[iso(time) for time in series.times],
        verdict=_verdict([flag for flag, _ in raised], doubtful, "simulated" in attributes),
        storms=series.storms,
        has_transfer="transfer" in file.groups,
        terms=diagnostics.instrument_numbers(terms),
        physics=cautions + (biases or [attributes["corrections"]]),
        flags=[(flag.meanings()[0], count) for flag, count in raised],
        numbers=[*_numbers(figures.fields), ("Mean over spheres (cm⁻³)", spheres), *_freedom(file)],
        pictures={name: base64.b64encode(png_bytes(figure)).decode() for name, figure in pictures.items()},
        left_out=left_out,
        attributes=attributes,
        lists={
            k: json.loads(attributes[k]) for k in ("input_files", "spice_kernels", "auxiliary_files", "missing_inputs")
        },
        files=[(Path(each.path).name, QualityFlag(each.flags[0])) for each in series.outlines],
    )
