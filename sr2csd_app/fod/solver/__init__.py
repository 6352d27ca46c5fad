"""The batched solver behind every method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.threads import blocks, thread_map, use_threads
from .admm import Admm
from .interior import InteriorPoint
from .problem import Problem
from .reference import Reference
from .reweighted import Reweighted

_ADMM_CONDITION = 100
"""ADMM takes constrained problems up to this ratio of curvatures; the interior-point method the rest."""


@dataclass(frozen=True, eq=False)
class Solution:
    """`x` (V, p), how many voxels went to the fallback, and how many even OSQP did not finish."""

    x: np.ndarray
    fallback_voxels: int
    unconverged_voxels: int


def _engine(problem: Problem, solver: str) -> Admm | InteriorPoint | Reweighted | Reference:
    if not problem.constrained:
        return Reweighted(problem) if problem.tau else Admm(problem)
    if solver == "osqp":
        return Reference(problem)
    least, greatest = problem.curvatures
    return Admm(problem) if greatest < _ADMM_CONDITION * least else InteriorPoint(problem)


def solve(
    problem: Problem, linear: Callable[[slice], np.ndarray], voxels: int, solver: str = "fast"
) -> Solution:
    """Solve `problem` in `voxels` voxels. `linear(block)` gives the rows b of a block, which saves memory."""
    with use_threads(None):
        engine = _engine(problem, solver)
    fallback = cache(lambda: Reference(problem))
    x = np.empty((voxels, len(problem.hessian)), np.float32)

    def solve_block(block: slice) -> tuple[int, int]:
        b = linear(block).astype(float)
        # The solution scales with b, so tolerances hold for any intensity once ‖b‖ = 1.
        size = np.linalg.norm(b, axis=1, keepdims=True)
        b /= np.where(size > 0, size, 1)
        solution, finished = engine(b)
        left = np.flatnonzero(~finished & (size[:, 0] > 0) & (not isinstance(engine, Reference)))
        if len(left):
            solution[left], finished[left] = fallback()(b[left])
        x[block] = np.where((size > 0) & np.isfinite(solution).all(1, keepdims=True), solution * size, 0)
        return len(left), int((~finished & (size[:, 0] > 0)).sum())

    counts = thread_map(solve_block, blocks(voxels, engine.block))
    return Solution(x, sum(count[0] for count in counts), sum(count[1] for count in counts))
