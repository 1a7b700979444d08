"""One self-contained HTML page for a product or a series."""

from __future__ import annotations

import json
import os
import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr

from ..converters.utc import iso
from ..retrieval import QualityFlag
from ..retrieval.terms.base import Cause
from ..system.files import write_text
from . import diagnostics
from .figures import Figures
from .health import REMARKS, drifts, worst_frames
from .inner import exobase_lines
from .pages import embedded, render
from .planes import REQUIRED_ABOVE_CM3
from .series import SERIES_RE
from .stored import ProductFile

_MOST_FRAMES = 100  # of the worst that are listed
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
        page = _page(figures, path.parent)
    write_text(path, page)


def _windows(figures: Figures, folder: Path) -> list[tuple[str, str, QualityFlag, str, list[str]]]:
    """Return each window's name, the link to its own page if it has one, its flags, its numbers and its remarks."""
    rows = []
    for outline, health in zip(figures.series.outlines, figures.series.health, strict=True):
        page = Path(outline.path).with_suffix(".html")
        link = "./" + quote(os.path.relpath(page, folder)) if page.exists() else ""
        rows.append((Path(outline.path).name, link, QualityFlag(outline.flags[0]), str(health), health.remarks))
    return rows


def _page(figures: Figures, folder: Path) -> str:
    """Return the HTML of a report in this folder."""
    series, file = figures.series, figures.file
    quality, biases, attributes = series.quality, series.biases, file.attributes
    worst, told = worst_frames(series.health), [attributes[name] for name in REMARKS if name in attributes]
    if len(series.health) > 1:
        remarked = sum(bool(each.remarks) for each in series.health)
        told = drifts(series.health) + [f"See the remarks on {remarked} of the windows."] * bool(remarked)
    doubtful = bool(biases or figures.product.mixture or told or any(not why for *_, why in worst))
    told += [f"{len(worst)} frame{'s fit' if len(worst) > 1 else ' fits'} badly: see the worst frames."] * bool(worst)
    cautions = list(filter(None, [attributes.get("simulated"), *told, figures.product.mixture]))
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
    if len(series.health) > 1:
        pictures["mission"] = figures.mission()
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
    return render(
        "report.html.j2",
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
        pictures={name: embedded(figure) for name, figure in pictures.items()},
        left_out=left_out,
        attributes=attributes,
        lists={
            k: json.loads(attributes[k]) for k in ("input_files", "spice_kernels", "auxiliary_files", "missing_inputs")
        },
        windows=_windows(figures, folder),
        worst=worst[:_MOST_FRAMES],
    )
