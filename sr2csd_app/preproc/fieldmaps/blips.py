"""The susceptibility field, from two b0 images that were phase-encoded in opposite directions.

The field moves signal by +d in one image and by −d in the other, and keeps its sum. The estimate is the
smooth, fold-free d under which both agree best (Andersson 2003; Ruthotto 2012). It is found by Gauss-Newton
steps from coarse to fine, together with the head's movement between the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from ...core.gradients import image_axes, unit
from ...core.grid import Grid, move
from ...core.spline import Spline, exact_spline, smooth_spline
from ..head import Head, rigid_slopes

SMOOTHNESS = 0.03
"""Weight of the squared slope of d, against squared differences of images whose mean in the head is 1."""

_LEVELS = (
    (6, 6),
    (4, 4),
    (2.5, 2.5),
    (1.6, 1.6),
    (1, 1),
    (1, 0),
)  # Spacing and blur, in `Head.finest_scale`.
_STEEPEST, _FOLDING = (
    0.85,
    20.0,
)  # The slope of d that is free, and the weight against any more.
_ITERATIONS = 8
_MARGIN = 0.3  # Of the head's radius: room for displaced signal.


@dataclass(frozen=True, eq=False)
class Blip:
    """A b0 `image`, and the `shift` (3,) in scanner axes by which one unit of the field displaces it."""

    image: np.ndarray
    grid: Grid
    shift: np.ndarray


@dataclass(frozen=True, eq=False)
class Field:
    """A point x of the undistorted head lies at x + `values`(x) · shift in the first image, and at
    `pose` @ x + `values`(x) · shift in the second, which is `gain` times as bright."""

    values: Spline
    pose: np.ndarray
    gain: float


def estimate_field(first: Blip, second: Blip, head: Head) -> Field:
    """The field of two opposed images. `head` outlines the first, and its `shift` has unit length.

    A movement along the encoding cannot be told from a constant field, and is counted as one.
    """
    level = float(first.image[head.mask].mean())
    field = Field(exact_spline(np.zeros((2, 2, 2)), Grid((2, 2, 2), np.eye(4))), np.eye(4), 1.0)
    for spacing, blur in np.array(_LEVELS) * head.finest_scale:
        images = [smooth_spline(blip.image / level, blip.grid, blur) for blip in (first, second)]
        problem = _Problem(images, (first.shift, second.shift), head, _lattice(head, first.shift, spacing))
        field = problem.solve(field)
    return field


def _lattice(head: Head, shift: np.ndarray, spacing: float) -> Grid:
    """A grid around the head whose last axis is the encoding's."""
    grid, occupied = head.grid, np.argwhere(head.mask)
    margin = np.ceil(_MARGIN * head.radius / grid.spacing)
    low, high = (
        np.maximum(occupied.min(0) - margin, 0),
        np.minimum(occupied.max(0) + margin, np.array(grid.shape) - 1),
    )
    ratio = np.where(spacing < 1.25 * grid.spacing, 1, spacing / grid.spacing)
    counts = np.maximum(np.rint((high - low) / ratio).astype(int) + 1, 4)
    to_fine = np.diag([*(high - low) / (counts - 1), 1])
    to_fine[:3, 3] = low
    order = np.argsort(np.abs(shift @ image_axes(grid.affine)))
    return Grid(tuple(counts[order]), (grid.affine @ to_fine)[:, [*order, 3]])


