"""Reprocessing campaigns: a frozen job with a product version of its own, and its comparison with the last version."""

from __future__ import annotations

import re
import shutil
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..config import Config
from ..config.schema import AUXILIARY_KEYS, changed
from ..errors import ConfigError, InputError
from ..products import open_product
from ..products.comparison import NothingShared, summary, write_comparison
from ..products.settings import algorithm
from ..products.stored import ProductFile
from ..system.files import atomic, file_digest
from ..system.progress import log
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


def compare(job: Job) -> str:
    """Write the comparison with the newest earlier version that has the same times, and summarise it."""
    own = {match[1]: path for path in sorted(job.products.glob("*.nc")) if (match := _PRODUCT.fullmatch(path.name))}
    version, others = job.config.product.version, _other_products(job)
    earlier = [v for v, paths in others.items() if _number(v) < _number(version) and own.keys() & paths.keys()]
    previous = max(earlier, key=_number, default=None)
    pairs = [(path, others[previous][time]) for time, path in own.items() if previous and time in others[previous]]
    found, page = [], job.home / "comparison.html"
    if pairs:
        new, old = map(open_product, zip(*pairs, strict=True))
        with suppress(NothingShared):
            found = write_comparison(old, new, (f"version {previous}", f"version {version}"), page)
    rows = [
        {
            "product": each.names[1],
            "previous": each.names[0],
            "median_change": each.median,
            "largest_change": each.largest[0],
            "quality_flag": int(each.flags[1]),
            "previous_quality_flag": int(each.flags[0]),
        }
        for each in found
    ]
    write_record(job.home / "comparison.json", {"version": version, "previous_version": previous, "windows": rows})
    if not found:
        return f"Version {version}: no earlier version has products at the same times to compare."
    told = f"{summary(found)}. Details: {page}"
    return f"Version {version} against {previous}, over {len(found)} of {len(own)} windows: {told}"
