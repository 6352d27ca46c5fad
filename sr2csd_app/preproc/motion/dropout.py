"""Slices that lost signal to movement during their diffusion encoding (Andersson 2016).

A slice is compared with its prediction from the other volumes of its shell, and replaced by it, where it was
acquired: before any interpolation can spread the loss to its neighbours.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.grid import Grid, move
from ...core.spline import along_axes, coarsening, exact_spline
from ...core.threads import thread_map
from ..acquisition import Acquisition
from ..checks import Check
from ..checks.signal import SLICE_STEPS, slice_steps
from ..head import Head
from ..prediction import prediction_weights, weights_from
from .series import Motion, estimate_motion, rotate_directions, volume_groups

MIN_VOLUMES = 10
"""A smaller group of b0s or shell is not judged."""
MIN_LOSS = 0.1
"""The share of its signal that a slice must have lost."""
_MIN_AREA = 0.15  # Of the largest slice of the head.
_ROUNDS = 4
_DISTURBING = 20.0  # A volume whose dropouts score more has misled the registration, which is repeated.


@dataclass(frozen=True, eq=False)
class Dropouts:
    """Arrays (n, slices): `scores` in standard deviations (0 where not judged), and which `dropped` out."""

    scores: np.ndarray
    dropped: np.ndarray
    checks: tuple[Check, ...] = ()


def by_slice(dwi: np.ndarray, axis: int) -> np.ndarray:
    """A view of `dwi` that is indexed by volume and slice."""
    return np.moveaxis(dwi, (3, axis), (0, 1))


def shell_directions(series: Acquisition, motion: Motion) -> np.ndarray:
    """The directions as the head saw them; zero for b0s."""
    return rotate_directions(series.gradients, motion.poses).directions * ~series.gradients.b0s[:, None]


def motion_and_dropouts(
    series: Acquisition, head: Head, threshold: float, mend: bool
) -> tuple[Motion, Dropouts]:
    """The motion and the dropouts of `series`, which are mended in place if `mend`."""
    motion = estimate_motion(series, head)
    dropouts = find_dropouts(series, motion, head, threshold)
    if (dropouts.scores * dropouts.dropped).sum(1).min() < -_DISTURBING:
        slices = by_slice(series.dwi, series.protocol.slice_axis)
        acquired = slices[dropouts.dropped]
        replace_dropouts(series, motion, dropouts.dropped)
        motion = replace(estimate_motion(series, head), blank=motion.blank)
        slices[dropouts.dropped] = acquired
        dropouts = find_dropouts(series, motion, head, threshold)
    return motion, _mend(series, motion, head, dropouts) if mend else dropouts


def _mend(series: Acquisition, motion: Motion, head: Head, dropouts: Dropouts) -> Dropouts:
    """Replace the dropouts, except in volumes whose slices would then fit their neighbours worse."""
    axis = series.protocol.slice_axis
    slices, inside = by_slice(series.dwi, axis), np.moveaxis(head.mask, axis, 0)
    dropped = dropouts.dropped.copy()
    # A volume that is lost whole has no sound slice to compare with.
    volumes = np.flatnonzero(dropped.any(1) & ~dropped.all(1))
    acquired = {volume: slices[volume, dropped[volume]] for volume in volumes}
    before = np.array([slice_steps(slices[volume], inside) for volume in volumes])
    replace_dropouts(series, motion, dropped)
    after = np.array([slice_steps(slices[volume], inside) for volume in volumes])
    worse = after >= before
    for volume in volumes[worse]:
        slices[volume, dropped[volume]] = acquired[volume]
        dropped[volume] = False
    restored = f"volume {', '.join(map(str, volumes[worse]))} of those used"
    checks = [
        Check(SLICE_STEPS, float(before[chosen].mean()), float(after[chosen].mean()), subject)
        for chosen, subject in ((~worse, ""), (worse, restored))
        if chosen.any()
    ]
    return Dropouts(dropouts.scores, dropped, tuple(checks))


def find_dropouts(series: Acquisition, motion: Motion, head: Head, threshold: float) -> Dropouts:
    """The slices that are darker than predicted by `threshold` standard deviations and by `MIN_LOSS`."""
    axis, directions = series.protocol.slice_axis, shell_directions(series, motion)
    scores = np.zeros((len(directions), head.grid.shape[axis]))
    dropped = np.zeros(scores.shape, bool)
    thinning, grid = coarsening(head.grid, np.where(np.arange(3) == axis, 0, 2 * head.finest_scale))
    inside = along_axes(head.mask, thinning) > 0.5
    for volumes in volume_groups(series.gradients):
        if len(volumes) >= MIN_VOLUMES:
            stack = np.array([along_axes(series.dwi[..., volume], thinning) for volume in volumes])
            shell = _Shell(
                np.moveaxis(stack, 0, -1), grid, axis, motion.matrices[volumes], directions[volumes]
            )
            scores[volumes], dropped[volumes] = shell.judge(inside, threshold, np.isin(volumes, motion.blank))
    return Dropouts(scores, dropped)


def replace_dropouts(series: Acquisition, motion: Motion, dropped: np.ndarray) -> None:
    """Overwrite the `dropped` (n, slices) slices of `series` with their predictions."""
    grid, axis = Grid(series.dwi.shape[:3], series.affine), series.protocol.slice_axis
    shell = _Shell(series.dwi, grid, axis, motion.matrices, shell_directions(series, motion))
    for volumes in volume_groups(series.gradients):
        shell.replace(volumes, dropped)


@dataclass(frozen=True, eq=False)
class _Shell:
    """Volumes (x, y, z, n) as acquired, with their slice axis, movements and directions."""

    dwi: np.ndarray
    grid: Grid
    axis: int
    matrices: np.ndarray
    directions: np.ndarray

    def judge(self, inside: np.ndarray, threshold: float, blank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores and verdicts. Dropouts spoil other predictions, so they are mended between rounds."""
        acquired, volumes = self.dwi.copy(), np.arange(len(self.directions))
        counted = self._counted(inside)
        area = self._slice_sums(counted)
        judged = area > _MIN_AREA * area.max()
        observed, dropped = self._slice_sums(acquired * counted), np.zeros(area.shape, bool)
        dropped[blank] = True
        self.replace(volumes, dropped)
        for _ in range(_ROUNDS):
            expected = self._slice_sums(self._predictions() * counted)
            change, scores = _score(observed, expected, area * (judged & (expected > 0)))
            found = (scores < -threshold) & (change < -MIN_LOSS)
            found[found.sum(1) > 0.75 * judged.sum(1)] = True  # A blank volume, to its outermost slices.
            if np.array_equal(found, dropped):
                break
            self.dwi[...], dropped = acquired, found
            self.replace(volumes, dropped)
        return scores, found

    def _slice_sums(self, values: np.ndarray) -> np.ndarray:
        return values.sum(tuple(axis for axis in range(3) if axis != self.axis), dtype=float).T

    def _counted(self, inside: np.ndarray) -> np.ndarray:
        """The voxels (x, y, z, n) of each volume that are in the head, where most others saw it too."""
        points = move(self.grid.affine, np.argwhere(inside))
        seen = np.mean(
            [
                self.grid.depth(move(matrix, points)) > -0.25 * self.grid.spacing[self.axis]
                for matrix in self.matrices
            ],
            0,
        )
        known = np.zeros(inside.shape, np.float32)
        known[inside] = seen > 0.8
        spline, everywhere = exact_spline(known, self.grid), self.grid.points()

        def count(inverse: np.ndarray) -> np.ndarray:
            within = self.grid.depth(move(inverse, everywhere)) > -0.25 * self.grid.spacing[self.axis]
            return within & (spline.resample(self.grid, inverse) > 0.5)

        return np.stack(thread_map(count, np.linalg.inv(self.matrices)), -1)

    def _predictions(self) -> np.ndarray:
        def moved(volumes: np.ndarray, matrices: np.ndarray) -> np.ndarray:
            def one(v: int) -> np.ndarray:
                return exact_spline(volumes[v], self.grid).resample(self.grid, matrices[v]) * np.float32(
                    np.linalg.det(matrices[v])
                )

            return np.array(thread_map(one, range(len(volumes))))

        aligned = moved(np.moveaxis(self.dwi, -1, 0), self.matrices)
        predicted = np.tensordot(prediction_weights(self.directions).astype(np.float32), aligned, 1)
        return np.moveaxis(moved(predicted, np.linalg.inv(self.matrices)), 0, -1)

    def replace(self, volumes: np.ndarray, dropped: np.ndarray) -> None:
        """Predict the dropped slices of `volumes` from those of them that are whole in the same place."""
        places = [(row, index) for row, index in np.argwhere(dropped[volumes])]
        weights = [self._weights(volumes, dropped, *place) for place in places]
        if not places:
            return
        planes = [self._plane(index) for _, index in places]
        totals = [np.zeros(plane.shape, np.float32) for plane in planes]
        for column, source in enumerate(volumes):
            spline = exact_spline(self.dwi[..., source], self.grid)
            for (row, _), weight, plane, total in zip(places, weights, planes, totals, strict=True):
                if weight[column]:
                    matrix = self.matrices[source] @ np.linalg.inv(self.matrices[volumes[row]])
                    total += np.float32(weight[column] * np.linalg.det(matrix)) * spline.resample(
                        plane, matrix
                    )
        for (row, index), total in zip(places, totals, strict=True):
            by_slice(self.dwi, self.axis)[volumes[row], index] = np.maximum(total.squeeze(self.axis), 0)

    def _plane(self, index: int) -> Grid:
        affine = self.grid.affine.copy()
        affine[:, 3] += index * affine[:, self.axis]
        return Grid(
            tuple(1 if axis == self.axis else size for axis, size in enumerate(self.grid.shape)), affine
        )

    def _weights(self, volumes: np.ndarray, dropped: np.ndarray, row: int, index: int) -> np.ndarray:
        plane = self._plane(index)
        middle = move(plane.affine, (np.array(plane.shape) - 1) * np.array([[0.5], [0.25], [0.75]]))
        origin = move(np.linalg.inv(self.matrices[volumes[row]]), middle)
        others = np.arange(len(volumes)) != row
        usable = others.copy()
        for column, volume in enumerate(volumes):
            crossed = self.grid.indices(move(self.matrices[volume], origin))[:, self.axis]
            lost = np.flatnonzero(dropped[volume])
            usable[column] &= not np.any((lost > crossed.min() - 1.3) & (lost < crossed.max() + 1.3))
        return weights_from(self.directions[volumes], usable if usable.sum() >= 3 else others)[row]


def _score(observed: np.ndarray, expected: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative change of each slice beyond that of its volume, and the same in standard deviations."""
    judged = area > 0
    if not judged.any():
        return np.zeros(judged.shape), np.zeros(judged.shape)
    # Along a slice's main fibres little signal is expected, and a small error would be a large share of it.
    typical = area * expected.sum(0, where=judged) / np.maximum(area.sum(0), 1)
    change = np.ma.array(
        (observed - expected) / np.where(judged, np.maximum(expected, typical), 1), mask=~judged
    )
    # A volume that is much darker as a whole than the others are has not just drifted.
    drift = np.ma.median(change, axis=1, keepdims=True)
    change -= np.clip(drift, -max(MIN_LOSS, 6 * np.ma.median(np.abs(drift))), None)
    # Slices differ in how much they vary, and small ones vary more.
    usual = np.ma.median(np.abs(change)) * np.maximum(np.median(area[judged]) / np.maximum(area, 1), 1)
    spread = 1.4826 * np.ma.maximum(np.ma.median(np.abs(change), axis=0), usual)
    return change.filled(0), (change / np.ma.maximum(spread, 1e-3)).filled(0)
