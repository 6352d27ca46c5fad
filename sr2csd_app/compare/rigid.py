"""Symmetric rigid registration of two guides: each is moved half the way, and reoriented.

The squared difference at a sample of points is minimised from coarse to fine, by SciPy's `least_squares`.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.linalg import null_space
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from .guides import LEVELS, Guide

_SAMPLES = (6000, 1500, 500)
"""Points taken from each scan at each level, finest first. More are slower, and a smooth level needs few."""
_START_DEGREES = 25.0
"""The turn of the further starts about each axis, for heads that lie very differently."""
_DIFFERENCE_STEP = 0.02
"""Of the finite differences, in degrees and mm: far below a voxel, and above single precision's rounding."""
_OVERLAP_REWARD = 0.25
"""Keeps a start from winning by matching only a small part of the scans."""


@dataclass(frozen=True, eq=False)
class _RigidSearch:
    """A motion has six numbers: the rotation vector in degrees about `centre`, and the shift in mm."""

    guides: tuple[Guide, Guide]
    centre: np.ndarray
    freedom: np.ndarray
    """The directions (6, k) in which a motion may change."""

    def halves(self, motion: np.ndarray) -> list[np.ndarray]:
        """The matrices from the halfway space into either scan."""
        halves = []
        for half in (-motion / 2, motion / 2):
            turn = Rotation.from_rotvec(half[:3], degrees=True).as_matrix()
            halves.append(from_matvec(turn, self.centre + half[3:] - turn @ self.centre))
        return halves

    def points(self, motion: np.ndarray, level: int) -> np.ndarray:
        """Halfway points from both masks. They avoid the voxel centres, which would favour some shifts."""
        points = []
        for guide, half in zip(self.guides, self.halves(motion), strict=True):
            rng = np.random.default_rng(0)
            image = guide.image
            chosen = image.points[np.sort(rng.integers(len(image.points), size=_SAMPLES[level]))]
            jitter = rng.uniform(-0.5, 0.5, chosen.shape) @ image.affine[:3, :3].T
            points.append(apply_affine(np.linalg.inv(half), chosen + jitter))
        return np.vstack(points)

    def resample(self, motion: np.ndarray, level: int, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Either scan's harmonics at halfway `points`, and the weight of each point."""
        (first, inside1), (second, inside2) = (
            guide.sample(level, apply_affine(half, points), half[:3, :3].T)
            for guide, half in zip(self.guides, self.halves(motion), strict=True)
        )
        return first, second, inside1 * inside2

    def refine(self, motion: np.ndarray, level: int) -> np.ndarray:
        """The nearest motion of least squared difference."""
        points = self.points(motion, level)

        def residuals(change: np.ndarray) -> np.ndarray:
            first, second, weight = self.resample(motion + self.freedom @ change, level, points)
            return ((first - second) * np.sqrt(weight / (weight.sum() + 1e-6))[:, None]).ravel().astype(float)

        def jacobian(change: np.ndarray) -> np.ndarray:
            here = residuals(change)
            steps = _DIFFERENCE_STEP * np.eye(len(change))
            return np.column_stack([residuals(change + step) - here for step in steps]) / _DIFFERENCE_STEP

        start = np.zeros(self.freedom.shape[1])
        # The first step may be about 3 degrees or mm long.
        change = least_squares(residuals, start, jacobian, x_scale=3.0, ftol=1e-4, max_nfev=15).x
        return motion + self.freedom @ change

    def score(self, motion: np.ndarray, level: int) -> float:
        """The correlation of the scans, less a little for the part of them that does not overlap."""
        first, second, weight = self.resample(motion, level, self.points(motion, level))
        return correlation(first, second, weight) + _OVERLAP_REWARD * float(weight.mean())


def correlation(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> float:
    """The correlation of two images (n, channels) about the weighted mean of each channel."""
    total = weight.sum(dtype=float)
    if total == 0:
        return 0.0
    a, b = ((image - weight @ image / total) * np.sqrt(weight)[:, None] for image in (first, second))
    return float(np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))


def _slab_start(normals: list[np.ndarray], shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The motion that lays two slabs on each other, and the directions of motion that keep them so."""
    first = normals[0]
    second = np.copysign(1, first @ normals[-1]) * normals[-1]
    turn = Rotation.align_vectors(second, first)[0].as_rotvec(degrees=True)
    normal = (first + second) / np.linalg.norm(first + second)
    freedom = np.zeros((6, 3))
    freedom[:3, 0] = normal
    freedom[3:, 1:] = null_space(normal[None])
    return np.append(turn, shift), freedom


def register_rigidly(guides: tuple[Guide, Guide]) -> list[np.ndarray]:
    """The matrices from the halfway space into either scan. Thin slabs move only within their plane.

    It starts from the scanner's coordinates, and from matching centres with several turns; the best goes on.
    """
    first, second = (guide.image.points.mean(0) for guide in guides)
    normals = [normal for guide in guides if (normal := guide.slab_normal) is not None]
    centred = np.append(np.zeros(3), second - first)
    freedom = np.eye(6)
    if normals:
        centred, freedom = _slab_start(normals, second - first)
    search = _RigidSearch(guides, (first + second) / 2, freedom)
    turns = _START_DEGREES * freedom.T[: freedom.shape[1] // 2]
    as_scanned = centred - freedom @ freedom.T @ centred
    starts = [centred, as_scanned, *(centred + turns), *(centred - turns)]
    coarsest = LEVELS - 1
    candidates = [search.refine(start, coarsest) for start in starts]
    motion = max(candidates, key=lambda candidate: search.score(candidate, coarsest - 1))
    for level in reversed(range(coarsest)):
        motion = search.refine(motion, level)
    return search.halves(motion)
