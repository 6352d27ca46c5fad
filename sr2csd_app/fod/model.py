"""The forward model of a scan, and the paper's equations on it."""

from collections.abc import Callable

import numpy as np

from ..core.gradients import Gradients
from ..core.harmonics import coefficient_count
from ..core.response import Response
from .equations import EquationSettings
from .responses.profiles import convolution_matrix, fitted_shells
from .solver import Problem, Solution, solve
from .solver.problem import constraint_directions

_RIDGE = 1e-10
"""Makes Eq. 7 strictly convex where there are more coefficients than measurements, as in MRtrix3."""


class Model:
    """signal ≈ A f, where f holds the WM coefficients up to `lmax` and then a value per isotropic tissue.

    Inside, each tissue's columns are scaled so that its first has unit length. For one tissue this is the
    paper's c = 1. With more, each tissue's prior counts as much as its own data, however bright the others.
    """

    def __init__(self, gradients: Gradients, responses: list[Response], lmax: int) -> None:
        shells = fitted_shells(gradients, len(responses))
        parts = [convolution_matrix(r, gradients, shells, 0 if i else lmax) for i, r in enumerate(responses)]
        self.lmax = lmax
        self.volumes = np.concatenate([shell.volumes for shell in shells])
        self.matrix = np.hstack(parts)
        self._scales = np.concatenate([np.full(a.shape[1], np.linalg.norm(a, axis=0).max()) for a in parts])
        self._scaled = self.matrix / self._scales
        self._gram = self._scaled.T @ self._scaled

    @property
    def multi_tissue(self) -> bool:
        """Whether there are isotropic tissues."""
        return len(self._gram) > coefficient_count(self.lmax)

    def weights(self, settings: EquationSettings) -> tuple[float, float]:
        """λ₁/c and λ₂/c of Eq. 5. At k₁ = k₂ = 1 they are MRtrix3's: λ₁ = (50 R₀ / N)² and λ₂ = 2e-4 c."""
        axes = len(constraint_directions(self.lmax))
        # A's first column is R₀ throughout.
        return settings.k1 * (50 * self._scaled[0, 0] / 300) ** 2 * 300 / axes, settings.k2 * 2e-4

    def fit(self, signal: np.ndarray, settings: EquationSettings) -> Solution:
        """Eq. 5 for one tissue and Eq. 7 for more, for each row of `signal` (V, n)."""
        if self.multi_tissue:
            problem = self._problem(_RIDGE)
        else:
            negativity, norm = self.weights(settings)
            problem = self._problem(norm, penalty=negativity, tau=settings.tau)
        return self._solve(problem, lambda block: self._correlate(signal[block]), len(signal), settings)

    def fit_with_prior(self, signal: np.ndarray, prior: np.ndarray, settings: EquationSettings) -> Solution:
        """Eq. 8, with κ² = ρ² c and the rows of `prior` (V, p) as f₀."""
        pull = settings.rho**2 * self._scales

        def linear(block: slice) -> np.ndarray:
            return self._correlate(signal[block]) + prior[block] * pull

        return self._solve(self._problem(settings.rho**2), linear, len(signal), settings)

    def _correlate(self, signal: np.ndarray) -> np.ndarray:
        return signal[:, self.volumes] @ self._scaled

    def _problem(self, ridge: float, **negativity: float) -> Problem:
        return Problem(self._gram + ridge * np.eye(len(self._gram)), self.lmax, **negativity)

    def _solve(
        self, problem: Problem, linear: Callable[[slice], np.ndarray], voxels: int, settings: EquationSettings
    ) -> Solution:
        solution = solve(problem, linear, voxels, settings.solver)
        np.divide(solution.x, self._scales.astype(np.float32), out=solution.x)
        return solution
