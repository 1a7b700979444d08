"""How the fitted radiances compare with the measured ones."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from ..calm import CalmFit
from ..hourly import HourlyFit
from ..measurements import Measurements
from .quality import Misfit, angular_coverage_deg, misfit


@dataclass(frozen=True)
class Residuals:
    """The fields are those of a `Retrieval` that have the same names."""

    misfit: Misfit
    fitted: np.ndarray
    rejected_views: np.ndarray
    rejected_rays: int
    used_rays: int
    coverage_deg: float
    examples: dict[str, tuple[np.datetime64, np.ndarray, np.ndarray]]

    @classmethod
    def of_fit(cls, measurements: Measurements, calm: CalmFit, hourly: HourlyFit | None) -> Residuals:
        """Return those of the calm fit. A view that it left out is not rejected if it served the hourly change."""
        weights = calm.weights
        kept = [~outliers & ~rejected for outliers, rejected in zip(weights.outliers, weights.rejected, strict=True)]
        predicted = list(calm.end.radiances)
        stormy = set()
        for each in hourly.samples if hourly else ():
            if weights.rejected[number := each.sample.view] and each.used.mean() >= 0.5:
                stormy.add(number)
                if not each.sample.frames:  # then the sample is the whole view
                    predicted[number] = (each.hourly() + each.fault_radiance())[0]
        return cls.of(measurements, predicted, kept, stormy)

    @classmethod
    def of(
        cls,
        measurements: Measurements,
        predicted: list[np.ndarray],
        kept: list[np.ndarray],
        stormy: Set[int] = frozenset(),
    ) -> Residuals:
        """Return those of a fit to the `kept` rays of each view."""
        views = measurements.views
        used = [view for view in views if kept[view.number].any()]
        rejected = np.zeros(measurements.images, bool)
        rejected[[view.image for view in views if view not in used and view.number not in stormy]] = True
        fitted = measurements.as_images(predicted)
        examples = {}
        if measurements.frames:
            observed = measurements.as_images([view.radiance for view in views])
            for camera, name in enumerate(measurements.cameras):
                of_camera = [view for view in used if view.camera == camera]
                for view in of_camera[len(of_camera) // 2 :][:1]:
                    examples[name] = view.time, observed[view.image], fitted[view.image]
        return cls(
            misfit(views, predicted, kept, sum(len(views[k]) for k in stormy)),
            fitted.reshape(measurements.shape),
            rejected,
            rejected_rays=sum(int((~kept[view.number]).sum()) for view in used),
            used_rays=sum(int(each.sum()) for each in kept),
            coverage_deg=angular_coverage_deg(used),
            examples=examples,
        )
