"""Cubic B-splines of volumes: exact ones to resample, smooth and coarse ones to register.

SciPy's `map_coordinates` gives the same values, but no gradients, and takes several times as long.
Positions outside the image take the value of its nearest edge. The method is that of Unser (1999, IEEE Signal
Process Mag 16:22), with the prefilter as one small matrix for each axis. Kernels index with unsigned
integers, which spares Numba the test for negative indices.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .grid import Grid, move
from .jit import kernel

SUPPORT = 4
"""The coefficients along each axis that one value depends on. No grid is thinned to fewer points."""
MIN_COARSENING = 1.25
"""A grid is not thinned by a smaller ratio, which would save little time."""
_BLUR = 0.55
"""The Gaussian's σ in coarse voxels. Less lets fine detail alias; more loses what the grid can hold."""


@dataclass(frozen=True, eq=False)
class Spline:
    """A volume that can be read anywhere. `coefficients` has one more plane before each axis, two after."""

    coefficients: np.ndarray
    grid: Grid

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (V,) and the gradients (V, 3) at `points` (V, 3), all in scanner space."""
        inverse = np.linalg.inv(self.grid.affine)
        values = np.empty(len(points), np.float32)
        slopes = np.empty((3, len(points)), np.float32)
        _sample(self.coefficients, np.ascontiguousarray(move(inverse, points).T), values, slopes)
        return values, (inverse[:3, :3].T.astype(np.float32) @ slopes).T

    def resample(
        self,
        target: Grid,
        matrix: np.ndarray | None = None,
        field: np.ndarray | None = None,
        direction: np.ndarray | None = None,
    ) -> np.ndarray:
        """The values at `matrix @ x + field(x) * direction` for the voxels x of `target`."""
        inverse = np.linalg.inv(self.grid.affine)
        to_index = inverse @ (np.eye(4) if matrix is None else matrix) @ target.affine
        step = np.zeros(3) if direction is None else inverse[:3, :3] @ direction
        out = np.zeros(target.shape, np.float32) if field is None else np.array(field, np.float32, order="C")
        _resample(self.coefficients, to_index, step, out)
        return out


def exact_spline(volume: np.ndarray, grid: Grid) -> Spline:
    """The spline that passes through the voxels of `volume`."""
    return Spline(along_axes(volume, [_prefilter(size) for size in volume.shape]), grid)


def smooth_spline(volume: np.ndarray, grid: Grid, scale: float) -> Spline:
    """A spline of `volume` that keeps only detail larger than about `scale` mm."""
    matrices, coarse = coarsening(grid, np.full(3, scale))
    return Spline(along_axes(volume, [matrix[_padding(len(matrix))] for matrix in matrices]), coarse)


def coarsening(grid: Grid, scales: np.ndarray) -> tuple[list[np.ndarray], Grid]:
    """Matrices for `along_axes` that blur and thin out to about `scales` (3,) mm, and the grid they give."""
    matrices = []
    to_fine = np.eye(4)
    for axis, (size, ratio) in enumerate(zip(grid.shape, scales / grid.spacing, strict=True)):
        count = size if ratio < MIN_COARSENING else min(size, max(SUPPORT, round((size - 1) / ratio) + 1))
        distances = np.subtract.outer(np.linspace(0, size - 1, count), np.arange(size))
        weights = np.exp(-0.5 * (distances / max(_BLUR * ratio, 1e-3)) ** 2)
        weights[weights < 1e-7] = 0  # Below single precision; subnormal numbers would be slow.
        matrices.append((weights / weights.sum(1, keepdims=True)).astype(np.float32))
        to_fine[axis, axis] = (size - 1) / (count - 1) if count > 1 else 1
    return matrices, Grid(tuple(map(len, matrices)), grid.affine @ to_fine)


def along_axes(volume: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """`volume` with one matrix applied along each axis, as C-ordered float32."""
    volume = np.asarray(volume, np.float32)
    if volume.flags.f_contiguous and not volume.flags.c_contiguous:
        return np.ascontiguousarray(along_axes(volume.T, matrices[::-1]).T)
    first, second, third = matrices
    planes = (first @ volume.reshape(len(volume), -1)).reshape(len(first), *volume.shape[1:])
    return ((second @ planes).reshape(-1, volume.shape[2]) @ third.T).reshape([len(m) for m in matrices])


def _padding(size: int) -> np.ndarray:
    """Indices that mirror an axis by one voxel before it and two after."""
    return np.pad(np.arange(size), (1, 2), mode="reflect")


@lru_cache(32)
def _prefilter(size: int) -> np.ndarray:
    """The matrix (size + 3, size) from samples to coefficients. At its knots a B-spline is (1, 4, 1) / 6."""
    padded = np.eye(size)[_padding(size)]
    inverse = np.linalg.inv((padded[:-3] + 4 * padded[1:-2] + padded[2:-1]) / 6)
    inverse[np.abs(inverse) < 1e-9] = 0  # Subnormal numbers would slow the products down.
    return (padded @ inverse).astype(np.float32)


Four = tuple[np.float32, np.float32, np.float32, np.float32]


@kernel
def _locate(position: float, padded: int) -> tuple[np.uint64, np.float32]:
    """The first coefficient that bears on `position`, and how far into that cell it lies."""
    position = min(position, padded - 4.0) if position > 0 else 0.0
    cell = int(position)
    return np.uint64(cell), np.float32(position - cell)


@kernel
def _weights(t: np.float32) -> Four:
    """The four B-splines at the fraction `t` of a cell."""
    s = np.float32(1) - t
    sixth = np.float32(1 / 6)
    half = np.float32(0.5)
    middle = np.float32(2 / 3)
    return (
        s * s * s * sixth,
        middle - t * t * (s + half * t),
        middle - s * s * (t + half * s),
        t * t * t * sixth,
    )


@kernel
def _slopes(t: np.float32) -> Four:
    """The derivatives of `_weights`."""
    s = np.float32(1) - t
    half = np.float32(0.5)
    return -half * s * s, -t * (s + s + half * t), s * (t + t + half * s), half * t * t


@kernel
def _row(flat: np.ndarray, at: np.uint64, w: Four) -> np.float32:
    """The sum of four coefficients from `at` on, weighted by `w`."""
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    return w[0] * flat[at] + w[1] * flat[at + one] + w[2] * flat[at + two] + w[3] * flat[at + three]


@kernel
def _sample(coefficients: np.ndarray, indices: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """Fill `values` (V,) and `slopes` (3, V), per voxel, at the fractional `indices` (3, V)."""
    nx, ny, nz = coefficients.shape
    flat = coefficients.reshape(-1)
    plane = np.uint64(ny * nz)
    line = np.uint64(nz)
    for point in range(len(values)):
        i, tx = _locate(indices[0, point], nx)
        j, ty = _locate(indices[1, point], ny)
        k, tz = _locate(indices[2, point], nz)
        wx = _weights(tx)
        wy = _weights(ty)
        wz = _weights(tz)
        sx = _slopes(tx)
        sy = _slopes(ty)
        sz = _slopes(tz)
        value = dx = dy = dz = np.float32(0)
        for a in range(4):
            in_plane = along_y = along_z = np.float32(0)
            for b in range(4):
                at = (i + np.uint64(a)) * plane + (j + np.uint64(b)) * line + k
                row = _row(flat, at, wz)
                in_plane += wy[b] * row
                along_y += sy[b] * row
                along_z += wy[b] * _row(flat, at, sz)
            value += wx[a] * in_plane
            dx += sx[a] * in_plane
            dy += wx[a] * along_y
            dz += wx[a] * along_z
        values[point] = value
        slopes[0, point] = dx
        slopes[1, point] = dy
        slopes[2, point] = dz


@kernel
def _resample(coefficients: np.ndarray, m: np.ndarray, step: np.ndarray, out: np.ndarray) -> None:
    """Read the spline at the indices `m` @ voxel + shift · `step`. `out` holds the shifts on entry."""
    nx, ny, nz = coefficients.shape
    flat = coefficients.reshape(-1)
    plane = np.uint64(ny * nz)
    line = np.uint64(nz)
    for x in range(out.shape[0]):
        for y in range(out.shape[1]):
            for z in range(out.shape[2]):
                shift = out[x, y, z]
                i, tx = _locate(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] + shift * step[0], nx)
                j, ty = _locate(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] + shift * step[1], ny)
                k, tz = _locate(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] + shift * step[2], nz)
                wx = _weights(tx)
                wy = _weights(ty)
                wz = _weights(tz)
                value = np.float32(0)
                for a in range(4):
                    in_plane = np.float32(0)
                    for b in range(4):
                        at = (i + np.uint64(a)) * plane + (j + np.uint64(b)) * line + k
                        in_plane += wy[b] * _row(flat, at, wz)
                    value += wx[a] * in_plane
                out[x, y, z] = value
