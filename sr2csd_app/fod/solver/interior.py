"""An interior-point method, for constrained problems too ill-conditioned for ADMM, such as Eq. 7.

It is the predictor-corrector method of Mehrotra (SIAM Journal on Optimization 1992, 2:575–601). With the
slack s = Cx and its dual y, the minimum satisfies Hx − b = Cᵀy, s ≥ 0, y ≥ 0 and sᵢyᵢ = 0. Newton's method
follows a path to it on which all products sᵢyᵢ are positive and about equal. An iteration factors
H + Cᵀ diag(y/s) C once, and solves with it twice: the predictor aims at products of zero, and the corrector
at a common value that depends on how far the predictor got.

Every iterate satisfies Cx > 0, and the number of steps hardly depends on the conditioning. Arrays have a
column per voxel: x is (p, V), and s and y are (constraints, V).
"""

import numpy as np

from ...core.jit import kernel
from .normal import NormalEquations, as_columns
from .problem import Problem

TOLERANCE = 1e-9
"""A voxel is finished once its duality gap sᵀy, for ‖b‖ = 1, has fallen to this."""

MAX_ITERATIONS = 60
"""A voxel that needs more goes to OSQP, so this limit trades only time."""

_RESIDUAL_TOLERANCE = 1e-6
"""For the dual residual Hx − b − Cᵀy. It is looser than the gap's, as it bears the factors' rounding."""

_FIRST_GAP = 0.01
"""The duality gap at the start: an empirical choice that sets the number of steps, and not the minimum."""

_SHARE_TO_BOUNDARY = 0.99
"""A step goes at most this share of the way to where a slack or a dual is zero, to stay in the interior."""


class InteriorPoint:
    """Solves blocks of voxels in step."""

    block_voxels = 32
    """Each voxel has a matrix of its own, and a block lasts as long as its slowest voxel, so it is small."""

    def __init__(self, problem: Problem) -> None:
        self._hessian = problem.hessian
        self._constraints = problem.constraints
        self._equations = NormalEquations(problem)
        # An isotropic FOD is well inside the constraints. It is scaled so that ‖Hx‖ = ‖b‖ = 1.
        self._start = np.linalg.lstsq(self._constraints, np.ones(len(self._constraints)))[0]
        self._start /= np.linalg.norm(self._hessian @ self._start)

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions (V, p) for the rows b of `linear` (V, p), and whether each converged."""
        constraints = self._constraints
        equations = self._equations
        b = as_columns(linear)
        voxels = b.shape[1]
        x = np.repeat(self._start[:, None], voxels, axis=1)
        slack = constraints @ x
        dual = _FIRST_GAP / len(slack) / slack
        weights = dual / slack
        centring = np.empty_like(slack)
        residual_share = np.ones(voxels)
        active = np.ones(voxels, bool)
        factors = equations.allocate(voxels)
        for _ in range(MAX_ITERATIONS):
            equations.factor(weights, active, factors)
            descent = b - self._hessian @ x
            predictor = equations.solve(factors, active, descent)
            _aim_corrector(slack, dual, weights, constraints @ predictor, centring)
            step = equations.solve(factors, active, descent + constraints.T @ centring)
            _take_step(x, slack, dual, weights, step, constraints @ step, centring, residual_share, active)
            if not active.any():
                break
        # The steps assume exact factors, so check the optimality condition itself.
        residual = np.abs(self._hessian @ x - b - constraints.T @ dual).max(axis=0)
        converged = ~active & (residual < _RESIDUAL_TOLERANCE)
        return x.T[: len(linear)], converged[: len(linear)]


@kernel
def _aim_corrector(
    slack: np.ndarray, dual: np.ndarray, weights: np.ndarray, slack_step: np.ndarray, centring: np.ndarray
) -> None:
    """From the predictor's `slack_step`, write into `centring` the products to aim at, over the slack.

    The predictor changes the dual by −(dual + weights · slack_step).
    """
    constraints, voxels = slack.shape
    inverse_length = np.ones(voxels)  # of the longest step that keeps slack and dual positive
    gap = np.zeros(voxels)
    step_products = np.zeros(voxels)
    for m in range(constraints):
        for v in range(voxels):
            relative_step = slack_step[m, v] / slack[m, v]
            inverse_length[v] = max(inverse_length[v], max(-relative_step, 1 + relative_step))
            gap[v] += slack[m, v] * dual[m, v]
            step_products[v] -= slack_step[m, v] * (dual[m, v] + weights[m, v] * slack_step[m, v])
    target = gap  # Each voxel's gap is replaced by its target.
    for v in range(voxels):
        length = 1 / inverse_length[v]
        gap_share_left = 1 - length + length * length * step_products[v] / gap[v]
        # Mehrotra's rule: the mean product, times the cube of the share that the predictor would leave.
        target[v] *= min(1.0, gap_share_left) ** 3 / constraints
    for m in range(constraints):
        for v in range(voxels):
            second_order = slack_step[m, v] * (dual[m, v] + weights[m, v] * slack_step[m, v])
            centring[m, v] = (target[v] + second_order) / slack[m, v]


@kernel
def _take_step(
    x: np.ndarray,
    slack: np.ndarray,
    dual: np.ndarray,
    weights: np.ndarray,
    step: np.ndarray,
    slack_step: np.ndarray,
    dual_step: np.ndarray,
    residual_share: np.ndarray,
    active: np.ndarray,
) -> None:
    """Go along `step` as far as slack and dual stay positive, and retire the voxels that converge.

    `dual_step` comes in as the centring term. `residual_share` (V,) is what is left of the first dual
    residual, which a full step would remove.
    """
    constraints, voxels = slack.shape
    inverse_length = np.zeros(voxels)
    length = np.zeros(voxels)
    gap = np.zeros(voxels)
    for m in range(constraints):
        for v in range(voxels):
            dual_step[m, v] -= dual[m, v] + weights[m, v] * slack_step[m, v]
            relative_fall = max(-slack_step[m, v] / slack[m, v], -dual_step[m, v] / dual[m, v])
            inverse_length[v] = max(inverse_length[v], relative_fall)
    for v in range(voxels):
        length[v] = 1 / max(1.0, inverse_length[v] / _SHARE_TO_BOUNDARY) if active[v] else 0.0
    for j in range(len(x)):
        for v in range(voxels):
            x[j, v] += length[v] * step[j, v]
    for m in range(constraints):
        for v in range(voxels):
            slack[m, v] += length[v] * slack_step[m, v]
            dual[m, v] += length[v] * dual_step[m, v]
            weights[m, v] = dual[m, v] / slack[m, v]
            gap[v] += slack[m, v] * dual[m, v]
    for v in range(voxels):
        residual_share[v] *= 1 - length[v]
        if gap[v] < TOLERANCE and residual_share[v] < _RESIDUAL_TOLERANCE:
            active[v] = False
