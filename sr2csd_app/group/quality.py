"""Quality measures of a cohort's runs, with the outliers among them."""

from dataclasses import dataclass

import numpy as np

from ..compare.statistics import outliers
from ..records.runs import Run
from ..report.figures import model_name

_RELATIVE_RESOLUTION = 0.03

# The key in a run's or fit's `qc`: the column, its title and description, and the least spread that counts.
_RUN_MEASURES = {
    "snr": ("snr", "SNR", "Signal-to-noise ratio of the unweighted volumes", 0.0),
    "mean_fd": ("mean_fd", "Mean FD (mm)", "Mean framewise displacement, in mm", 0.05),
    "max_fd": ("max_fd", "Largest FD (mm)", "Largest framewise displacement, in mm", 0.2),
    "dropped_slices": ("dropped_slices", "Dropped slices", "Slices whose signal dropped out", 1.0),
    "mask_ml": ("mask_ml", "Mask (ml)", "Volume of the mask, in ml", 0.0),
    "mean_fa": ("mean_fa", "Mean FA", "Mean fractional anisotropy in the mask", 0.0),
    "response_l0": ("response_l0", "Response size", "The l = 0 coefficient of the WM response", 0.0),
    "response_l2_ratio": (
        "response_l2_ratio",
        "Response shape",
        "Minus the l = 2 coefficient of the WM response, over its l = 0 coefficient",
        0.0,
    ),
}
_FIT_MEASURES = {
    "strength": ("k", "K", "Strength of the prior (K for total variation)", 0.1),
    "mean_peaks": ("peaks", "Peaks", "Mean number of peaks in a voxel", 0.0),
    "coherence": ("coherence", "Coherence", "Weighted mean ACC without l = 0 of neighbouring voxels", 0.0),
}


@dataclass(frozen=True, eq=False)
class Measure:
    """One number for each run of a cohort; NaN where a run has none."""

    column: str
    title: str
    description: str
    model: str | None
    values: np.ndarray
    outliers: np.ndarray


def _measure(entry: tuple[str, str, str, float], model: str | None, numbers: list[object]) -> Measure:
    column, title, description, resolution = entry
    if model:
        column, description = f"{column}_{model.replace('-', '_')}", f"{description}, for {model_name(model)}"
    values = np.array(numbers, float)
    typical = abs(np.nanmedian(values)) if np.isfinite(values).any() else 0.0
    marked = outliers(values, max(resolution, _RELATIVE_RESOLUTION * typical))
    return Measure(column, title, description, model, values, marked)


def quality_measures(runs: list[Run]) -> list[Measure]:
    """The measures that at least one of `runs` has."""
    measures = [
        _measure(entry, None, [run.qc.get(key) for run in runs]) for key, entry in _RUN_MEASURES.items()
    ]
    for key, entry in _FIT_MEASURES.items():
        for model in dict.fromkeys(model for run in runs for model in run.fits):
            numbers = [run.fits[model].qc.get(key) if model in run.fits else None for run in runs]
            measures.append(_measure(entry, model, numbers))
    return [measure for measure in measures if np.isfinite(measure.values).any()]


def outlying_columns(measures: list[Measure], index: int) -> list[str]:
    """The measures in which run number `index` is an outlier."""
    return [measure.column for measure in measures if measure.outliers[index]]
