"""Smoothing of each direction's amplitude map along that direction, within the mask."""

from itertools import product

import numpy as np

from ....core.harmonics import coefficient_count, sh_basis
from ....core.jit import kernel
from ....core.sphere import hemisphere
from ....core.voxels import scatter

ELONGATION = 6.0
"""The Gaussian is this many times longer along its direction than across it."""

_CUTOFF = 2.4
_TILE = 16

Tile = tuple[slice, ...]


def sampled_directions(lmax: int) -> np.ndarray:
    """The axes, in scanner space, on which the prior works: about two per coefficient."""
    return hemisphere(max(192, 2 * coefficient_count(lmax)))


def gaussian_taps(direction: np.ndarray, length: float, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Voxel offsets (k, 3) and weights (k,) of a Gaussian with σ = `length` mm along `direction`.

    It is widened by the extent of the two voxels, so that it finds neighbours in oblique directions too.
    """
    along = np.outer(direction, direction)
    to_voxels = np.linalg.inv(affine[:3, :3])
    covariance = to_voxels @ (along + (np.eye(3) - along) / ELONGATION**2) @ to_voxels.T * length**2
    covariance += np.eye(3) / 6
    reach = (_CUTOFF * np.sqrt(np.diag(covariance))).astype(int)
    offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    distances = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1)
    near = distances < _CUTOFF**2
    return offsets[near], np.exp(-distances[near] / 2)


class DirectionalSmoother:
    """Smooths the anisotropic part of FODs in `mask`, one tile of the image at a time."""

    def __init__(self, lmax: int, mask: np.ndarray, affine: np.ndarray, length: float) -> None:
        directions = sampled_directions(lmax)
        offsets, weights = zip(*(gaussian_taps(d, length, affine) for d in directions), strict=True)
        self._anisotropic = slice(1, coefficient_count(lmax))
        self._basis = sh_basis(directions, lmax)[:, 1:].astype(np.float32)
        self._offsets, self._weights = np.vstack(offsets), np.concatenate(weights).astype(np.float32)
        self._starts = np.cumsum([0, *map(len, weights)])
        self._margins = np.abs(self._offsets).max(0)
        rows = scatter(np.arange(1, mask.sum() + 1, dtype=np.int32), mask)
        self._rows = np.pad(rows, [(margin, margin) for margin in self._margins]) - 1
        corners = product(*(range(axis.min(), axis.max() + 1, _TILE) for axis in np.nonzero(mask)))
        boxes = (tuple(slice(start, start + _TILE) for start in corner) for corner in corners)
        self.tiles: list[Tile] = [box for box in boxes if mask[box].any()]

    def __call__(self, coefficients: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The rows (v,) of the tile's voxels, and there the smoothed amplitudes of `coefficients` (V, p)."""
        box = self._rows[
            tuple(slice(s.start, s.stop + 2 * m) for s, m in zip(tile, self._margins, strict=True))
        ]
        inside = box >= 0
        core = np.zeros_like(inside)
        core[tuple(slice(m, side - m) for side, m in zip(box.shape, self._margins, strict=True))] = True
        wanted = np.flatnonzero(core & inside)
        amplitudes = self._basis @ coefficients[box[inside], self._anisotropic].T
        steps = self._offsets @ np.array([box.shape[1] * box.shape[2], box.shape[2], 1])
        # The wanted voxels of each plane lie in one stretch of memory, which the kernel sweeps.
        cuts = np.append(np.unique(wanted // box[0].size, return_index=True)[1], len(wanted))
        smoothed = np.empty((len(amplitudes), len(wanted)), np.float32)
        places = np.flatnonzero(inside)
        _convolve(amplitudes, places, box.size, wanted, cuts, steps, self._weights, self._starts, smoothed)
        return box.ravel()[wanted], smoothed.T


@kernel
def _convolve(
    amplitudes: np.ndarray,
    places: np.ndarray,
    size: int,
    wanted: np.ndarray,
    cuts: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    """Normalised convolution of maps that are known at `places` of a flat box, each with its own taps."""
    values, known = np.zeros(size, np.float32), np.zeros(size, np.float32)
    total, norm = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for direction in range(len(amplitudes)):
        for i in range(len(places)):
            values[places[i]], known[places[i]] = amplitudes[direction, i], 1
        for plane in range(len(cuts) - 1):
            first = wanted[cuts[plane]]
            span = wanted[cuts[plane + 1] - 1] + 1 - first
            for i in range(span):
                total[i] = norm[i] = 0
            for tap in range(starts[direction], starts[direction + 1]):
                weight, there, present = (
                    weights[tap],
                    values[first + steps[tap] :],
                    known[first + steps[tap] :],
                )
                for i in range(span):
                    total[i] += weight * there[i]
                    norm[i] += weight * present[i]
            for i in range(cuts[plane], cuts[plane + 1]):
                smoothed[direction, i] = total[wanted[i] - first] / norm[wanted[i] - first]
