"""Marchenko-Pastur PCA (Veraart 2016) on overlapping patches that lie on a stride.

The noise level comes from the estimator of Cordero-Grande (2019). Every patch is rebuilt from the components
above the noise's edge, and a voxel takes the mean of the patches that cover it (Manjón 2013), weighted by how
little noise each leaves in it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.errors import InputError
from ...core.jit import kernel
from ...core.threads import report_progress, thread_map
from .eigen import eigenvalues, leading_vectors, tridiagonalise

MIN_VOLUMES = 6
_MIN_VOXELS = 8  # A patch with fewer measured voxels is left alone.
_ROUNDING = 1e-12  # A component with less than this share of a patch's variance is never signal.


@dataclass(frozen=True, eq=False)
class Denoised:
    """The image, the noise's standard deviation and the components kept (both (x, y, z)), and the patches."""

    dwi: np.ndarray
    noise: np.ndarray
    rank: np.ndarray
    patch: tuple[int, ...]
    stride: tuple[int, ...]


def choose_patch(shape: tuple[int, ...], side: int | None = None) -> tuple[int, ...]:
    """The patch for an image of `shape` (x, y, z, n): a cube of `side`, cut to the image.

    By default it is the smallest with at least 125 voxels and more voxels than there are volumes.
    """
    if side is None:
        wanted = min(max(125, shape[3] + 1), np.prod(shape[:3]))
        side = next(s for s in range(1, max(shape[:3]) + 1) if np.minimum(s, shape[:3]).prod() >= wanted)
    return tuple(min(side, size) for size in shape[:3])


