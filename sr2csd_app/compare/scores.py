"""The metrics of reproducibility. The tables, maps, tests and report all follow from `METRICS`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.peaks import find_peaks
from . import metrics


@dataclass(frozen=True, eq=False)
class FodPair:
    """One method's FODs (V, p) from two scans, in the same voxels and axes."""

    first: np.ndarray
    second: np.ndarray

    @cached_property
    def peak_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """AE and PNE, which share one search for peaks."""
        return metrics.symmetric_peak_errors(find_peaks(self.first), find_peaks(self.second))


@dataclass(frozen=True, kw_only=True)
class Metric:
    """`name` is its column in the tables, and `score` gives its value in each voxel."""

    name: str
    title: str
    description: str
    units: str | None = None
    higher_is_better: bool
    score: Callable[[FodPair], np.ndarray]

    @property
    def heading(self) -> str:
        """The title with its units."""
        if not self.units:
            return self.title
        return f"{self.title} ({'°' if self.units == 'degrees' else self.units})"


MSE = Metric(
    name="mse",
    title="MSE",
    description="Squared distance between the two FODs at unit energy, summed over their coefficients",
    higher_is_better=False,
    score=lambda fods: metrics.mse(fods.first, fods.second),
)
ACC = Metric(
    name="acc",
    title="ACC",
    description="Angular correlation coefficient, with l = 0",
    higher_is_better=True,
    score=lambda fods: metrics.acc(fods.first, fods.second),
)
METRICS = (
    MSE,
    ACC,
    Metric(
        name="acc_no_l0",
        title="ACC without l = 0",
        description="Angular correlation coefficient, without l = 0",
        higher_is_better=True,
        score=lambda fods: metrics.acc_without_l0(fods.first, fods.second),
    ),
    Metric(
        name="ae",
        title="AE",
        description="Angular error of the peaks, averaged over taking either scan as the reference",
        units="degrees",
        higher_is_better=False,
        score=lambda fods: fods.peak_errors[0],
    ),
    Metric(
        name="pne",
        title="PNE",
        description="Peak number error, averaged over taking either scan as the reference",
        higher_is_better=False,
        score=lambda fods: fods.peak_errors[1],
    ),
)
