"""Multi-tissue intensity normalisation in the log domain (Raffelt 2017, Dhollander 2021).

MRtrix3's `mtnormalise` is the test oracle.
"""

from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError

REFERENCE = 1 / np.sqrt(4 * np.pi)
"""The l = 0 coefficient of a voxel that is full of tissue."""

_ORDER = 3
_ITERATIONS = 15
_BALANCE_ITERATIONS = 7


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The `field` (V,) to divide every tissue by, and the tissues' weights in its estimate."""

    field: np.ndarray
    balance: dict[str, float]


def _polynomials(mask: np.ndarray) -> np.ndarray:
    """Monomials (V, k) of position. Their span is the same on any affine grid, so indices serve."""
    points = np.argwhere(mask).astype(float)
    points = (points - points.mean(0)) / np.maximum(points.std(0), 1)
    powers = [p for p in np.ndindex(*(_ORDER + 1,) * 3) if sum(p) <= _ORDER]
    return np.column_stack([np.prod(points**p, axis=1) for p in powers])


def _inliers(total: np.ndarray, reach: float) -> np.ndarray:
    """Voxels whose logarithm lies within `reach` interquartile ranges of the quartiles."""
    logs = np.log(total, where=total > 0, out=np.full(len(total), -np.inf))
    low, high = np.percentile(logs[total > 0], [25, 75])
    return (logs >= low - reach * (high - low)) & (logs <= high + reach * (high - low))


def _least_squares(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-12)[0]


def normalise_tissues(tissues: dict[str, np.ndarray], mask: np.ndarray) -> Normalisation:
    """The smooth field that brings the balanced sum of `tissues`, each (V, p), to `REFERENCE` everywhere."""
    densities = np.column_stack([rows[:, 0] for rows in tissues.values()]).astype(float).clip(0)
    if len(tissues) < 2 or not densities.any():
        raise InputError("intensity normalisation needs a multi-tissue fit that is not zero")
    basis, field, balance = _polynomials(mask), np.ones(len(densities)), np.ones(len(tissues))
    inliers = _inliers(densities.sum(1), 3.0)
    for _ in range(_ITERATIONS):
        corrected = densities / field[:, None]
        for _ in range(_BALANCE_ITERATIONS):
            balance = _least_squares(corrected[inliers], np.ones(inliers.sum()))
            if (balance <= 0).any():
                tissue = list(tissues)[balance.argmin()]
                raise InputError(
                    f"intensity normalisation finds too little {tissue} in the mask to balance it"
                )
            balance /= np.exp(np.log(balance).mean())
            previous, inliers = inliers, _inliers(corrected @ balance, 1.5)
            if np.array_equal(previous, inliers):
                break
        logs = np.log(densities[inliers] @ balance / REFERENCE)
        field = np.exp(basis @ _least_squares(basis[inliers], logs))
    return Normalisation(field.astype(np.float32), dict(zip(tissues, balance.tolist(), strict=True)))
