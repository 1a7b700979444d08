"""A seeded Monte Carlo against the mission's requirements, and the paper's Section 6 experiment."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from ..config import Config
from ..config.schema import EXOBASE_KELVIN, changed
from ..converters.utc import DAY, HOUR, duration, iso
from ..observations.detector import CAMERAS
from ..physics.radiance import Density
from ..products.axes import panels
from ..products.figures import save_figure
from ..products.planes import REQUIRED_ABOVE_CM3, draw_planes
from ..retrieval import QualityFlag
from ..retrieval.configured import medium_of, retrieval_device
from ..retrieval.hourly import BASIS
from ..retrieval.measurements import from_rays
from ..retrieval.paper import PaperProblem, product_grid
from ..system.files import write_text
from ..system.progress import log, track
from .camera import Camera
from .exosphere import FlownGas
from .experiments import Experiment, Score, observe, on_grid
from .inner_score import InnerScore, exobase_rows
from .orbit import PERIOD_DAYS, SWING_END
from .truths import TRUTHS, completed, enhanced, make_truth, stormy

ACCURACY, CHANGE, CONFIDENCE = 0.5, 0.2, 0.84  # the mission's requirements
_STACKS, _FRAMES_A_DAY = 7, 30  # each view of a trial stands for the mean of its share of the window's frames
_RISE = np.sin(np.linspace(0, np.pi / 2, 5)) ** 2  # of a storm, from hour to hour
_ROLLS = "shown", "hidden"
_LAMBDAS = 10.0 ** np.arange(1, 10.1, 0.5)
_PAPER_START = np.datetime64("2026-03-20", "ms")

Photograph = Callable[[Callable[[np.datetime64], Density], np.ndarray, int], Experiment]


@dataclass(frozen=True)
class StormScore:
    """How a trial's storm was followed."""

    size: float
    announced: bool
    worst_change: float  # the error of the relative change between any two of its hours
    peak: Score  # of the hourly density there
    calm: Score


@dataclass(frozen=True)
class Trial:
    """The outcome of one trial of the Monte Carlo."""

    truth: str
    middle: str
    coverage_deg: float
    quality_flag: int
    score: Score
    worst_change: float  # the error of the relative change to the next report
    storm: StormScore
    inner: InnerScore | None = None  # where the inner gas was retrieved


@dataclass(frozen=True)
class Comparison:
    """Our retrieval of one truth, beside that of the paper's Eq. 10."""

    truth: str
    ours: Score
    paper_worst: float
    paper_median: float
    paper_lambda: float


def _steady(truth: Density) -> Callable[[np.datetime64], Density]:
    return lambda _: truth


def _true_physics(config: Config, rng: np.random.Generator) -> Config:
    """Return the true settings. The gas does not move as the retrieval is told, but within the stated uncertainties."""
    physics = config.physics
    if physics.is_kinetic:
        kelvin, (warmer, wider, hotter) = medium_of(config).exobase_kelvin, rng.normal(size=3)
        radius = physics.satellite_radius_re * np.exp(wider * physics.satellite_radius_uncertainty)
        return changed(
            config,
            "physics",
            exobase_temperature=float(np.clip(kelvin + warmer * physics.temperature_uncertainty, *EXOBASE_KELVIN)),
            satellite_radius_re=float(np.clip(radius, 1, 30)),
            hot_share=min(abs(physics.hot_share + hotter * physics.hot_share_uncertainty), 1.0),
        )
    told, error = config.physics.temperature, rng.normal(0, config.physics.temperature_uncertainty)
    if isinstance(told, int | float):
        return changed(config, "physics", temperature=max(told + error, told / 2))
    return changed(config, "physics", temperature=tuple((radius, max(k + error, k / 2)) for radius, k in told))


