"""Lobes that came from a voxel's neighbours, resized to fit the voxel's own signal.

Neighbours say where fibres point. How much fibre there is, and how much else, the voxel must say itself:
this is what keeps lesions, thin bundles and the edge of CSF from being smoothed away.
"""

from itertools import product

import numpy as np

from ....core.harmonics import coefficient_count, degrees, sh_basis
from ...model import Model
from .smoothing import sampled_directions

_SIZE_SPREAD, _BALANCE_SPREAD = 1.0, 0.07
"""How far the lobes' common size, and their sizes relative to each other, are expected to be off."""
_LEAST_FACTOR = 0.1
_PEDESTAL_RANGE = (0.3, 0.45)
_BROADENING = 0.45
_SIGNAL_COMPONENTS = 32


def nonnegative_fit(gram: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The x ≥ 0 (v, k) that minimises xᵀ `gram` x − 2 `linear` · x, by trying every set of free unknowns."""
    best, gain = np.zeros_like(linear), np.zeros(len(linear))
    for chosen in list(product((False, True), repeat=linear.shape[1]))[1:]:
        free, x = np.flatnonzero(chosen), np.zeros_like(linear)
        x[:, free] = np.linalg.solve(gram[:, free[:, None], free], linear[:, free, None])[..., 0]
        achieved = np.sum(x * linear, axis=1)
        better = (x >= 0).all(1) & (achieved > gain)
        best[better], gain[better] = x[better], achieved[better]
    return best


class Refit:
    """Turns smoothed amplitudes into the coefficients f₀ of `model`, for a signal with this `noise`.

    `degree_weights` says, for each even degree, what share of it is not noise.
    """

    def __init__(self, model: Model, noise: float, degree_weights: np.ndarray) -> None:
        size = coefficient_count(model.lmax)
        basis = sh_basis(sampled_directions(model.lmax), model.lmax)
        self._volumes, self._degrees = model.volumes, degrees(model.lmax)
        self._weights = degree_weights[self._degrees // 2].astype(np.float32)
        self._basis = basis.T.astype(np.float32)
        self._to_coefficients = np.linalg.pinv(basis).T.astype(np.float32)
        self._factors = (basis[:, :6] / basis[0, 0]).astype(np.float32)
        # Signals are held in units of the noise, and on the few components that the model can produce.
        components = np.linalg.svd(model.matrix, full_matrices=False)[0][:, :_SIGNAL_COMPONENTS] / noise
        matrix = model.matrix.T @ components
        self._components = components.astype(np.float32)
        self._to_signal = (self._to_coefficients @ matrix[:size]).astype(np.float32)
        # Without a tissue of its own, grey matter shows as a uniform pedestal under the FOD.
        self._has_pedestal = len(matrix) - size < 2
        self._columns = [0] * self._has_pedestal + list(range(size, len(matrix)))
        self._isotropic, self._width = matrix[self._columns], len(matrix)
        anisotropic = self._to_signal - self._to_signal @ np.linalg.pinv(self._isotropic) @ self._isotropic
        products = self._factors[:, :, None] * anisotropic[:, None]
        self._to_factor_signals = products.reshape(len(basis), -1).astype(np.float32)

    def __call__(self, amplitudes: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """f₀ (v, p) from the smoothed anisotropic `amplitudes` (v, directions) and `signal` (v, n)."""
        measured = signal[:, self._volumes] @ self._components
        lobes = np.maximum(amplitudes, 0, order="C")
        for _ in range(2):
            lobes = self._resized(lobes, measured)
        fod = self._nearly_nonnegative(lobes @ self._to_coefficients * self._weights)
        lobes = fod @ self._basis
        scale, isotropic = np.split(self._amounts(lobes, measured), [1], axis=1)
        fod *= scale
        if self._has_pedestal:
            fod *= self._taper(isotropic[:, :1] * self._basis[0, 0], scale * lobes.max(1, keepdims=True))
        prior = np.pad(fod, [(0, 0), (0, self._width - fod.shape[1])])
        prior[:, self._columns] += isotropic
        return prior

    def _resized(self, lobes: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The lobes times the factor of degree 2 that best fits the signal, isotropic tissues aside.

        So smooth a factor can resize up to three lobes, but can hardly turn one, and cannot make one.
        """
        signals = (lobes @ self._to_factor_signals).reshape(len(lobes), 6, -1).astype(float)
        stiffness = np.diag(np.array([_SIZE_SPREAD] + 5 * [_BALANCE_SPREAD]) ** -2)
        gram = signals @ signals.transpose(0, 2, 1) + stiffness
        change = np.linalg.solve(gram, signals @ (measured - signals[:, 0])[..., None])[..., 0]
        return lobes * np.maximum(1 + change.astype(np.float32) @ self._factors.T, _LEAST_FACTOR)

    def _nearly_nonnegative(self, fod: np.ndarray) -> np.ndarray:
        """Fill in the series' negative ringing now; left to Eq. 8, it would add to the voxel's density."""
        for _ in range(2):
            fod -= 1.8 * np.minimum(fod @ self._basis, 0) @ self._to_coefficients
        return fod

    def _amounts(self, lobes: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The scale of the lobes, then the amount of each isotropic part, none of them negative."""
        columns = np.empty((len(lobes), 1 + len(self._isotropic), measured.shape[1]))
        columns[:, 0], columns[:, 1:] = lobes @ self._to_signal, self._isotropic
        gram = columns @ columns.transpose(0, 2, 1) * (1 + 1e-9 * np.eye(columns.shape[1]))
        linear = (columns @ measured[..., None])[..., 0]
        gram[:, 0, 0] += _SIZE_SPREAD**-2
        linear[:, 0] += _SIZE_SPREAD**-2
        return nonnegative_fit(gram, linear).astype(np.float32)

    def _taper(self, pedestal: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Factors (v, p) that broaden lobes which hardly rise above their pedestal.

        Degrees above 2 are resolved only where the FOD touches zero. On a pedestal they are mostly noise,
        and their ripples would count as peaks.
        """
        weakness = np.interp(pedestal / np.maximum(height, 1e-30, dtype=float), _PEDESTAL_RANGE, (0, 1))
        exponents = np.maximum(np.arange(0, self._degrees[-1] + 1, 2) - 2, 0)
        return (_BROADENING ** (weakness * exponents)).astype(np.float32)[:, self._degrees // 2]
