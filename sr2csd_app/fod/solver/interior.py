"""Mehrotra's interior-point method, for constrained problems too ill-conditioned for ADMM, such as Eq. 7.

Every iterate satisfies Cx > 0, and the number of steps hardly depends on the conditioning.
"""

import numpy as np

from ...core.jit import kernel
from .normal import NormalEquations, as_columns
from .problem import Problem

TOLERANCE = 1e-9
"""A voxel is finished once its duality gap, for ‖b‖ = 1, and its dual residual have fallen to this."""

MAX_ITERATIONS = 60


class InteriorPoint:
    """Solves blocks of voxels in step."""

    block = 32

    def __init__(self, problem: Problem) -> None:
        self._hessian, self._constraints = problem.hessian, problem.constraints
        self._equations = NormalEquations(problem)
        self._start = np.linalg.lstsq(self._constraints, np.ones(len(self._constraints)))[0]
        self._start /= np.linalg.norm(self._hessian @ self._start)

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions for the rows b of `linear`, and whether each converged."""
        constraints, equations = self._constraints, self._equations
        b = as_columns(linear)
        voxels = b.shape[1]
        x = np.repeat(self._start[:, None], voxels, 1)
        slack = constraints @ x
        dual = 0.01 / len(slack) / slack
        weights, centring = dual / slack, np.empty_like(slack)
        infeasibility, live = np.ones(voxels), np.ones(voxels, bool)
        factors = equations.allocate(voxels)
        for _ in range(MAX_ITERATIONS):
            equations.factor(weights, live, factors)
            descent = b - self._hessian @ x
            _centre(slack, dual, weights, constraints @ equations.solve(factors, live, descent), centring)
            step = equations.solve(factors, live, descent + constraints.T @ centring)
            _move(x, slack, dual, weights, step, constraints @ step, centring, infeasibility, live)
            if not live.any():
                break
        # The steps assume exact factors, so check the optimality condition itself.
        residual = np.abs(self._hessian @ x - b - constraints.T @ dual).max(0)
        return x.T[: len(linear)], (~live & (residual < 1e-6))[: len(linear)]


@kernel
def _centre(
    slack: np.ndarray, dual: np.ndarray, weights: np.ndarray, change: np.ndarray, centring: np.ndarray
) -> None:
    """From the predictor's `change` of the slack, the corrector's target products divided by the slack."""
    rows, voxels = slack.shape
    worst, gap, cross = np.ones(voxels), np.zeros(voxels), np.zeros(voxels)
    for m in range(rows):
        for v in range(voxels):
            ratio = change[m, v] / slack[m, v]
            worst[v] = max(worst[v], max(-ratio, 1 + ratio))
            gap[v] += slack[m, v] * dual[m, v]
            cross[v] -= change[m, v] * (dual[m, v] + weights[m, v] * change[m, v])
    for v in range(voxels):
        length = 1 / worst[v]
        remaining = 1 - length + length * length * cross[v] / gap[v]
        gap[v] *= min(1.0, remaining) ** 3 / rows
    for m in range(rows):
        for v in range(voxels):
            second_order = change[m, v] * (dual[m, v] + weights[m, v] * change[m, v])
            centring[m, v] = (gap[v] + second_order) / slack[m, v]


@kernel
def _move(
    x: np.ndarray,
    slack: np.ndarray,
    dual: np.ndarray,
    weights: np.ndarray,
    step: np.ndarray,
    change: np.ndarray,
    centring: np.ndarray,
    infeasibility: np.ndarray,
    live: np.ndarray,
) -> None:
    """Go along the step as far as slack and dual stay positive, and retire the voxels that converge."""
    rows, voxels = slack.shape
    length, gap = np.zeros(voxels), np.zeros(voxels)
    for m in range(rows):
        for v in range(voxels):
            centring[m, v] -= dual[m, v] + weights[m, v] * change[m, v]  # now the dual's change
            length[v] = max(length[v], max(-change[m, v] / slack[m, v], -centring[m, v] / dual[m, v]))
    for v in range(voxels):
        length[v] = 1 / max(1.0, length[v] / 0.99) if live[v] else 0.0
    for j in range(len(x)):
        for v in range(voxels):
            x[j, v] += length[v] * step[j, v]
    for m in range(rows):
        for v in range(voxels):
            slack[m, v] += length[v] * change[m, v]
            dual[m, v] += length[v] * centring[m, v]
            weights[m, v] = dual[m, v] / slack[m, v]
            gap[v] += slack[m, v] * dual[m, v]
    for v in range(voxels):
        infeasibility[v] *= 1 - length[v]
        if gap[v] < TOLERANCE and infeasibility[v] < 1000 * TOLERANCE:
            live[v] = False
