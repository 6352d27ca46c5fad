"""One smooth receive field for all volumes.

A voxel's attenuation and anisotropy say what tissue it holds, and a receive field changes neither. So the
logarithm of the signal is fitted as a free function of those two plus a smooth function of position. Contrast
between tissues goes into the first, however the tissues are arranged, and only the second is the field.
"""

import numpy as np
from scipy import ndimage

from ..core.gradients import Gradients
from .anisotropy import shell_moments
from .mask import THIN, head_scale, mean_volume, neighbours, voxel_sizes

SMOOTHNESS_MM = 45.0
"""The correlation length of the Gaussian process that models the logarithm of the field."""

_FIELD_SD = 0.3
_ANATOMY_MM = 12.0  # What the fit leaves is anatomy, which repeats over about this length.
_SAMPLES = 30_000
_MIN_SAMPLES = 200
_MAX_TERMS = 160


def bias_field(dwi: np.ndarray, gradients: Gradients, mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The field (x, y, z) to divide `dwi` by. Its geometric mean in `mask` is 1.

    It is 1 everywhere if the mask holds too little tissue to tell.
    """
    b0 = mean_volume(dwi, gradients.b0_shell.volumes)
    inner = ndimage.binary_erosion(mask, neighbours(mask.shape), 2, border_value=1) & (b0 > 0)
    voxels = _sample(inner)
    shell = max(gradients.shells, key=lambda shell: (len(shell.volumes) >= 12, -shell.b))
    mean, tensors = shell_moments(dwi, gradients, shell.volumes, voxels)
    usable = mean > 0
    if usable.sum() < _MIN_SAMPLES:
        return np.ones(mask.shape, np.float32)
    voxels, mean = tuple(index[usable] for index in voxels), mean[usable]
    attenuation = _hats(np.log(mean / b0[voxels]), 10)
    anisotropy = _hats(np.linalg.norm(tensors[usable], axis=(1, 2)) / mean, 6)
    tissue = (attenuation[:, :, None] * anisotropy[:, None]).reshape(len(mean), -1)

    sizes = voxel_sizes(affine) / head_scale(mask.shape, affine)
    bases, terms = _smooth_basis(mask.shape, sizes)
    x, y, z = (basis[:, term][index] for basis, term, index in zip(bases, terms, voxels, strict=True))
    per_cell = np.where(np.array(mask.shape) < THIN, mask.shape, np.maximum(_ANATOMY_MM / sizes, 1)).prod()
    repeats = max(1.0, per_cell * len(mean) / inner.sum())
    weights = np.zeros([basis.shape[1] for basis in bases])
    weights[terms] = _fit(x * y * z, tissue, np.log(mean / np.median(mean)), repeats)

    logs = np.einsum("xi,yj,zk,ijk->xyz", *bases, weights, optimize=True)
    logs = np.clip(logs, logs[mask].min(), logs[mask].max())
    return np.exp(logs - logs[mask].mean()).astype(np.float32)


def _sample(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """Indices of the voxels of `mask` on a lattice that is the same for any order and direction of axes."""
    x, y, z = (np.minimum(np.arange(size), np.arange(size)[::-1]) for size in mask.shape)
    period = max(1, round(mask.sum() / _SAMPLES))
    return np.nonzero(mask & ((x[:, None, None] + y[:, None] + z) % period == 0))


def _hats(values: np.ndarray, count: int) -> np.ndarray:
    """A basis (V, count) of the piecewise linear functions of `values`."""
    low, high = np.percentile(values, [0.2, 99.8])
    position = np.clip((values - low) / max(high - low, 1e-2), 0, 1) * (count - 1)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)


def _smooth_basis(
    shape: tuple[int, ...], sizes: np.ndarray
) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
    """The Gaussian process's eigenfunctions along each axis, and the indices of their strongest products."""
    bases, variances = [], []
    for size, mm in zip(shape, sizes, strict=True):
        distance = np.subtract.outer(np.arange(size), np.arange(size)) * mm
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (distance / SMOOTHNESS_MM) ** 2))
        strong = values > 1e-4 * values[-1]
        bases.append(vectors[:, strong] * np.sqrt(values[strong]))
        variances.append(values[strong])
    products = np.einsum("i,j,k->ijk", *variances)
    return bases, np.nonzero(products >= 0.999 * np.sort(products, None)[-_MAX_TERMS:][0])


def _fit(field: np.ndarray, tissue: np.ndarray, logs: np.ndarray, repeats: float) -> np.ndarray:
    """The weights of the `field` terms, by Cauchy-weighted least squares. `repeats` samples count as one."""
    design = np.hstack([field, tissue])
    prior = np.r_[np.full(field.shape[1], _FIELD_SD**-2), np.full(tissue.shape[1], 1e-2)]
    trust, spread = np.ones(len(logs)), 0.1
    for _ in range(5):
        scaled = design * trust[:, None]
        normal = scaled.T @ scaled + np.diag(prior * spread**2 * repeats)
        solution = np.linalg.solve(normal, scaled.T @ (logs * trust))
        residual = logs - design @ solution
        spread = max(1.48 * float(np.median(np.abs(residual))), 0.01)
        trust = (1 + (residual / (2.4 * spread)) ** 2) ** -0.5
    return solution[: field.shape[1]]
