"""Reprocessing campaigns: a frozen job with a product version of its own, and its comparison with the last version."""

from __future__ import annotations

import re
import shutil
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..config import Config
from ..config.schema import AUXILIARY_KEYS, changed
from ..errors import ConfigError, InputError
from ..products.planes import REQUIRED_ABOVE_CM3
from ..products.settings import algorithm
from ..products.stored import ProductFile
from ..system.files import atomic, file_digest
from ..system.progress import log, track
from .job import Job, write_record

_PRODUCT = re.compile(r".*_(\d{8}T\d{6})_v([\d.]+)\.nc")


def _number(version: str) -> tuple[int, ...]:
    return (*map(int, version.split(".")), 0, 0)[:3]


def _other_products(job: Job) -> dict[str, dict[str, Path]]:
    """Return the other products by version and then time, in the same output folder."""
    found: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in sorted([*job.out.glob("products/*.nc"), *job.out.glob("campaigns/*/products/*.nc")]):
        if path.parent != job.products and (match := _PRODUCT.fullmatch(path.name)):
            found[match[2]][match[1]] = path
    return found


def _comparable(job: Job) -> dict[str, Any]:
    """Return a job's settings by key, with each table replaced by a digest of its content."""
    values = {
        f"{name}.{key}": value for name, section in job.config if name != "format_version" for key, value in section
    }
    for key in map(".".join, AUXILIARY_KEYS):
        values[key] = values[key] and values[key].is_file() and file_digest(values[key])
    return values | {"the inputs": [path.resolve() for path in job.inputs], "the date range": job.limits}


def define(
    out: Path, name: str, inputs: tuple[Path, ...], config: Config | None, start: str | None, end: str | None
) -> Job:
    """Return a new campaign, or the frozen one of that name.

    Whatever is given again must agree with what was frozen.
    """
    frozen = Job.load(out, name)
    chosen = config is not None and "version" in config.product.model_fields_set
    if frozen:
        config = config or frozen.config
        if not chosen:
            config = changed(config, "product", version=frozen.config.product.version)
        given = {"inputs": inputs or frozen.inputs, "start": start or frozen.start, "end": end or frozen.end}
        old, new = _comparable(frozen), _comparable(frozen.model_copy(update=given | {"config": config}))
        if differing := [key for key in old if old[key] != new[key]]:
            raise ConfigError(
                f"campaign {name!r} is frozen, and this differs in {', '.join(differing)}: "
                "resume it with only --name and --out, or choose a new name"
            )
        return _resumed(frozen)
    if not inputs:
        raise ConfigError(f"{out} has no campaign {name!r}; to start one, give its input files or folders")
    job = Job(inputs=inputs, out=out, config=config or Config(), start=start, end=end, campaign=name)
    taken = _taken_versions(job)
    if chosen and _number(job.config.product.version) in taken:
        raise ConfigError(f"product.version {job.config.product.version} is already used in {out}: choose a new one")
    return _with_next_version(job, taken) if taken and not chosen else job


def _taken_versions(job: Job) -> set[tuple[int, ...]]:
    """Return the versions of the other products in a job's output folder, and of the jobs that are stored there."""
    names = (path.parents[1].name for path in job.out.glob("campaigns/*/state/job.json"))
    stored = filter(None, (Job.load(job.out, name) for name in (None, *names)))
    return {_number(version) for version in (*_other_products(job), *(each.config.product.version for each in stored))}


def _with_next_version(job: Job, taken: set[tuple[int, ...]]) -> Job:
    return job.model_copy(update={"config": changed(job.config, "product", version=f"{max(taken)[0] + 1}.0")})


def _resumed(frozen: Job) -> Job:
    """Return a frozen campaign as it goes on. If another algorithm began it, that is under a new version."""
    version = frozen.config.product.version
    for path in sorted(frozen.products.glob(f"[!.]*_v{version}.nc")):
        with suppress(InputError):
            made_by = ProductFile(path).attributes["software_version"]
            if algorithm(made_by) != algorithm():
                job = _with_next_version(frozen, _taken_versions(frozen))
                told = "Release %s made version %s of this campaign, so it is made again as version %s"
                log.warning(told, made_by, version, job.config.product.version)
                return job
            break
    return frozen


def freeze(job: Job) -> Job:
    """Store the job with copies of its tables, so that later edits to them do not reach it."""
    with job.locked():
        if frozen := Job.load(job.out, job.campaign):
            return _resumed(frozen)
        for section, name in AUXILIARY_KEYS:
            if source := getattr(getattr(job.config, section), name):
                copy = job.state / name / source.name
                with atomic(copy) as partial:
                    shutil.copyfile(source, partial)
                job = job.model_copy(update={"config": changed(job.config, section, **{name: copy})})
        job.save()
    return job


def _difference(new: Path, old: Path) -> dict[str, Any] | None:
    """Return how two products differ over the voxels at 25 cm^-3 or more, at the first time in both.

    None if they share no time or grid.
    """
    with ProductFile(new).open() as ours, ProductFile(old).open() as theirs:
        times = np.intersect1d(ours["time"], theirs["time"])
        if not len(times) or ours["density"].shape[1:] != theirs["density"].shape[1:]:
            return None
        after, before = ours.sel(time=times[0]), theirs.sel(time=times[0])
        counted = before["density"].values >= REQUIRED_ABOVE_CM3
        if not counted.any():
            return None
        change = after["density"].values[counted] / before["density"].values[counted] - 1
        return {
            "product": new.name,
            "previous": old.name,
            "median_change": float(np.median(change)),
            "largest_change": float(change[abs(change).argmax()]),
            "quality_flag": int(after["quality_flag"]),
            "previous_quality_flag": int(before["quality_flag"]),
        }


def compare(job: Job) -> str:
    """Write comparison.json against the newest earlier version that has the same times, and summarise it."""
    own = {match[1]: path for path in sorted(job.products.glob("*.nc")) if (match := _PRODUCT.fullmatch(path.name))}
    version, others = job.config.product.version, _other_products(job)
    earlier = [v for v, paths in others.items() if _number(v) < _number(version) and own.keys() & paths.keys()]
    previous = max(earlier, key=_number, default=None)
    pairs = [(path, others[previous][time]) for time, path in own.items() if previous and time in others[previous]]
    rows = [row for pair in track(pairs, "Comparing versions", len(pairs)) if (row := _difference(*pair))]
    write_record(job.home / "comparison.json", {"version": version, "previous_version": previous, "windows": rows})
    if not rows:
        return f"Version {version}: no earlier version has products at the same times and on the same grid to compare."
    largest = max((row["largest_change"] for row in rows), key=abs)
    flags = sum(row["quality_flag"] != row["previous_quality_flag"] for row in rows)
    return (
        f"Version {version} against {previous}, over {len(rows)} of {len(own)} windows: median change "
        f"{np.median([row['median_change'] for row in rows]):+.2%}, largest {largest:+.2%}, {flags} with other flags. "
        f"Details: {job.home / 'comparison.json'}"
    )