def denoise(
    dwi: np.ndarray, *, mask: np.ndarray | None = None, patch: int | None = None, in_place: bool = False
) -> Denoised:
    """Remove thermal noise from `dwi` (x, y, z, n), with patches of `patch` voxels a side.

    All of the image is denoised, but patches away from `mask` hardly overlap, which saves time. Voxels that
    are zero in every volume, or not finite in one, are neither used nor changed. With `in_place`, a float32
    `dwi` is overwritten, and only two slabs as thick as a patch are held beside it.
    """
    if dwi.ndim != 4 or dwi.shape[3] < MIN_VOLUMES:
        raise InputError(f"MPPCA needs at least {MIN_VOLUMES} volumes, but the image has shape {dwi.shape}")
    dwi = dwi.astype(np.float32, copy=not in_place)
    extent = choose_patch(dwi.shape, patch)
    stride = tuple((side + 2) // 3 for side in extent)
    xs, ys, zs = map(_starts, dwi.shape, extent, stride)
    window = _window(extent)
    # Slabs are (z, y, x, n), so that a voxel's signal is contiguous. `maps` sums weight, noise and rank.
    slab = np.empty((extent[2], dwi.shape[1], dwi.shape[0], dwi.shape[3]), np.float32)
    total = np.zeros_like(slab)
    maps = np.zeros((*dwi.shape[2::-1], 3), np.float32)
    wanted = _wanted(mask, (xs, ys, zs), extent)

    def add_row(k: int, j: int) -> None:
        _denoise_row(slab, total, maps, window, xs[wanted[:, j, k]], zs[k], ys[j])

    loaded = 0
    for k, (z, following) in enumerate(zip(zs, [*zs[1:], dwi.shape[2]], strict=True)):
        with report_progress(None):
            thread_map(partial(_load, dwi, slab, total), range(loaded, z + extent[2]))
            loaded = z + extent[2]
            for rows in _apart(ys, extent[1]):
                thread_map(partial(add_row, k), rows)
            thread_map(partial(_store, dwi, total, maps), range(z, following))
    noise, rank = (maps[..., k].T / np.maximum(maps[..., 0].T, np.float32(1e-30)) for k in (1, 2))
    return Denoised(dwi, noise, rank, extent, stride)


def _starts(size: int, side: int, stride: int) -> np.ndarray:
    """Where patches begin: evenly, at most `stride` apart, and the same seen from either end of the axis."""
    span = size - side
    half = np.arange(0, span // 2 + 1, stride)
    middle = [span // 2, span - span // 2] if span - 2 * half[-1] > stride else []
    return np.unique(np.r_[half, middle, span - half]).astype(np.int64)


def _wanted(mask: np.ndarray | None, starts: tuple[np.ndarray, ...], extent: tuple[int, ...]) -> np.ndarray:
    """Which patches to compute: those whose middle meets `mask`, and enough others to cover the image."""
    if mask is None:
        return np.ones([len(axis) for axis in starts], bool)
    sparse = np.ones((), bool)
    for axis, (begins, side) in enumerate(zip(starts, extent, strict=True)):
        middle = range(side // 4, side - side // 4)
        mask = np.any([np.take(mask, begins + step, axis) for step in middle], axis=0)
        inward = np.minimum(np.arange(len(begins)), np.arange(len(begins))[::-1])
        sparse = sparse[..., None] & ((inward % 2 == 0) | (inward == inward.max()))
    return mask | sparse


def _apart(starts: np.ndarray, side: int) -> list[list[int]]:
    """Indices of `starts` in groups without overlap, so that two threads never write to one voxel."""
    groups: list[list[int]] = []
    for index, start in enumerate(starts):
        group = next((group for group in groups if starts[group[-1]] + side <= start), None)
        if group is None:
            groups.append([index])
        else:
            group.append(index)
    return groups


def _window(extent: tuple[int, ...]) -> np.ndarray:
    """Weights (z, y, x) that fall towards a patch's faces, so that the grid of patches leaves no seams."""
    x, y, z = (np.sin(np.pi * (np.arange(side) + 1) / (side + 1)) ** 0.5 for side in extent)
    return z[:, None, None] * y[:, None] * x


def _load(dwi: np.ndarray, slab: np.ndarray, total: np.ndarray, z: int) -> None:
    """Put slice `z` into the slabs, which are rings."""
    plane = slab[z % len(slab)]
    plane[:] = np.array(dwi[:, :, z], order="K").transpose(1, 0, 2)
    plane[~np.isfinite(plane).all(-1)] = 0
    total[z % len(slab)] = 0


def _store(dwi: np.ndarray, total: np.ndarray, maps: np.ndarray, z: int) -> None:
    weight = maps[z, :, :, :1]
    plane = total[z % len(total)] / np.maximum(weight, np.float32(1e-30))
    np.copyto(dwi[:, :, z], plane.transpose(1, 0, 2), where=weight.transpose(1, 0, 2) > 0)


@kernel
def _noise_variance(values: np.ndarray, voxels: int) -> float:
    """The variance at which the most of the rising eigenvalues of XᵀX fit the Marchenko-Pastur law."""
    small, large = min(len(values), voxels), max(len(values), voxels)
    first = len(values) - small
    lowest, total, variance = max(values[first], 0.0), 0.0, 0.0
    for count in range(1, small + 1):
        value = max(values[first + count - 1], 0.0)
        total += value
        entries = count * (large - small + count)
        if (value - lowest) / (4 * np.sqrt(entries)) <= total / entries:
            variance = total / entries
    return variance


@kernel
def _gather(
    slab: np.ndarray, corner: tuple, extent: tuple, rows: np.ndarray, places: np.ndarray, mean: np.ndarray
) -> int:
    """Put a patch's measured voxels into `rows`, less their `mean`, and return how many there are."""
    count, volumes = 0, len(mean)
    mean[:] = 0
    for z in range(corner[0], corner[0] + extent[0]):
        for y in range(corner[1], corner[1] + extent[1]):
            for x in range(corner[2], corner[2] + extent[2]):
                signal, row, size = slab[z % extent[0], y, x], rows[count], 0.0
                for v in range(volumes):
                    row[v] = signal[v]
                    mean[v] += signal[v]
                    size += abs(signal[v])
                places[count, 0], places[count, 1], places[count, 2] = z, y, x
                count += size > 0
    for v in range(volumes):
        mean[v] /= max(count, 1)
    for i in range(count):
        for v in range(volumes):
            rows[i, v] -= mean[v]
    return count


@kernel
def _project(centred: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, int, float]:
    """The signal part of a patch, its rank and the noise's deviation.

    `left` gets the noise that stays in each voxel, in units of its variance: least in typical voxels.
    """
    count, volumes = centred.shape
    gram = np.dot(centred.T, centred)
    trace = 0.0
    for v in range(volumes):
        trace += gram[v, v]
    left[:] = volumes / count
    if trace == 0:
        return centred, 0, 0.0
    for v in range(volumes):
        for w in range(v + 1):
            gram[v, w] /= trace
    diagonal, off = np.empty(volumes), np.empty(volumes)
    tridiagonalise(gram, diagonal, off)
    values = eigenvalues(diagonal, off)
    variance = _noise_variance(values, count - 1)
    edge = max(variance * (np.sqrt(count - 1) + np.sqrt(volumes)) ** 2, _ROUNDING)
    rank = 0
    for value in values:
        rank += value > edge
    if rank == 0:
        return np.zeros((count, volumes)), 0, np.sqrt(variance * trace)
    basis = leading_vectors(gram, diagonal, off, values, rank)
    scores = np.dot(centred, basis.T)
    for k in range(rank):
        value = values[volumes - 1 - k]
        gain = 1 - (edge / value) ** 3  # Components just above the edge are mostly noise: fade them in.
        for i in range(count):
            scores[i, k] *= gain
            left[i] += gain**2 + volumes * scores[i, k] ** 2 / (trace * value)
    return np.dot(scores, basis), rank, np.sqrt(variance * trace)


@kernel
def _denoise_row(
    slab: np.ndarray,
    total: np.ndarray,
    maps: np.ndarray,
    window: np.ndarray,
    xs: np.ndarray,
    z0: int,
    y0: int,
) -> None:
    """Add the patches that begin at (`xs`, `y0`, `z0`) to `total` and `maps`."""
    volumes = slab.shape[3]
    rows, mean = np.empty((window.size, volumes)), np.empty(volumes)
    places, left = np.empty((window.size, 3), np.int64), np.empty(window.size)
    for x0 in xs:
        count = _gather(slab, (z0, y0, x0), window.shape, rows, places, mean)
        if count < _MIN_VOXELS:
            continue
        clean, rank, noise = _project(rows[:count], left)
        for i in range(count):
            z, y, x = places[i, 0], places[i, 1], places[i, 2]
            weight = window[z - z0, y - y0, x - x0] / left[i]
            target = total[z % len(total), y, x]
            for v in range(volumes):
                target[v] += weight * (clean[i, v] + mean[v])
            maps[z, y, x, 0] += weight
            maps[z, y, x, 1] += weight * noise
            maps[z, y, x, 2] += weight * rank
