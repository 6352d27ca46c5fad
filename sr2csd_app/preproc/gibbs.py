"""Removal of Gibbs ringing by local subvoxel shifts (Kellner 2016), with the settings of `mrdegibbs`.

Each voxel is resampled at the shift that makes its neighbours oscillate least. A band-limited line, shifted
by up to half a voxel, is very nearly a polynomial in the shift, so six matrix products stand for 41 Fourier
transforms.
"""

from functools import cache

import numpy as np
from scipy import fft

from ..core.errors import InputError
from ..core.jit import kernel
from ..core.threads import thread_map

MIN_SIZE = 10
"""The fewest voxels along each axis of a slice."""

_SHIFTS = (np.r_[0:21, -1:-21:-1] / 40).astype(np.float32)
_SHIFT_COUNT = len(_SHIFTS)
_TERMS = 6
_LANES = 32


def remove_ringing(dwi: np.ndarray, slice_axis: int = 2, *, in_place: bool = False) -> np.ndarray:
    """`dwi` (x, y, z, n) without ringing in the planes across `slice_axis`. Zeros stay zero.

    The wider ringing that zero-filled partial Fourier adds along the phase encoding is not removed.
    """
    plane = tuple(size for axis, size in enumerate(dwi.shape[:3]) if axis != slice_axis)
    if min(plane) < MIN_SIZE:
        raise InputError(f"slices of {plane[0]}×{plane[1]} voxels are too small to remove Gibbs ringing from")
    dwi = dwi.astype(np.float32, copy=not in_place)

    def correct(volume: int) -> None:
        for image in np.moveaxis(dwi[..., volume], slice_axis, 0):
            if image.any():
                np.copyto(image.T, _unring_slice(np.ascontiguousarray(image.T)), where=image.T != 0)

    thread_map(correct, range(dwi.shape[3]))
    return dwi


def _unring_slice(image: np.ndarray) -> np.ndarray:
    """Split the slice into the parts that ring along each axis, and correct each along its own."""
    first = fft.irfft2(fft.rfft2(image) * _share(*image.shape), image.shape)
    return _unring_columns(first) + _unring_columns((image - first).T).T


@cache
def _share(rows: int, columns: int) -> np.ndarray:
    """The share of each frequency that belongs to the first axis."""
    first = 1 + np.cos(2 * np.pi * fft.fftfreq(rows))[:, None] + 1e-12
    second = 1 + np.cos(2 * np.pi * fft.rfftfreq(columns)) + 1e-12
    return (second / (first + second)).astype(np.float32)


@cache
def _shift_polynomials(size: int) -> np.ndarray:
    """The matrix (size × terms, size) from a line to each sample's coefficients in powers of the shift."""
    nodes = 0.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    frequencies = fft.rfftfreq(size)
    ramps = np.exp(2j * np.pi * nodes[:, None] * frequencies) * (frequencies < 0.5 - 1e-9)
    kernels = np.linalg.solve(np.vander(nodes, increasing=True), fft.irfft(ramps, size))
    circulants = kernels[:, np.subtract.outer(np.arange(size), np.arange(size)) % size]
    return circulants.transpose(1, 0, 2).reshape(-1, size).astype(np.float32)


def _unring_columns(image: np.ndarray) -> np.ndarray:
    terms = (_shift_polynomials(len(image)) @ image).reshape(len(image), _TERMS, -1)
    return _resample(terms, *_calmest_shifts(terms, _SHIFTS))


@kernel
def _calmest_shifts(terms: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least total variation from row x - 2 to row x + 1, and the shift that gives it."""
    size, _, lanes = terms.shape
    least, best = np.empty((size, lanes), np.float32), np.empty((size, lanes), np.float32)
    # One array with fixed offsets, so that the compiler sees no overlap and vectorises the inner loop.
    work = np.zeros((_TERMS + 2 + 2 * _SHIFT_COUNT) * _LANES, np.float32)
    low, chosen = _TERMS * _LANES, (_TERMS + 1) * _LANES
    for start in range(0, lanes, _LANES):
        width = min(_LANES, lanes - start)
        for row in range(-2, size):
            x = row % size
            for k in range(_TERMS):
                here, there, step = terms[x, k, start:], terms[(x + 1) % size, k, start:], work[k * _LANES :]
                for j in range(width):
                    step[j] = there[j] - here[j]
            work[low:chosen] = np.inf
            for index in range(_SHIFT_COUNT):
                s, newer = shifts[index], np.uint64((_TERMS + 2 + 2 * index) * _LANES)
                for j in range(_LANES):
                    high = work[3 * _LANES + j] + s * (work[4 * _LANES + j] + s * work[5 * _LANES + j])
                    jump = abs(work[j] + s * (work[_LANES + j] + s * (work[2 * _LANES + j] + s * high)))
                    one, two = newer + np.uint64(j), newer + np.uint64(_LANES + j)
                    total, previous = jump + work[two], work[low + j]
                    work[one], work[two] = jump, jump + work[one]
                    work[low + j] = min(total, previous)
                    work[chosen + j] += np.float32(total < previous) * (s - work[chosen + j])
            out, shift = least[x, start:], best[x, start:]
            for j in range(width):
                out[j], shift[j] = work[low + j], work[chosen + j]
    return least, best


@kernel
def _resample(terms: np.ndarray, least: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Shift each voxel as its calmer side asks, and interpolate linearly back to its own place."""
    size, _, lanes = terms.shape
    result = np.empty((size, lanes), np.float32)
    shift = np.empty(lanes, np.float32)
    for x in range(size):
        left, right = (x - 2) % size, (x + 3) % size
        for j in range(lanes):
            first, second = best[left, j], best[right, j]
            shift[j] = first if least[left, j] <= least[right, j] else second
        out = result[x]
        out[:] = 0
        for side in range(-1, 2):
            t, sign = terms[(x + side) % size], np.float32(-side)
            for j in range(lanes):
                s = shift[j]
                weight = max(sign * s, np.float32(0)) if side else np.float32(1) - abs(s)
                high = t[3, j] + s * (t[4, j] + s * t[5, j])
                out[j] += weight * (t[0, j] + s * (t[1, j] + s * (t[2, j] + s * high)))
    return result