def _along(matrix: sparse.sparray, axis: int, shape: tuple[int, ...]) -> sparse.csr_array:
    before, after = (sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
    return sparse.csr_array(sparse.kron(sparse.kron(before, matrix), after))


class _Problem:
    """The cost of a field on one lattice, and its minimisation."""

    def __init__(
        self, images: list[Spline], shifts: tuple[np.ndarray, np.ndarray], head: Head, grid: Grid
    ) -> None:
        self.images, self.shifts, self.head, self.grid = images, shifts, head, grid
        self.points = grid.points().reshape(-1, 3)
        self.near = head.covers(self.points, head.region(_MARGIN * head.radius))
        encoding = unit(grid.affine[:3, 2])
        self.stretches = [float(shift @ encoding) for shift in shifts]
        # The five movements that are no shift along the encoding.
        self.movements = np.linalg.svd(np.append(encoding, np.zeros(3))[None])[2][1:].T
        steps = [
            sparse.csr_array(np.diff(np.eye(n), axis=0) / h)
            for n, h in zip(grid.shape, grid.spacing, strict=True)
        ]
        self.bending = SMOOTHNESS * sum(
            _along(step.T @ step, axis, grid.shape) for axis, step in enumerate(steps)
        )
        self.step = _along(steps[2], 2, grid.shape)
        self.slope = _along(
            sparse.csr_array(np.gradient(np.eye(grid.shape[2]), grid.spacing[2], axis=0)), 2, grid.shape
        )

    def solve(self, start: Field) -> Field:
        values, pose = start.values.resample(self.grid).ravel().astype(float), start.pose
        places = self._places(values, pose)
        depth = np.min([image.grid.depth(at) for image, at in zip(self.images, places, strict=True)], axis=0)
        weights = np.clip(1 + depth / self.head.finest_scale, 0, 1) * self.near
        looks = self._look(values, pose)
        totals = [weights @ (value * jacobian) for value, _, jacobian in looks]
        gain = float(totals[1] / totals[0]) if min(totals) > 0 else 1.0
        factors = (weights, -weights / gain)
        cost = self._cost(values, looks, factors)
        for _ in range(_ITERATIONS):
            change, movement = self._direction(values, pose, looks, factors)
            for length in (1, 0.5, 0.2, 0.05):
                turned = self.head.pose(length * movement[:3], length * movement[3:] / self.head.radius)
                trial = values + length * change, pose @ turned
                looks = self._look(*trial)
                if (new := self._cost(trial[0], looks, factors)) < cost:
                    break
            else:
                break
            (values, pose), cost, before = trial, new, cost
            if cost > 0.99 * before:
                break
        return Field(exact_spline(values.reshape(self.grid.shape), self.grid), pose, gain)

    def _places(self, values: np.ndarray, pose: np.ndarray) -> list[np.ndarray]:
        origins = (self.points, move(pose, self.points))
        return [origin + values[:, None] * shift for origin, shift in zip(origins, self.shifts, strict=True)]

    def _look(self, values: np.ndarray, pose: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For each image: its value, its gradient and the Jacobian at every point."""
        slope = self.slope @ values
        each = zip(self.images, self._places(values, pose), self.stretches, strict=True)
        return [(*image.sample(at), 1 + stretch * slope) for image, at, stretch in each]

    def _excess(self, values: np.ndarray) -> np.ndarray:
        slope, limit = self.step @ values, _STEEPEST / max(map(abs, self.stretches))
        return slope - np.clip(slope, -limit, limit)

    def _cost(
        self, values: np.ndarray, looks: list[tuple[np.ndarray, ...]], factors: tuple[np.ndarray, ...]
    ) -> float:
        residual, excess = _residual(looks, factors), self._excess(values)
        return float(residual @ residual + values @ (self.bending @ values) + _FOLDING * excess @ excess)

    def _direction(
        self,
        values: np.ndarray,
        pose: np.ndarray,
        looks: list[tuple[np.ndarray, ...]],
        factors: tuple[np.ndarray, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step of the field and of the pose."""
        by_value, by_slope = np.zeros((2, len(values)))
        for (value, gradient, jacobian), factor, shift, stretch in zip(
            looks, factors, self.shifts, self.stretches, strict=True
        ):
            by_value += factor * jacobian * (gradient @ shift)
            by_slope += factor * stretch * value
        by_field = sparse.diags_array(by_value) + sparse.diags_array(by_slope) @ self.slope
        offsets = (self.points - self.head.centre) / self.head.radius
        by_pose = rigid_slopes(offsets, looks[1][1] @ pose[:3, :3]) @ self.movements
        by_pose *= (factors[1] * looks[1][2])[:, None]
        residual, excess = _residual(looks, factors), self._excess(values)
        folding = self.step.T @ sparse.diags_array(_FOLDING * (excess != 0)) @ self.step
        field_step, pose_step = _solve_bordered(
            sparse.csr_array(by_field.T @ by_field + self.bending + folding),
            by_field.T @ by_pose,
            by_pose.T @ by_pose,
            -(by_field.T @ residual + self.bending @ values + _FOLDING * (self.step.T @ excess)),
            -by_pose.T @ residual,
        )
        return field_step, self.movements @ pose_step


def _residual(looks: list[tuple[np.ndarray, ...]], factors: tuple[np.ndarray, ...]) -> np.ndarray:
    return factors[0] * looks[0][0] * looks[0][2] + factors[1] * looks[1][0] * looks[1][2]


def _solve_bordered(
    matrix: sparse.csr_array, border: np.ndarray, corner: np.ndarray, upper: np.ndarray, lower: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve [[matrix, border], [borderᵀ, corner]] roughly, by conjugate gradients on the Schur complement.

    The preconditioner solves every line along the encoding exactly.
    """
    inverse = np.linalg.pinv(corner, rcond=1e-4, hermitian=True)
    bands = np.array([np.pad(matrix.diagonal(k), (0, k)) for k in range(3)])
    factor = cholesky_banded(bands, lower=True, check_finite=False)
    schur = LinearOperator(
        matrix.shape, lambda x: matrix @ x - border @ (inverse @ (x @ border)), dtype=float
    )
    lines = LinearOperator(
        matrix.shape, lambda x: cho_solve_banded((factor, True), x, check_finite=False), dtype=float
    )
    solution = cg(schur, upper - border @ (inverse @ lower), rtol=0.05, maxiter=30, M=lines)[0]
    return solution, inverse @ (lower - solution @ border)
