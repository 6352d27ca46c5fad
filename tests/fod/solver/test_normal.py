import numpy as np
import pytest

from sr2csd_app.fod.solver import Problem
from sr2csd_app.fod.solver.normal import NormalEquations


@pytest.mark.parametrize(("lmax", "size"), [(2, 6), (8, 46), (8, 47), (12, 93), (16, 153)])
def test_normal_equations_agree_with_lapack(lmax, size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size))
    problem = Problem(root @ root.T, lmax)
    c, equations, live = problem.constraints, NormalEquations(problem), np.ones(8, bool)
    weights, right, factors = rng.random((len(c), 8)), rng.normal(size=(size, 8)), equations.allocate(8)
    equations.factor(weights, live, factors)
    expected = np.linalg.solve(problem.hessian + (c.T * weights.T[:, None]) @ c, right.T[..., None])[..., 0]
    np.testing.assert_allclose(equations.solve(factors, live, right).T, expected, atol=1e-10)
