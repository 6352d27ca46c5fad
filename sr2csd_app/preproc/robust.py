"""A spread that outliers do not widen."""

import numpy as np

MAD_TO_SD = 1.4826
"""A normal distribution's standard deviation over its median absolute deviation."""


def robust_sd(values: np.ndarray) -> float:
    """The standard deviation of `values`, from their median absolute deviation."""
    return float(MAD_TO_SD * np.median(np.abs(values - np.median(values))))
