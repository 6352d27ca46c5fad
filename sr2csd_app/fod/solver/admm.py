"""ADMM on z = Cx, for well-conditioned problems: two matrix products an iteration for a block of voxels."""

import numpy as np

from ...core.jit import kernel
from .problem import Problem

TOLERANCE = 1e-4
"""A voxel is finished once its fixed-point residual ‖Cx − z‖ is under this share of ‖Cx‖."""

MAX_ITERATIONS = 2000
_RELAXATION = 1.7


class Admm:
    """Factors a problem once, then solves blocks of voxels."""

    block = 256

    def __init__(self, problem: Problem) -> None:
        least, greatest = problem.curvatures
        # The geometric mean of the extreme curvatures balances the slowest modes of the iteration.
        step = 3 * np.sqrt(least * greatest) if problem.constrained else np.sqrt(least * problem.penalty)
        step = max(step, least)
        constraints = problem.constraints
        self._inverse = np.linalg.inv(problem.hessian + step * constraints.T @ constraints)
        self._feedback = np.ascontiguousarray(step * constraints @ self._inverse, np.float32)
        self._amplitudes = np.ascontiguousarray(constraints.T, np.float32)
        self._shrink = np.float32(step / (step + problem.penalty))

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions for the rows b of `linear`, and whether each converged."""
        offset = (linear @ self._inverse).astype(np.float32)
        solution, finished = np.zeros_like(offset), np.zeros(len(offset), bool)
        _iterate(offset, self._feedback, self._amplitudes, self._shrink, MAX_ITERATIONS, solution, finished)
        return solution, finished


@kernel
def _advance(amplitudes: np.ndarray, state: np.ndarray, reflected: np.ndarray, shrink: np.float32) -> bool:
    """One Douglas-Rachford step of a voxel; whether it has converged."""
    zero, relaxation = np.float32(0), np.float32(_RELAXATION)
    residual, size = zero, zero
    for m in range(len(state)):
        v = state[m]
        gap = amplitudes[m] - (v if v > zero else shrink * v)
        residual += gap * gap
        size += amplitudes[m] * amplitudes[m]
        v += relaxation * gap
        state[m] = v
        reflected[m] = v if v > zero else (shrink + shrink) * v - v
    return bool(residual <= TOLERANCE**2 * size + 1e-14)


@kernel
def _iterate(
    offset: np.ndarray,
    feedback: np.ndarray,
    to_amplitudes: np.ndarray,
    shrink: np.float32,
    iterations: int,
    solution: np.ndarray,
    finished: np.ndarray,
) -> None:
    """Iterate on the first `live` rows; the last of them takes the place of one that finishes."""
    live, size = offset.shape
    voxel = np.arange(live)
    state = np.zeros((live, len(feedback)), np.float32)
    reflected = np.zeros((live, len(feedback)), np.float32)
    amplitudes = np.empty((live, len(feedback)), np.float32)
    x = np.empty((live, size), np.float32)
    for _ in range(iterations):
        np.dot(reflected[:live], feedback, x[:live])
        for row in range(live):
            constant, target = offset[voxel[row]], x[row]
            for j in range(size):
                target[j] += constant[j]
        np.dot(x[:live], to_amplitudes, amplitudes[:live])
        for row in range(live - 1, -1, -1):
            if _advance(amplitudes[row], state[row], reflected[row], shrink):
                finished[voxel[row]] = True
                for j in range(size):
                    solution[voxel[row], j] = x[row, j]
                live -= 1
                voxel[row] = voxel[live]
                for m in range(len(feedback)):
                    state[row, m] = state[live, m]
                    reflected[row, m] = reflected[live, m]
        if live == 0:
            break
