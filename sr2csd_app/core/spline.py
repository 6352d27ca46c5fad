"""Cubic B-splines of volumes: exact ones to resample, smooth and coarse ones to register.

SciPy's `map_coordinates` gives the same values, but no gradients, and takes several times as long.
Positions outside the image take the value of its nearest edge.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .grid import Grid, move
from .jit import kernel


@dataclass(frozen=True, eq=False)
class Spline:
    """A volume that can be read anywhere. `coefficients` has one more plane before each axis, two after."""

    coefficients: np.ndarray
    grid: Grid

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (V,) and the gradients (V, 3) at `points` (V, 3), all in scanner space."""
        inverse = np.linalg.inv(self.grid.affine)
        values, slopes = np.empty(len(points), np.float32), np.empty((3, len(points)), np.float32)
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
    matrices, to_fine = [], np.eye(4)
    for axis, (size, ratio) in enumerate(zip(grid.shape, scales / grid.spacing, strict=True)):
        count = size if ratio < 1.25 else min(size, max(4, round((size - 1) / ratio) + 1))
        distances = np.subtract.outer(np.linspace(0, size - 1, count), np.arange(size))
        weights = np.exp(-0.5 * (distances / max(0.55 * ratio, 1e-3)) ** 2)
        weights[weights < 1e-7] = 0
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
    return np.pad(np.arange(size), (1, 2), mode="reflect")


@lru_cache(32)
def _prefilter(size: int) -> np.ndarray:
    padded = np.eye(size)[_padding(size)]
    inverse = np.linalg.inv((padded[:-3] + 4 * padded[1:-2] + padded[2:-1]) / 6)
    inverse[np.abs(inverse) < 1e-9] = 0  # Subnormal numbers would slow the products down.
    return (padded @ inverse).astype(np.float32)


Four = tuple[np.float32, np.float32, np.float32, np.float32]


@kernel
def _locate(position: float, padded: int) -> tuple[np.uint64, np.float32]:
    position = min(position, padded - 4.0) if position > 0 else 0.0
    cell = int(position)
    return np.uint64(cell), np.float32(position - cell)


@kernel
def _weights(t: np.float32) -> Four:
    s, sixth, half, middle = np.float32(1) - t, np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    return (
        s * s * s * sixth,
        middle - t * t * (s + half * t),
        middle - s * s * (t + half * s),
        t * t * t * sixth,
    )


@kernel
def _slopes(t: np.float32) -> Four:
    s, half = np.float32(1) - t, np.float32(0.5)
    return -half * s * s, -t * (s + s + half * t), s * (t + t + half * s), half * t * t


@kernel
def _row(flat: np.ndarray, at: np.uint64, w: Four) -> np.float32:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    return w[0] * flat[at] + w[1] * flat[at + one] + w[2] * flat[at + two] + w[3] * flat[at + three]


@kernel
def _sample(coefficients: np.ndarray, indices: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    nx, ny, nz = coefficients.shape
    flat, plane, line = coefficients.reshape(-1), np.uint64(ny * nz), np.uint64(nz)
    for point in range(len(values)):
        i, tx = _locate(indices[0, point], nx)
        j, ty = _locate(indices[1, point], ny)
        k, tz = _locate(indices[2, point], nz)
        wx, wy, wz, sx, sy, sz = (
            _weights(tx),
            _weights(ty),
            _weights(tz),
            _slopes(tx),
            _slopes(ty),
            _slopes(tz),
        )
        value = dx = dy = dz = np.float32(0)
        for a in range(4):
            level = along_y = along_z = np.float32(0)
            for b in range(4):
                at = (i + np.uint64(a)) * plane + (j + np.uint64(b)) * line + k
                row = _row(flat, at, wz)
                level += wy[b] * row
                along_y += sy[b] * row
                along_z += wy[b] * _row(flat, at, sz)
            value += wx[a] * level
            dx += sx[a] * level
            dy += wx[a] * along_y
            dz += wx[a] * along_z
        values[point], slopes[0, point], slopes[1, point], slopes[2, point] = value, dx, dy, dz


@kernel
def _resample(coefficients: np.ndarray, m: np.ndarray, step: np.ndarray, out: np.ndarray) -> None:
    """`out` holds each voxel's multiple of `step` on entry, and its value on return."""
    nx, ny, nz = coefficients.shape
    flat, plane, line = coefficients.reshape(-1), np.uint64(ny * nz), np.uint64(nz)
    for x in range(out.shape[0]):
        for y in range(out.shape[1]):
            for z in range(out.shape[2]):
                shift = out[x, y, z]
                i, tx = _locate(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] + shift * step[0], nx)
                j, ty = _locate(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] + shift * step[1], ny)
                k, tz = _locate(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] + shift * step[2], nz)
                wx, wy, wz = _weights(tx), _weights(ty), _weights(tz)
                value = np.float32(0)
                for a in range(4):
                    level = np.float32(0)
                    for b in range(4):
                        level += wy[b] * _row(
                            flat, (i + np.uint64(a)) * plane + (j + np.uint64(b)) * line + k, wz
                        )
                    value += wx[a] * level
                out[x, y, z] = value
