"""What an operator follows from window to window: the fit, the cameras, and the frames that fit worst."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..converters.utc import iso
from .stored import ProductFile

# The root's or the instrument's variables that are followed, with their labels.
FOLLOWED = {
    "chi2": "χ² per ray",
    "wfi_gain": "WFI's gain over NFI's",
    "escape_flux": "Escape flux (cm⁻² s⁻¹)",
    **{f"{camera}_background": f"{camera.upper()}'s background (R)" for camera in ("nfi", "wfi")},
    **{
        f"{camera}_pointing_{axis}": f"{camera.upper()}'s pointing by {axis} (pixels)"
        for camera in ("nfi", "wfi")
        for axis in ("column", "row")
    },
}
REMARKS = ("poor_fit", "inner_rays_dropped", "large_faults")  # the attributes that say what was wrong
_BAD_CHI2 = 5.0  # of a frame: times that of its camera's median frame, and of noise alone
_MOST_FRAMES = 20  # that are listed for one window
_DRIFT_SIGMAS, _LEAST_DRIFT = 3.0, {"wfi_gain": 0.02}


@dataclass(frozen=True)
class Health:
    """Of one window, in plain values."""

    values: dict[str, list[float]] = field(default_factory=dict)  # each of `FOLLOWED` that it has, and its 1 sigma
    remarks: list[str] = field(default_factory=list)
    frames: list[list] = field(default_factory=list)  # the time, camera, chi2 and why it was left out, of the worst

    @classmethod
    def of(cls, file: ProductFile) -> Health:
        known = file.summary.isel(time=0)
        known = known.merge(file.load("instrument"), compat="override") if "instrument" in file.groups else known
        values = {
            name: [float(known[name]), float(known.get(f"{name}_uncertainty", 0))]
            for name in FOLLOWED
            if name in known and np.isfinite(known[name])
        }
        remarks = [file.attributes[name] for name in REMARKS if name in file.attributes]
        return cls(values, remarks, _worst_frames(file) if "frames" in file.groups else [])

    def __str__(self) -> str:
        shown = (("chi2", "χ² {:.3g}"), ("wfi_gain", "WFI's gain {:.3f}"))
        return ", ".join(form.format(self.values[name][0]) for name, form in shown if name in self.values)


def _worst_frames(file: ProductFile) -> list[list]:
    """Return the frames that fit far worse than their camera's others, or that the fit set aside."""
    frames = file.load("frames")
    cameras, left_out = frames["camera"].values, frames["left_out"].values
    chi2 = frames["frame_chi2"].values if "frame_chi2" in frames else np.full(len(cameras), np.nan)
    bad = np.isfinite(chi2) & (left_out != "")
    for camera in np.unique(cameras[np.isfinite(chi2)]):
        bad |= (cameras == camera) & (chi2 > _BAD_CHI2 * max(np.nanmedian(chi2[cameras == camera]), 1))
    worst = np.flatnonzero(bad)[np.argsort(-chi2[bad])][:_MOST_FRAMES]
    return [[iso(frames["frame_time"].values[k]), str(cameras[k]), float(chi2[k]), str(left_out[k])] for k in worst]


def worst_frames(windows: list[Health]) -> list[list]:
    """Return each such frame of any window once, with its largest chi2, the worst first."""
    rising = sorted((frame for window in windows for frame in window.frames), key=lambda frame: frame[2])
    return sorted({tuple(frame[:2]): frame for frame in rising}.values(), key=lambda frame: -frame[2])


def drifts(windows: list[Health]) -> list[str]:
    """Return a sentence for each term of a camera that moves through the windows by far more than its sigma."""
    found = []
    for name, label in FOLLOWED.items():
        series = np.array([each.values[name] for each in windows if name in each.values])
        if len(series) > 1 and name.startswith(("nfi", "wfi")):
            (first, one), (last, other) = series[np.sort([series[:, 0].argmin(), series[:, 0].argmax()])]
            # The windows' errors of the gain are mostly the same error, so a change shows well within them.
            if abs(last - first) > _LEAST_DRIFT.get(name, _DRIFT_SIGMAS * np.hypot(one, other)):
                found.append(f"{label} {'rose' if last > first else 'fell'} from {first:.3g} to {last:.3g}.")
    return found
