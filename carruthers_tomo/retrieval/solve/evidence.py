"""Moves the widths of priors toward those under which the data are most probable (MacKay 1992)."""

from __future__ import annotations

from collections.abc import Mapping

from ..priors import PosteriorSums, Prior, Widths


def evidence_step(widths: Widths, posterior: Mapping[Prior, PosteriorSums]) -> tuple[Widths, float]:
    """Return widths that are nearer to the evidence's maximum, and the largest change of a variance's logarithm."""
    steps = {prior: prior.updated(widths, moments) for prior, moments in posterior.items()}
    stepped: Widths = {**widths, **{prior: new for prior, (new, _) in steps.items()}}
    return stepped, max(change for _, change in steps.values())
