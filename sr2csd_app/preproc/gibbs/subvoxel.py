"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al., 2016, Magn Reson Med 76:1574).

Each voxel is resampled at the shift that makes its neighbours oscillate least. A band-limited line, shifted
by up to half a voxel, is very nearly a polynomial in the shift, so six matrix products stand for 41 Fourier
transforms. The shifts and the window are those of `mrdegibbs`.
"""

from functools import cache

import numpy as np
from scipy import fft

from ...core.jit import kernel

_SHIFTS = (np.r_[0:21, -1:-21:-1] / 40).astype(np.float32)
"""In voxels: twenty each way up to a half. Zero comes first, so that it wins a tie."""
_SHIFT_COUNT = len(_SHIFTS)
_TERMS = 6
"""Of the polynomial in the shift. More follow the highest frequencies better; the kernels spell out six."""
_LANES = 32
"""Columns that are searched side by side, in the CPU's vector registers."""

# `_least_variation` keeps rows of `_LANES` values in one array. With fixed offsets the compiler sees that
# they do not overlap, and vectorises. The first `_TERMS` rows hold the step to the next voxel.
_LEAST = _TERMS * _LANES
_BEST = (_TERMS + 1) * _LANES
_HISTORY = (_TERMS + 2) * _LANES
"""Two rows for each shift: the last step, and the sum of the last two."""


def unring_slice(image: np.ndarray) -> np.ndarray:
    """Split the slice into the parts that ring along each axis, and correct each along its own."""
    first = fft.irfft2(fft.rfft2(image) * _first_axis_filter(*image.shape), image.shape)
    return _unring_columns(first) + _unring_columns((image - first).T).T


@cache
def _first_axis_filter(rows: int, columns: int) -> np.ndarray:
    """Kellner's weighting filter: the share of each frequency that belongs to the first axis."""
    first = 1 + np.cos(2 * np.pi * fft.fftfreq(rows))[:, None] + 1e-12
    second = 1 + np.cos(2 * np.pi * fft.rfftfreq(columns)) + 1e-12
    return (second / (first + second)).astype(np.float32)


@cache
def _shift_polynomials(size: int) -> np.ndarray:
    """The matrix (size × terms, size) from a line to each sample's coefficients in powers of the shift."""
    # The polynomial is exact at Chebyshev's nodes. The Nyquist frequency cannot be shifted, and is dropped.
    nodes = 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    frequencies = fft.rfftfreq(size)
    phase_ramps = np.exp(2j * np.pi * nodes[:, None] * frequencies) * (frequencies < 0.5 - 1e-9)
    kernels = np.linalg.solve(np.vander(nodes, increasing=True), fft.irfft(phase_ramps, size))
    circulants = kernels[:, np.subtract.outer(np.arange(size), np.arange(size)) % size]
    return circulants.transpose(1, 0, 2).reshape(-1, size).astype(np.float32)


def _unring_columns(image: np.ndarray) -> np.ndarray:
    terms = (_shift_polynomials(len(image)) @ image).reshape(len(image), _TERMS, -1)
    return _interpolate(terms, *_least_variation(terms, _SHIFTS))


@kernel
def _least_variation(terms: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least total variation from row x - 2 to row x + 1, and the shift that gives it.

    `terms` are (rows, `_TERMS`, columns), and both results (rows, columns). Rows wrap around.
    """
    size, _, columns = terms.shape
    least = np.empty((size, columns), np.float32)
    best = np.empty((size, columns), np.float32)
    work = np.zeros(_HISTORY + 2 * _SHIFT_COUNT * _LANES, np.float32)
    for start in range(0, columns, _LANES):
        width = min(_LANES, columns - start)
        for row in range(-2, size):  # The first two only fill the history.
            x = row % size
            for k in range(_TERMS):
                here = terms[x, k, start:]
                following = terms[(x + 1) % size, k, start:]
                difference = work[k * _LANES :]
                for j in range(width):
                    difference[j] = following[j] - here[j]
            work[_LEAST:_BEST] = np.inf
            for index in range(_SHIFT_COUNT):
                s = shifts[index]
                history = np.uint64(_HISTORY + 2 * index * _LANES)
                for j in range(_LANES):
                    high = work[3 * _LANES + j] + s * (work[4 * _LANES + j] + s * work[5 * _LANES + j])
                    step = abs(work[j] + s * (work[_LANES + j] + s * (work[2 * _LANES + j] + s * high)))
                    last = history + np.uint64(j)
                    last_two = history + np.uint64(_LANES + j)
                    variation = step + work[last_two]
                    least_so_far = work[_LEAST + j]
                    new_last_two = step + work[last]
                    work[last] = step
                    work[last_two] = new_last_two
                    work[_LEAST + j] = min(variation, least_so_far)
                    # Arithmetic in place of a branch, which would stop the vectorising.
                    work[_BEST + j] += np.float32(variation < least_so_far) * (s - work[_BEST + j])
            least_here = least[x, start:]
            best_here = best[x, start:]
            for j in range(width):
                least_here[j] = work[_LEAST + j]
                best_here[j] = work[_BEST + j]
    return least, best


@kernel
def _interpolate(terms: np.ndarray, least: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Shift each voxel as its side of less variation asks, and interpolate linearly back to its own place."""
    size, _, columns = terms.shape
    result = np.empty((size, columns), np.float32)
    shift = np.empty(columns, np.float32)
    for x in range(size):
        # The windows x - 4 to x - 1 and x + 1 to x + 4. They leave x out, which may be the edge itself.
        left = (x - 2) % size
        right = (x + 3) % size
        for j in range(columns):
            from_left = best[left, j]
            from_right = best[right, j]
            shift[j] = from_left if least[left, j] <= least[right, j] else from_right
        out = result[x]
        out[:] = 0
        for side in range(-1, 2):
            t = terms[(x + side) % size]
            sign = np.float32(-side)
            for j in range(columns):
                s = shift[j]
                weight = max(sign * s, np.float32(0)) if side else np.float32(1) - abs(s)
                high = t[3, j] + s * (t[4, j] + s * t[5, j])
                out[j] += weight * (t[0, j] + s * (t[1, j] + s * (t[2, j] + s * high)))
    return result
