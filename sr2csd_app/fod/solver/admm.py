"""The alternating direction method of multipliers (ADMM), for well-conditioned problems.

The amplitudes get a copy z = Cx, which alone bears the penalty or the constraint (Boyd et al., Foundations
and Trends in Machine Learning 2011, 3:1–122). In the method's Douglas-Rachford form, a voxel's whole state is
one vector v, the sum of z and its scaled multiplier. With r the weight that ties z to Cx, an iteration is

    z = v where v > 0, and v · r / (r + penalty) elsewhere
    x = (H + r CᵀC)⁻¹ (b + r Cᵀ(2z − v))
    v ← v + α (Cx − z)

The inverse is the same in all voxels, so a block of them takes two matrix products an iteration. Single
precision is enough for the tolerance.
"""

import numpy as np

from ...core.jit import kernel
from .problem import Problem

TOLERANCE = 1e-4
"""A voxel is finished once its fixed-point residual ‖Cx − z‖ is under this share of ‖Cx‖."""

MAX_ITERATIONS = 2000
"""A voxel that needs more goes to OSQP, so this limit trades only time."""

_RELAXATION = 1.7
"""α. Any value under 2 converges; Boyd et al. (section 3.4.3) suggest 1.5 to 1.8 for speed."""

_CONSTRAINED_WEIGHT_FACTOR = 3
"""Raises r under a hard constraint. It is an empirical choice that sets the speed, and not the minimum."""

_NEGLIGIBLE_SQUARED_RESIDUAL = 1e-14
"""About the square of single precision, for ‖b‖ = 1. It lets a voxel finish whose solution is zero."""


def _coupling_weight(problem: Problem) -> float:
    """r. The geometric mean of the extreme curvatures balances the slowest modes of the iteration."""
    least, greatest = problem.curvatures
    if problem.constrained:
        weight = _CONSTRAINED_WEIGHT_FACTOR * np.sqrt(least * greatest)
    else:
        weight = np.sqrt(least * problem.penalty)
    return max(weight, least)


class Admm:
    """Inverts a problem's matrix once, then solves blocks of voxels."""

    block_voxels = 256
    """Enough for efficient matrix products, and few enough for their arrays to stay in the CPU's cache."""

    def __init__(self, problem: Problem) -> None:
        weight = _coupling_weight(problem)
        constraints = problem.constraints
        self._inverse = np.linalg.inv(problem.hessian + weight * constraints.T @ constraints)
        self._to_coefficients = np.ascontiguousarray(weight * constraints @ self._inverse, np.float32)
        self._to_amplitudes = np.ascontiguousarray(constraints.T, np.float32)
        self._shrink = np.float32(weight / (weight + problem.penalty))

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions (V, p) for the rows b of `linear` (V, p), and whether each converged."""
        data_term = (linear @ self._inverse).astype(np.float32)
        solution = np.zeros_like(data_term)
        converged = np.zeros(len(data_term), bool)
        _iterate(
            data_term,
            self._to_coefficients,
            self._to_amplitudes,
            self._shrink,
            MAX_ITERATIONS,
            solution,
            converged,
        )
        return solution, converged


@kernel
def _update_state(
    amplitudes: np.ndarray, state: np.ndarray, reflected: np.ndarray, shrink: np.float32
) -> bool:
    """From one voxel's `amplitudes` Cx, update its `state` v and `reflected` 2z − v. True if it converged."""
    zero = np.float32(0)
    relaxation = np.float32(_RELAXATION)
    squared_residual = zero
    squared_norm = zero
    for axis in range(len(state)):
        v = state[axis]
        z = v if v > zero else shrink * v
        residual = amplitudes[axis] - z
        squared_residual += residual * residual
        squared_norm += amplitudes[axis] * amplitudes[axis]
        v += relaxation * residual
        state[axis] = v
        reflected[axis] = v if v > zero else (shrink + shrink) * v - v
    return bool(squared_residual <= TOLERANCE**2 * squared_norm + _NEGLIGIBLE_SQUARED_RESIDUAL)


@kernel
def _iterate(
    data_term: np.ndarray,
    to_coefficients: np.ndarray,
    to_amplitudes: np.ndarray,
    shrink: np.float32,
    iterations: int,
    solution: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Run ADMM on a block, and write each voxel's row of `solution` (V, p) as it converges.

    Unfinished voxels are kept in the first `active` rows of the work arrays, so that the matrix products
    shrink: the last of them takes the place of one that finishes.
    """
    active, unknowns = data_term.shape
    axes = len(to_coefficients)
    voxel_of_row = np.arange(active)
    state = np.zeros((active, axes), np.float32)
    reflected = np.zeros((active, axes), np.float32)
    amplitudes = np.empty((active, axes), np.float32)
    x = np.empty((active, unknowns), np.float32)
    for _ in range(iterations):
        np.dot(reflected[:active], to_coefficients, x[:active])
        for row in range(active):
            from_data = data_term[voxel_of_row[row]]
            coefficients = x[row]
            for j in range(unknowns):
                coefficients[j] += from_data[j]
        np.dot(x[:active], to_amplitudes, amplitudes[:active])
        for row in range(active - 1, -1, -1):
            if _update_state(amplitudes[row], state[row], reflected[row], shrink):
                converged[voxel_of_row[row]] = True
                for j in range(unknowns):
                    solution[voxel_of_row[row], j] = x[row, j]
                active -= 1
                voxel_of_row[row] = voxel_of_row[active]
                for axis in range(axes):
                    state[row, axis] = state[active, axis]
                    reflected[row, axis] = reflected[active, axis]
        if active == 0:
            break