def _storm_trial(
    calm: Experiment, truth: Density, photograph: Photograph, config: Config, rng: np.random.Generator
) -> StormScore:
    """Add single frames of a storm's rise, hour by hour, between two of a window's stacks."""
    size, peak_re, lopsided = rng.uniform(0.2, 0.5), rng.uniform(3.5, 8), rng.normal(0, 0.2, 3)
    hours = (calm.times[len(calm.times) // 2] + DAY).astype("M8[h]").astype("M8[ms]") + HOUR * np.arange(len(_RISE))
    gases = {hour: stormy(truth, size * share, peak_re, lopsided) for hour, share in zip(hours, _RISE, strict=True)}
    result, grid = calm.joined(photograph(gases.__getitem__, hours, 1)).retrieve(config), product_grid(config)
    assert result.change is not None
    steps = np.searchsorted(result.hours, hours)
    hourly = result.estimate.changing(BASIS, result.change.mean[steps], result.change.factor[steps])
    density, sigma = np.array(list(hourly.on_grid(grid))).swapaxes(0, 1)
    known = np.array([on_grid(gas, grid) for gas in gases.values()])
    found, true = (each[:, known[0] >= REQUIRED_ABOVE_CM3] for each in (density.clip(1e-9), known))
    worst = max(abs(found[k:] / found[k] - true[k:] / true[k]).max() for k in range(len(hours)))
    announced = any(storm.start <= hours[-1] <= storm.end for storm in result.storms)
    scores = Score.of(density[-1], sigma[-1], known[-1]), Score.of(*next(result.estimate.on_grid(grid)), known[0])
    return StormScore(size, announced, float(worst), *scores)


def run_trial(index: int, count: int, seed: int, config: Config) -> Trial:
    """Retrieve two successive reports, by one imperfect pair of cameras, with a change of up to 30% between their
    truths.

    The first is then retrieved again with a storm in it.
    """
    rng, grid = np.random.default_rng([seed, index]), product_grid(config)
    name, days = TRUTHS[index % len(TRUTHS)], config.windows.length_days
    # Each truth goes round the orbit, starting at the end of the swing, which is the hardest place.
    lap, laps = index // len(TRUTHS), -(-count // len(TRUTHS))
    middle = SWING_END + duration(24 * PERIOD_DAYS * (lap + (lap > 0) * rng.uniform(-0.5, 0.5)) / laps)
    offsets = np.array([duration(24 * days * ((k + 0.5) / _STACKS - 0.5)) for k in range(_STACKS)])
    frames = max(round(_FRAMES_A_DAY * days / _STACKS), 1)
    first = make_truth(name, int(rng.integers(2**31)))
    difference = rng.uniform(-0.3, 0.3), rng.uniform(2, 20)
    faults, real, reports = int(rng.integers(2**31)), _true_physics(config, rng), []
    escape_speed = first.escape_speed if isinstance(first, FlownGas) else None
    first, medium = completed(first, medium_of(real), config.fits_inner, faults)
    second, roll = enhanced(first, *difference), _ROLLS[index % 2]
    cameras = {camera: Camera(camera, faults) for camera in CAMERAS}

    def photograph(truth_at: Callable[[np.datetime64], Density], times: np.ndarray, stacked: int) -> Experiment:
        snr_db = 45 + 10 * np.log10(stacked)
        return observe(truth_at, times, real, rng, snr_db, cameras, stacked, roll, real.fits_inner, medium)

    for truth, time in ((first, middle), (second, middle + duration(config.windows.step_hours))):
        result = (data := photograph(_steady(truth), time + offsets, frames)).retrieve(config)
        about = result.coverage_deg, int(result.quality)
        inner = InnerScore.of(result, truth, medium.exobase_kelvin, escape_speed)
        reports.append((data, about, inner, *next(result.estimate.on_grid(grid)), on_grid(truth, grid)))
    (data, about, inner, density, sigma, known), (*_, later, _, later_known) = reports
    counted = known >= REQUIRED_ABOVE_CM3
    change = abs(later / np.maximum(density, 1e-9) - later_known / known)[counted].max()
    storm = _storm_trial(data, first, photograph, config, rng)
    return Trial(name, iso(middle), *about, Score.of(density, sigma, known), float(change), storm, inner)


def compare_with_paper(name: str, seed: int, config: Config, figure_path: Path | None = None) -> Comparison:
    """Retrieve ten views in a month at 45 dB, optically thin. Eq. 10 gets the lambda that suits the truth best."""
    config = changed(config, "physics", optical_depth=False, albedo=None)
    truth, grid = make_truth(name, seed), product_grid(config)
    data = observe(
        _steady(truth), _PAPER_START + np.arange(10) * 30 * DAY // 9, config, np.random.default_rng(seed), 45
    )
    known = on_grid(truth, grid)
    density, sigma = next(data.retrieve(config).estimate.on_grid(grid))
    views = from_rays(data.geom, data.radiance, data.variance, data.g_factor).views
    problem = PaperProblem(views, grid, 3, retrieval_device(config))
    scores = {weight: Score.of(problem.density(weight).reshape(known.shape), sigma, known) for weight in _LAMBDAS}
    best = min(scores, key=lambda weight: scores[weight].worst)
    if figure_path:
        figure, rows = panels(12, 7.4, 2, 3, right=1.1, top=0.2)
        fields = {"Default": density, f"Eq. 10, λ = {best:.0e}": problem.density(best).reshape(known.shape)}
        reference = xr.DataArray(known, {"r": grid.r.numpy()}, ("r", "colatitude", "azimuth"))
        for row, (label, field) in zip(rows, fields.items(), strict=True):
            error = 100 * (field / reference - 1)
            draw_planes(row, error, reference, f"{label}: error (%)", "lime", vmin=-30, vmax=30, cmap="berlin")
        figure.suptitle(f"Ten views in a month at 45 dB, {name}. Green contour: 25 cm$^{{-3}}$")
        save_figure(figure, figure_path)
    return Comparison(name, Score.of(density, sigma, known), scores[best].worst, scores[best].median, float(best))


def _cells(scores: list[Score]) -> str:
    """Return a table's cells for some scores together."""
    within = np.average([s.within_2_sigma for s in scores], weights=[s.voxels for s in scores])
    median, sigma = np.median([(s.median, s.median_sigma) for s in scores], 0)
    return f"| {max(s.worst for s in scores):.1%} | {median:.1%} | {within:.1%} | {sigma:.1%}"


def _storm_table(storms: list[StormScore]) -> list[str]:
    changes = 100 * np.array([storm.worst_change for storm in storms])
    return [
        "",
        "| With a storm | Worst voxel | Median error | Within 2σ | Median σ |",
        "|" + " --- |" * 5,
        f"| The gas at its peak {_cells([storm.peak for storm in storms])} |",
        f"| The calm gas {_cells([storm.calm for storm in storms])} |",
        "",
        f"Storms announced: {sum(storm.announced for storm in storms)} of {len(storms)}. The worst error of an hourly "
        f"change is {np.median(changes):.1f} points in the median trial, and {changes.max():.1f} in the worst.",
    ]


def _inner_table(trials: list[Trial]) -> list[str]:
    scores = [trial.inner for trial in trials if trial.inner]
    dropped = sum(bool(trial.quality_flag & QualityFlag.INNER_RAYS_DROPPED) for trial in trials)
    lines = ["", f"The limb's rays were dropped in {dropped} of {len(trials)} trials."] if scores or dropped else []
    if scores:
        lines += ["", "| Below 3 Re | Worst error | Median error | Within 2σ | Median σ |", "|" + " --- |" * 5]
        lines += [f"| The gas from 1.15 Re {_cells([score.gas for score in scores])} |", *exobase_rows(scores)]
    return lines


def _tables(trials: list[Trial], comparisons: list[Comparison]) -> list[str]:
    """Return the lines of all the tables, in Markdown."""
    lines = [
        "| Truth | Trials | Worst voxel | Median error | Within 2σ | Median σ | Worst change (points) | Flagged |",
        "|" + " --- |" * 8,
    ]
    for name in (*dict.fromkeys(trial.truth for trial in trials), "all"):
        own = [trial for trial in trials if name in (trial.truth, "all")]
        lines.append(
            f"| {name} | {len(own)} {_cells([trial.score for trial in own])} "
            f"| {100 * max(trial.worst_change for trial in own):.1f} "
            f"| {sum(bool(trial.quality_flag) for trial in own)} |"
        )
    lines += [
        *_inner_table(trials),
        *_storm_table([trial.storm for trial in trials]),
        "",
        "| Truth | Worst voxel | Median | Within 2σ | Eq. 10 worst | Eq. 10 median | Best λ |",
        "|" + " --- |" * 7,
    ]
    return lines + [
        f"| {c.truth} | {c.ours.worst:.1%} | {c.ours.median:.1%} | {c.ours.within_2_sigma:.1%} "
        f"| {c.paper_worst:.1%} | {c.paper_median:.1%} | {c.paper_lambda:.0e} |"
        for c in comparisons
    ]


def validate(out: Path, config: Config, count: int = 24, seed: int = 0) -> tuple[str, bool]:
    """Write validation.md, validation.json and error_slices.png. Returns the text, and whether it passed."""
    config = changed(config, "retrieval", mode="quiet")
    trials = []
    for index in track(range(count), "Monte Carlo trials", count):
        trials.append(trial := run_trial(index, count, seed, config))
        where = trial.truth, trial.middle[:10], trial.coverage_deg, trial.quality_flag
        log.info("%s at %s (%.0f degrees, flag %d): %s", *where, trial.score)
    names = TRUTHS[:count]
    comparisons = [
        compare_with_paper(name, seed, config, out / "error_slices.png" if name == names[0] else None)
        for name in track(names, "The paper's experiment", len(names))
    ]
    accurate = np.mean([trial.score.worst <= ACCURACY for trial in trials])
    precise = np.mean([trial.worst_change <= CHANGE for trial in trials])
    hourly = np.mean([trial.storm.worst_change <= CHANGE for trial in trials])
    passed = bool(min(accurate, precise, hourly) >= CONFIDENCE)
    verdict = (
        f"Every voxel within {ACCURACY:.0%}: {accurate:.0%} of trials. Every change within {100 * CHANGE:.0f} points: "
        f"{precise:.0%} of trials, and from hour to hour in a storm {hourly:.0%}. "
        f"The mission requires {CONFIDENCE:.0%}: {'met' if passed else 'NOT MET'}."
    )
    text = "\n".join([verdict, "", *_tables(trials, comparisons), ""])
    record = {"format_version": 1, "seed": seed, "passed": passed}
    record |= {"trials": list(map(asdict, trials)), "section_6": list(map(asdict, comparisons))}  # type: ignore[dict-item]
    write_text(out / "validation.json", json.dumps(record, indent=1))
    write_text(out / "validation.md", text)
    return text, passed
