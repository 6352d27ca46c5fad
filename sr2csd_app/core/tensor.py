"""Diffusion tensors by weighted least squares, batched for speed. DIPY's fit is the test oracle."""

from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .gradients import Gradients
from .threads import blocks, thread_map

_ELEMENTS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_SIGNAL_FLOOR = 1e-4  # of the voxel's largest value, so that the intensity scale does not matter


@dataclass(frozen=True, eq=False)
class Tensors:
    """`eigenvalues` (V, 3) in mm²/s, falling and not negative; the main `direction` (V, 3); and `s0` (V,)."""

    eigenvalues: np.ndarray
    direction: np.ndarray
    s0: np.ndarray

    @property
    def md(self) -> np.ndarray:
        """Mean diffusivity."""
        return self.eigenvalues.mean(1)

    @property
    def fa(self) -> np.ndarray:
        """Fractional anisotropy; zero where the tensor is."""
        spread = ((self.eigenvalues - self.md[:, None]) ** 2).sum(1)
        return np.sqrt(1.5 * spread / np.maximum((self.eigenvalues**2).sum(1), 1e-20)).clip(0, 1)


def _design(gradients: Gradients) -> np.ndarray:
    x, y, z = gradients.directions.T
    b = np.where(gradients.b0s, 0, gradients.bvals / 1000)
    products = np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.column_stack([-b[:, None] * products, np.ones(len(b))])


def fit_tensor(signal: np.ndarray, gradients: Gradients) -> Tensors:
    """Fit a tensor to each row of `signal` (V, n). Its axes are the scanner's."""
    design = _design(gradients)
    if np.linalg.matrix_rank(design) < 7:
        raise InputError("a tensor needs an unweighted volume and six independent gradient directions")
    inverse = np.linalg.pinv(design)
    outer = (design[:, :, None] * design[:, None, :]).reshape(-1, 49)
    eigenvalues, direction = np.empty((2, len(signal), 3), np.float32)
    s0 = np.empty(len(signal), np.float32)

    def fit(block: slice) -> None:
        rows = signal[block].astype(float)
        top = rows.max(1, keepdims=True).clip(0)
        logs = np.log(np.maximum(rows / np.where(top > 0, top, np.inf), _SIGNAL_FLOOR))
        weights = np.exp(2 * (logs @ inverse.T @ design.T).clip(np.log(_SIGNAL_FLOOR), 2))
        fitted = np.linalg.solve((weights @ outer).reshape(-1, 7, 7), ((weights * logs) @ design)[..., None])
        values, vectors = np.linalg.eigh(fitted[:, _ELEMENTS, 0])
        eigenvalues[block] = np.where(values > 1e-7, values / 1000, 0)[:, ::-1]
        direction[block] = vectors[..., 2]
        s0[block] = np.exp(fitted[:, 6, 0].clip(max=10)) * top[:, 0]

    thread_map(fit, blocks(len(signal), 2048))
    return Tensors(eigenvalues, direction, s0)
