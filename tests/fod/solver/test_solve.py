from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from sr2csd_app.core.threads import use_threads
from sr2csd_app.fod.model import Model
from sr2csd_app.fod.settings import FodSettings
from sr2csd_app.fod.solver import Problem, admm, interior
from tests.fod.synthetic import mixtures, table, true_responses

DEFAULT = FodSettings()


def setup(lmax, tissues=("WM",), count=21):
    gradients = table((1000, 3000)) if len(tissues) == 3 else table()
    responses = true_responses(gradients)
    return Model(gradients, [responses[t] for t in tissues], lmax), mixtures(gradients, count)


def errors(x, exact):
    return np.linalg.norm(x - exact, axis=1) / np.linalg.norm(exact, axis=1)


def constraints(model):
    return Problem(np.eye(model.matrix.shape[1]), model.lmax).constraints


def equation_5(model, signal, settings, start):
    """The paper's iteration to the letter, with the weights that MRtrix3 uses."""
    a, p = model.matrix, constraints(model)
    negativity, norm = settings.k1 * (50 * a[0, 0] / 300) ** 2, settings.k2 * 2e-4 * (a.T @ a).max()
    f = start.astype(float)
    previous = None
    for _ in range(100):
        if np.array_equal(f, previous):
            break
        previous = f
        rows = p[p @ f < settings.tau * f[0] / np.sqrt(4 * np.pi)]
        f = np.linalg.solve(
            a.T @ a + negativity * rows.T @ rows + norm * np.eye(len(f)), a.T @ signal[model.volumes]
        )
    return f


def exact_programme(hessian, b, c):
    """The minimiser of ½ xᵀHx − bᵀx with Cx ≥ 0, from its dual, which is a non-negative least squares."""
    lower = np.linalg.cholesky(hessian)
    dual = nnls(
        solve_triangular(lower, c.T, lower=True), -solve_triangular(lower, b, lower=True), maxiter=10**5
    )[0]
    return np.linalg.solve(hessian, b + c.T @ dual)


@pytest.mark.parametrize(
    ("lmax", "changes"),
    [(8, {}), (12, {}), (4, {"k1": 50}), (8, {"k1": 0, "k2": 10}), (8, {"k1": 30, "k2": 0.1})],
)
def test_equation_5(lmax, changes):
    (model, signal), settings = setup(lmax), FodSettings(**changes)
    solution = model.fit(signal, settings)
    exact = np.array([equation_5(model, s, settings, np.ones(solution.x.shape[1])) for s in signal])
    assert errors(solution.x, exact).max() < 1.5e-3
    assert solution.fallback_voxels == 0


def test_equation_5_with_a_threshold():
    (model, signal), settings = setup(8), FodSettings(tau=0.1)
    plain, fitted = model.fit(signal, DEFAULT).x, model.fit(signal, settings).x
    exact = np.array([equation_5(model, s, settings, f) for s, f in zip(signal, plain, strict=True)])
    assert np.median(errors(fitted, exact)) < 1e-5
    assert np.median(errors(plain, exact)) > 1e-3


@pytest.mark.parametrize("solver", ["fast", "osqp"])
@pytest.mark.parametrize(("lmax", "rho"), [(12, 1.0), (8, 0.02), (6, 5.0)])
def test_equation_8(lmax, rho, solver):
    model, signal = setup(lmax, count=6)
    prior = np.roll(model.fit(signal, DEFAULT).x, 1, axis=0)
    a = model.matrix
    kappa2 = rho**2 * (a.T @ a).max()
    hessian, linear = a.T @ a + kappa2 * np.eye(a.shape[1]), signal[:, model.volumes] @ a + kappa2 * prior
    exact = np.array([exact_programme(hessian, b, constraints(model)) for b in linear])
    assert (
        errors(model.fit_with_prior(signal, prior, FodSettings(rho=rho, solver=solver)).x, exact).max() < 5e-3
    )


@pytest.mark.parametrize(
    ("lmax", "tissues"), [(8, ("WM", "GM", "CSF")), (12, ("WM", "GM", "CSF")), (6, ("WM", "CSF"))]
)
def test_equation_7(lmax, tissues):
    model, signal = setup(lmax, tissues)
    solution, a, c = model.fit(signal, DEFAULT), model.matrix, constraints(model)
    hessian = a.T @ a + 1e-10 * (a[:, 0] @ a[:, 0]) * np.eye(a.shape[1])
    exact = np.array([exact_programme(hessian, s @ a, c) for s in signal[:, model.volumes]])
    ours, best = (((x @ a.T - signal[:, model.volumes]) ** 2).sum(1) for x in (solution.x, exact))
    assert np.abs(ours / best - 1).max() < 3e-6
    assert np.median(errors(solution.x, exact)) < 1e-4
    assert (solution.x @ c.T).min() > -1e-6
    assert solution.fallback_voxels == 0


def test_tissue_priors_do_not_drown_the_data():
    """The data correct a prior that is too low, by as much however bright the CSF's response is."""
    gradients = table((1000, 3000))
    wm, gm, csf = true_responses(gradients).values()
    signal, predictions = mixtures(gradients, 8), []
    for scale in (1, 100):
        model = Model(gradients, [wm, gm, replace(csf, coefficients=scale * csf.coefficients)], 8)
        prior = 0.5 * model.fit(signal, DEFAULT).x
        predictions.append(model.fit_with_prior(signal, prior, DEFAULT).x @ model.matrix.T)
        measured = signal[:, model.volumes]
        assert (errors(predictions[-1], measured) < 0.6 * errors(prior @ model.matrix.T, measured)).all()
    assert errors(*predictions).max() < 1e-3


@pytest.mark.parametrize("tissues", [("WM",), ("WM", "GM", "CSF")])
def test_unfinished_voxels_go_to_osqp(monkeypatch, tissues):
    model, signal = setup(6, tissues, count=5)
    expected = model.fit(signal, DEFAULT).x
    monkeypatch.setattr(admm, "MAX_ITERATIONS", 3)
    monkeypatch.setattr(interior, "MAX_ITERATIONS", 3)
    solution = model.fit(signal, DEFAULT)
    assert (solution.fallback_voxels, solution.unconverged_voxels) == (5, 0)
    assert errors(solution.x, expected).max() < 1e-3


@pytest.mark.parametrize("tissues", [("WM",), ("WM", "GM", "CSF")])
def test_scale_threads_and_empty_voxels(tissues):
    model, signal = setup(8, tissues, count=600)
    signal[3], signal[4] = 0, -signal[4]
    with use_threads(1):
        one = model.fit(signal, DEFAULT)
    with use_threads(3):
        np.testing.assert_array_equal(model.fit(signal, DEFAULT).x, one.x)
    assert not one.x[3].any() and np.isfinite(one.x).all() and one.fallback_voxels == 0
    for scale in (1e-9, 1e9):
        assert errors(model.fit(signal[5:50] * scale, DEFAULT).x / scale, one.x[5:50]).max() < 2e-4
