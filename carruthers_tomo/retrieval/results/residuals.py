"""Compares single frames with the published density, and gives each one's own gain and wander."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..hourly import Followed
from ..inputs.stacks.selection import DISCORDANT, Entry
from ..solve.noise import noise_sigma
from .prediction import Predictor
from .reporting import quantity
from .result import FrameFit


def frame_fits(entries: Sequence[Entry], found: Followed, predict: Predictor, storm: bool) -> Iterator[FrameFit]:
    """Yield one for each of a sample's frames. In `storm` mode the published density is the hourly one."""
    sample, hourly = found.sample, found.hourly()
    chain, camera = predict.calm.model.chains[sample.camera], predict.cameras[sample.camera]
    reports = [(report, chain.own[term]) for term in chain.terms for report in term.own_reports()]
    relative = np.ma.masked_invalid(sample.radiance / (hourly if storm else sample.calm) - 1)
    z = (sample.radiance - hourly - found.own_radiance()) / noise_sigma(sample.variance, sample.calm)
    mean, squares, chi2 = (each.mean(1).filled(np.nan) for each in (relative, relative**2, np.ma.masked_invalid(z**2)))
    for k, entry in enumerate(entries):
        own = [quantity(r, camera, found.own[k, part], np.diag(found.own_variance[k, part])) for r, part in reports]
        numbers = float(mean[k]), float(squares[k] ** 0.5), float(chi2[k])
        seen = found.used[k] and np.isfinite(mean[k])
        yield FrameFit(entry.info, "" if found.used[k] else DISCORDANT, entry.g_factor, *numbers, own if seen else [])
