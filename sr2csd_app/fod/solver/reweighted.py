"""Eq. 5 step by step, for τ > 0, where it minimises no convex function.

This is the iteration of Tournier et al. (NeuroImage 2007, 35:1459–1472). L holds the rows of C whose
amplitude is under the threshold, and x = (H + penalty LᵀL)⁻¹ b is solved again until L stays the same.
"""

from dataclasses import replace

import numpy as np

from .admm import Admm
from .normal import NormalEquations, as_columns
from .problem import Problem

MAX_ITERATIONS = 50
"""The default of MRtrix3's `dwi2fod csd`."""


class Reweighted:
    """Starts from the solution at τ = 0, and solves until the set of penalised amplitudes stays the same."""

    block_voxels = 32
    """Each voxel has a matrix of its own, so a block is small."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._start = Admm(replace(problem, tau=0.0))
        self._equations = NormalEquations(problem)

    def _penalised(self, x: np.ndarray) -> np.ndarray:
        """Which amplitudes (N, V) of the FODs `x` (p, V) are under τ times their mean, which is x₀/√(4π)."""
        threshold = self._problem.tau * x[0] / np.sqrt(4 * np.pi)
        return self._problem.constraints @ x < threshold

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions (V, p) for the rows b of `linear` (V, p), and whether each is finite.

        A few voxels go round between sets that differ by an amplitude at the threshold. As in MRtrix3,
        they end at the last iteration.
        """
        b = as_columns(linear)
        start, _ = self._start(linear)
        x = as_columns(start)
        active = np.ones(b.shape[1], bool)
        penalised = self._penalised(x)
        factors = self._equations.allocate(len(active))
        for _ in range(MAX_ITERATIONS):
            self._equations.factor(self._problem.penalty * penalised, active, factors)
            x = np.where(active, self._equations.solve(factors, active, b), x)
            previous = penalised
            penalised = self._penalised(x)
            active = (previous != penalised).any(axis=0)
            if not active.any():
                break
        finite = np.isfinite(x).all(axis=0)
        return x.T[: len(linear)], finite[: len(linear)]
