"""Images with many values per voxel, and their values between the voxel centres."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from ..core.jit import kernel
from ..core.threads import blocks, thread_map

Taps = Callable[[np.ndarray], np.ndarray]
"""From the fractions (...) of voxel coordinates to the weights (..., taps) of the voxels around them."""


def linear(fraction: np.ndarray) -> np.ndarray:
    """Linear interpolation."""
    return np.stack([1 - fraction, fraction], axis=-1)


def noise_preserving(fraction: np.ndarray) -> np.ndarray:
    """Four taps that keep straight lines, and keep the variance of white noise wherever the point lies.

    Linear interpolation averages up to 7/8 of the noise away and cubic up to 3/4, so two scans would seem
    the more alike the worse their voxels line up. This is the cubic kernel, with its curvature term scaled
    until the squares of the weights sum to one. On a voxel centre it returns that voxel.
    """
    t = fraction
    straight = np.stack([0 * t, 1 - t, t, 0 * t], axis=-1)
    curvature = np.stack([t - 1, 2 - 3 * t, 3 * t - 1, -t], axis=-1)
    # The scale s is the positive root of a s² + 2 b s = the variance that linear interpolation loses.
    a = (curvature**2).sum(-1)
    b = (straight * curvature).sum(-1)
    lost_variance = 2 * t * (1 - t)
    scale = lost_variance / (b + np.sqrt(b**2 + a * lost_variance))
    return straight + scale[..., None] * curvature


@kernel
def _weighted_sums(
    values: np.ndarray, rows: np.ndarray, corners: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` the voxels from each of `corners` on, under separable `weights` (n, 3, taps).

    `rows` (x, y, z) has each voxel's row of `values`, or -1 outside the mask.
    """
    taps = weights.shape[2]
    nx, ny, nz = rows.shape
    for point in range(len(corners)):
        total = out[point]
        for i in range(taps):
            x = min(max(corners[point, 0] + i, 0), nx - 1)
            for j in range(taps):
                y = min(max(corners[point, 1] + j, 0), ny - 1)
                plane = weights[point, 0, i] * weights[point, 1, j]
                for k in range(taps):
                    row = rows[x, y, min(max(corners[point, 2] + k, 0), nz - 1)]
                    if row >= 0:
                        weight = plane * weights[point, 2, k]
                        source = values[row]
                        for channel in range(len(total)):
                            total[channel] += weight * source[channel]


@dataclass(frozen=True, eq=False)
class MaskedImage:
    """An image that is zero outside `mask`, held as `values` (V, channels) = `image[mask]`."""

    values: np.ndarray
    mask: np.ndarray
    affine: np.ndarray

    @cached_property
    def _rows(self) -> np.ndarray:
        rows = np.full(self.mask.shape, -1, np.int32)
        rows[self.mask] = np.arange(len(self.values))
        return rows

    @cached_property
    def _packed(self) -> np.ndarray:
        return np.ascontiguousarray(self.values, np.float32)

    @cached_property
    def points(self) -> np.ndarray:
        """The scanner coordinates (V, 3) of the mask's voxels."""
        return apply_affine(self.affine, np.argwhere(self.mask))

    @property
    def spacing(self) -> np.ndarray:
        """The voxel's sides in mm."""
        return voxel_sizes(self.affine)

    def with_values(self, values: np.ndarray) -> "MaskedImage":
        """Other `values` (V, channels) on the same voxels."""
        return MaskedImage(values, self.mask, self.affine)

    def dense(self) -> np.ndarray:
        """The whole image (x, y, z, channels)."""
        image = np.zeros((*self.mask.shape, self.values.shape[1]), np.float32)
        image[self.mask] = self.values
        return image

    def voxels(self, points: np.ndarray) -> np.ndarray:
        """The voxel coordinates of scanner `points` (n, 3)."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each of the scanner `points` lies in a voxel of the mask."""
        nearest = np.rint(self.voxels(points)).astype(int)
        clipped = np.clip(nearest, 0, np.array(self.mask.shape) - 1)
        return (nearest == clipped).all(1) & self.mask[tuple(clipped.T)]

    def sample(self, points: np.ndarray, taps: Taps = linear) -> np.ndarray:
        """The values (n, channels) at scanner `points`. Beyond the grid, its outermost voxels repeat."""
        voxels = self.voxels(points)
        values = self._packed
        rows = self._rows
        out = np.zeros((len(points), values.shape[1]), np.float32)

        def work(part: slice) -> None:
            below = np.floor(voxels[part])
            weights = np.ascontiguousarray(taps((voxels[part] - below).astype(np.float32)), np.float32)
            corners = np.ascontiguousarray(below - (weights.shape[-1] // 2 - 1), np.int64)
            _weighted_sums(values, rows, corners, weights, out[part])

        thread_map(work, blocks(len(points), 8192))
        return out
