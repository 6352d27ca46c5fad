"""A volume's signal predicted from other volumes of its shell, by a Gaussian process over the directions."""

import numpy as np

from ..core.gradients import Gradients

_SPECTRUM = (100.0, 0, 1.0, 0, 0.3, 0, 0.05)  # The signal's variance in each degree,
_NOISE = 0.15  # and that of the noise.


def _covariance(directions: np.ndarray, noise: float = _NOISE) -> np.ndarray:
    signal = np.polynomial.legendre.legval(directions @ directions.T, _SPECTRUM)
    return signal + noise * np.eye(len(directions))


def prediction_weights(directions: np.ndarray) -> np.ndarray:
    """The matrix (n, n) that predicts each volume from all the others. Its rows sum to 1."""
    precision = np.linalg.inv(_covariance(directions))
    weights = np.diag(np.diag(precision)) - precision
    return weights / weights.sum(1, keepdims=True)


def weights_from(directions: np.ndarray, usable: np.ndarray, noise: float = _NOISE) -> np.ndarray:
    """The matrix (n, n) that predicts every volume from the `usable` ones. Its rows sum to 1."""
    covariance = _covariance(directions, noise)
    weights = np.zeros_like(covariance)
    weights[:, usable] = np.linalg.solve(covariance[np.ix_(usable, usable)], covariance[usable]).T
    return weights / weights.sum(1, keepdims=True)


def fill_missing(signal: np.ndarray, missing: np.ndarray, gradients: Gradients) -> None:
    """Overwrite the `missing` values of `signal` (V, n) with predictions, where their shell has others."""
    for shell in (gradients.b0_shell, *gradients.shells):
        volumes, gaps = shell.volumes, missing[:, shell.volumes]
        rows = np.flatnonzero(gaps.any(1) & ~gaps.all(1))
        patterns, kinds = np.unique(gaps[rows], axis=0, return_inverse=True)
        for kind, lost in enumerate(patterns):
            weights, same = (
                weights_from(gradients.directions[volumes] * (shell.b > 0), ~lost),
                rows[kinds == kind],
            )
            signal[np.ix_(same, volumes[lost])] = np.maximum(
                signal[np.ix_(same, volumes)] @ weights[lost].T, 0
            )
