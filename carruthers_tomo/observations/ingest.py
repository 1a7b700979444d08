"""From one L1C file to one binned file."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config import Config
from ..converters.paths import as_path
from ..converters.times import as_limits
from ..converters.utc import iso
from ..errors import InputError
from ..physics.constants import RE_KM
from ..system.progress import log, track
from .binned import BinnedFile, FrameInfo, write_binned
from .binning import Bins, bin_frame
from .l1c import Frame, L1CFile
from .spice import Ephemeris

_FEWEST_BINS = 20


def bin_file(
    path: str | Path,
    out: str | Path,
    config: Config | None = None,
    start: Any = None,
    end: Any = None,
) -> BinnedFile:
    """Bin the file's frames, or those from `start` to `end`. Flagged frames are binned too, and marked."""
    config, out, (start, end) = config or Config(), as_path(out), as_limits(start, end)
    with Ephemeris(config.spice.kernels, config.spice.body_id) as ephemeris, L1CFile(path) as file:
        if untimed := int(np.isnat(file.times).sum()):
            log.warning("%s: leaving out %d of %d frames, for want of a time", file.name.path, untimed, len(file))
        timed = ((k, t) for k, t in enumerate(file.times) if not np.isnat(t))
        wanted = [k for k, t in timed if (start is None or t >= start) and (end is None or t <= end)]
        infos: list[FrameInfo] = []
        binned: list[Bins | None] = []
        for index in track(sorted(wanted, key=lambda k: file.times[k]), "Binning frames", len(wanted)):
            info = FrameInfo(
                file.name.camera, file.times[index], file.name.path.name, " ".join(file.flags[index]), file.fault(index)
            )
            bins = None
            if not info.fault:
                info, bins = _bin_one(file, index, info, ephemeris, config)
            infos.append(info)
            binned.append(bins)
        parent = {
            "name": file.name.path.name,
            "bytes": file.name.path.stat().st_size,
            "release": file.release,
            "data_sha256": file.digest,
            **({"frames_without_time": untimed} if untimed else {}),
            **({"simulated": True} if file.is_simulated else {}),
        }
    write_binned(out, infos, binned, (config.binning.radial, config.binning.angular), parent)
    return BinnedFile(out)


def _bin_one(
    file: L1CFile, index: int, info: FrameInfo, ephemeris: Ephemeris, config: Config
) -> tuple[FrameInfo, Bins | None]:
    """Return one frame's description and its bins, which are None if it has a fault."""
    times, position_km = file.times[index : index + 1], file.position_km[index]
    if ephemeris.kernels:
        own, position_km = position_km, ephemeris.spacecraft_km(times)[0]
        info = replace(info, position_difference_km=float(np.linalg.norm(position_km - own)))
        if not info.position_difference_km <= config.spice.max_position_difference_km:
            raise InputError(
                f"{file.name.path}: at {iso(info.time)} its position is {info.position_difference_km:.0f} km from that "
                f"in {ephemeris.source}, more than spice.max_position_difference_km"
            )
    sky, frame = ephemeris.sky(times), file.frame(index)
    position_re = sky.gcrs_to_gse[0] @ position_km / RE_KM
    info = replace(info, position_re=tuple(position_re), sun_distance_au=float(sky.sun_distance_au[0]))
    if not _sees_earth(frame, position_km):
        return replace(info, fault="Earth is outside the image"), None
    bins = bin_frame(frame, position_re, sky.gcrs_to_gse[0], sky.moon_km[0] / RE_KM, config.binning)
    if np.isfinite(bins.radiance).sum() < _FEWEST_BINS:
        return replace(info, fault="no valid pixels"), None
    if not np.nanmedian(bins.radiance) > 0:
        return replace(info, fault="no signal"), None
    return replace(info, rejected_pixels=bins.rejected_pixels), bins


def _sees_earth(frame: Frame, position_km: np.ndarray) -> bool:
    col, row, depth = np.linalg.solve(frame.pixel_to_gcrs, -position_km)
    rows, cols = frame.radiance.shape
    return bool(0 < col < cols * depth and 0 < row < rows * depth)
