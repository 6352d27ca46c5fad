"""The compiled core of `mppca`: the noise level and the signal of each patch.

Images are indexed (z, y, x, volume), and hold only as many slices as a patch: slice z is at z modulo that.
"""

import numpy as np

from ...core.jit import kernel
from .eigen import eigenvalues, leading_vectors, tridiagonalise

# The last axis of the `maps` that `denoise_row` adds to.
WEIGHT = 0
NOISE = 1
RANK = 2

_MIN_VOXELS = 8
"""A patch with fewer measured voxels has too few eigenvalues to show its noise, and is left alone."""
_ROUNDING = 1e-12
"""A component with less than this share of a patch's variance is rounding error, and never signal."""


@kernel
def denoise_row(
    slab: np.ndarray,
    total: np.ndarray,
    maps: np.ndarray,
    window: np.ndarray,
    xs: np.ndarray,
    z0: int,
    y0: int,
) -> None:
    """Denoise the patches of `slab` that begin at (`xs`, `y0`, `z0`). Add them, weighted, to the others."""
    volumes = slab.shape[3]
    rows = np.empty((window.size, volumes))
    mean = np.empty(volumes)
    voxels = np.empty((window.size, 3), np.int64)
    residual_noise = np.empty(window.size)
    for x0 in xs:
        count = _gather(slab, (z0, y0, x0), window.shape, rows, voxels, mean)
        if count < _MIN_VOXELS:
            continue
        signal, rank, sigma = _low_rank_part(rows[:count], residual_noise)
        for i in range(count):
            z = voxels[i, 0]
            y = voxels[i, 1]
            x = voxels[i, 2]
            weight = window[z - z0, y - y0, x - x0] / residual_noise[i]
            target = total[z % len(total), y, x]
            for v in range(volumes):
                target[v] += weight * (signal[i, v] + mean[v])
            maps[z, y, x, WEIGHT] += weight
            maps[z, y, x, NOISE] += weight * sigma
            maps[z, y, x, RANK] += weight * rank


@kernel
def _gather(
    slab: np.ndarray, corner: tuple, extent: tuple, rows: np.ndarray, voxels: np.ndarray, mean: np.ndarray
) -> int:
    """Put a patch's measured signals, less their `mean`, into `rows` and their indices into `voxels`.

    Returns how many there are. A voxel that is zero throughout is overwritten by the next.
    """
    count = 0
    volumes = len(mean)
    mean[:] = 0
    for z in range(corner[0], corner[0] + extent[0]):
        for y in range(corner[1], corner[1] + extent[1]):
            for x in range(corner[2], corner[2] + extent[2]):
                signal = slab[z % extent[0], y, x]
                row = rows[count]
                magnitude = 0.0
                for v in range(volumes):
                    row[v] = signal[v]
                    mean[v] += signal[v]
                    magnitude += abs(signal[v])
                voxels[count, 0] = z
                voxels[count, 1] = y
                voxels[count, 2] = x
                if magnitude > 0:
                    count += 1
    for v in range(volumes):
        mean[v] /= max(count, 1)
    for i in range(count):
        for v in range(volumes):
            rows[i, v] -= mean[v]
    return count


@kernel
def _low_rank_part(centred: np.ndarray, residual_noise: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The signal in a `centred` patch (voxels, volumes), its rank, and the noise's standard deviation.

    `residual_noise` gets the noise that stays in each voxel, in units of σ²: least in typical voxels.
    """
    count, volumes = centred.shape
    gram = np.dot(centred.T, centred)
    trace = 0.0
    for v in range(volumes):
        trace += gram[v, v]
    residual_noise[:] = volumes / count  # That of the mean.
    if trace == 0:
        return centred, 0, 0.0
    for v in range(volumes):
        for w in range(v + 1):
            gram[v, w] /= trace
    diagonal = np.empty(volumes)
    off_diagonal = np.empty(volumes)
    tridiagonalise(gram, diagonal, off_diagonal)
    values = eigenvalues(diagonal, off_diagonal)
    freedom = count - 1  # The mean took one.
    variance = _noise_variance(values, freedom)
    sigma = np.sqrt(variance * trace)
    noise_edge = max(variance * (np.sqrt(freedom) + np.sqrt(volumes)) ** 2, _ROUNDING)
    rank = 0
    for value in values:
        if value > noise_edge:
            rank += 1
    if rank == 0:
        return np.zeros((count, volumes)), 0, sigma
    basis = leading_vectors(gram, diagonal, off_diagonal, values, rank)
    scores = np.dot(centred, basis.T)
    for k in range(rank):
        value = values[volumes - 1 - k]
        # Components just above the edge are mostly noise, and fade in. A lower power would damp real signal.
        shrinkage = 1 - (noise_edge / value) ** 3
        for i in range(count):
            scores[i, k] *= shrinkage
            # The noise in the voxel's own score, and that in the component, by the voxel's leverage on it.
            residual_noise[i] += shrinkage**2 + volumes * scores[i, k] ** 2 / (trace * value)
    return np.dot(scores, basis), rank, sigma


@kernel
def _noise_variance(values: np.ndarray, voxels: int) -> float:
    """The σ² at which the most of the rising eigenvalues of XᵀX fit the Marchenko-Pastur law.

    The lowest `count` of them give σ² twice: by their mean, and by the width of their band. They are all
    noise as long as the second is no larger than the first.
    """
    small = min(len(values), voxels)
    large = max(len(values), voxels)
    first = len(values) - small  # Those before it are zero by the matrix's shape.
    lowest = max(values[first], 0.0)
    total = 0.0
    variance = 0.0
    for count in range(1, small + 1):
        value = max(values[first + count - 1], 0.0)
        total += value
        entries = count * (large - small + count)  # Of the noise matrix that the signal's components leave.
        by_mean = total / entries
        by_width = (value - lowest) / (4 * np.sqrt(entries))
        if by_width <= by_mean:
            variance = by_mean
    return variance
