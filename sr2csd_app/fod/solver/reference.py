"""OSQP, voxel by voxel: the reference solver, and the fallback of the fast ones.

OSQP (Stellato et al., Mathematical Programming Computation 2020, 12:637–672) takes only quadratic programs.
Eq. 7 and 8 are such. Eq. 5 becomes one with a slack t for each amplitude: ½ penalty ‖t‖² is added to the
cost, and the constraint is Cx + t ≥ 0.
"""

import numpy as np
from scipy import sparse

from .problem import Problem

_TOLERANCE = 1e-7
"""For ‖b‖ = 1. It is about the precision of the float32 in which FODs are stored."""

_MAX_ITERATIONS = 200_000
"""Far above OSQP's default: Eq. 7 converges slowly, and no other solver comes after this one."""


class Reference:
    """Solves a problem at τ = 0."""

    block_voxels = 16
    """Voxels share no work here, so small blocks cost nothing and keep all threads busy."""

    def __init__(self, problem: Problem) -> None:
        hessian = sparse.csc_matrix(problem.hessian)
        constraints = sparse.csc_matrix(problem.constraints)
        if not problem.constrained:
            slack = sparse.identity(len(problem.constraints))
            hessian = sparse.block_diag([hessian, problem.penalty * slack])
            constraints = sparse.hstack([constraints, slack])
        self._hessian = sparse.triu(hessian, format="csc")
        self._constraints = constraints.tocsc()

    def __call__(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solutions (V, p) for the rows b of `linear` (V, p), and whether each converged."""
        import osqp

        constraints, unknowns = self._constraints.shape
        solution = np.zeros(linear.shape)
        converged = np.zeros(len(linear), bool)
        for voxel, b in enumerate(linear):
            solver = osqp.OSQP()
            solver.setup(
                P=self._hessian,
                q=np.pad(-b.astype(float), (0, unknowns - len(b))),
                A=self._constraints,
                l=np.zeros(constraints),
                u=np.full(constraints, np.inf),
                verbose=False,
                adaptive_rho_interval=50,  # by count and not by the clock, so that results repeat
                eps_dual_inf=1e-15,  # the problem is bounded, however flat it is
                eps_abs=_TOLERANCE,
                eps_rel=_TOLERANCE,
                max_iter=_MAX_ITERATIONS,
            )
            result = solver.solve(raise_error=False)
            solution[voxel] = result.x[: len(b)]
            converged[voxel] = result.info.status == "solved"
        return solution, converged
