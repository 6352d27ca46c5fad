"""Response functions, and the matrix that convolves an FOD with them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from ...core.errors import InputError
from ...core.gradients import B0_THRESHOLD, Gradients, Shell
from ...core.harmonics import degrees, sh_basis, zonal_basis
from ...core.response import Response, list_bvals
from ...core.tensor import Tensors

RESPONSE_LMAX = 12


def fitted_shells(gradients: Gradients, tissue_count: int) -> tuple[Shell, ...]:
    """The shells that a fit uses: the highest for one tissue, else all of them and the b0s."""
    if not gradients.shells:
        raise InputError(f"no volume has a b-value above {B0_THRESHOLD:.0f} s/mm²")
    if tissue_count == 1:
        return gradients.shells[-1:]
    shells = tuple(shell for shell in (gradients.b0_shell, *gradients.shells) if len(shell.volumes))
    if len(shells) < tissue_count:
        found = list_bvals(np.array([shell.b for shell in shells]))
        raise InputError(f"{tissue_count} tissues need as many b-values, but the scan has only b = {found}")
    return shells


def convolution_matrix(
    response: Response, gradients: Gradients, shells: Sequence[Shell], lmax: int
) -> np.ndarray:
    """The paper's A (n, p), from coefficients to the signal of `shells`, one shell after the other."""
    degree = degrees(lmax)
    parts = []
    for shell, row in zip(shells, response.for_shells([s.b for s in shells]).coefficients, strict=True):
        zonal = np.pad(row[: None if shell.b else 1], (0, lmax // 2))[degree // 2]
        parts.append(
            sh_basis(gradients.directions[shell.volumes], lmax)
            * zonal
            * np.sqrt(4 * np.pi / (2 * degree + 1))
        )
    return np.vstack(parts)


def isotropic_response(signal: np.ndarray, shells: Sequence[Shell]) -> Response:
    """The mean signal of the voxels `signal` (V, n) in each shell."""
    means = np.array([[signal[:, shell.volumes].mean(dtype=float)] for shell in shells])
    return Response(means.clip(0) * np.sqrt(4 * np.pi), np.array([shell.b for shell in shells]))


def _rising_profiles() -> np.ndarray:
    """Zonal coefficients of profiles that are not negative and rise from the fibre's axis to its equator.

    They are the tails of a binomial distribution in sin², and their positive sums can follow any smooth rise.
    """
    from scipy.special import bdtrc

    cosines, weights = np.polynomial.legendre.leggauss(64)
    profiles = bdtrc(np.arange(-1, 30), 30, (1 - cosines**2)[:, None])
    return 2 * np.pi * (zonal_basis(cosines, RESPONSE_LMAX).T * weights) @ profiles


def zonal_response(
    signal: np.ndarray, axes: np.ndarray, gradients: Gradients, shells: Sequence[Shell]
) -> Response:
    """The profile that best fits single-fibre voxels `signal` (V, n) around their `axes` (V, 3).

    It may not be negative, nor fall from the axis to the equator, which keeps noise out of the high degrees.
    """
    profiles = _rising_profiles()
    rows = np.zeros((len(shells), len(profiles)))
    for row, shell in zip(rows, shells, strict=True):
        if not shell.b:
            row[0] = isotropic_response(signal, [shell]).coefficients[0, 0]
            continue
        cosines = (axes @ gradients.directions[shell.volumes].T).ravel()
        orthogonal, triangle = np.linalg.qr(zonal_basis(cosines, RESPONSE_LMAX))
        target = orthogonal.T @ signal[:, shell.volumes].ravel()
        scale = np.linalg.norm(target) or 1.0
        row[:] = scale * profiles @ nnls(triangle @ profiles, target / scale, maxiter=10_000)[0]
    return Response(rows, np.array([shell.b for shell in shells]))


def tensor_response(tensors: Tensors, shells: Sequence[Shell]) -> Response:
    """The signal of one prolate tensor with the voxels' mean first two eigenvalues and S0, as in DIPY."""
    along, across = tensors.eigenvalues[:, :2].mean(0, dtype=float)
    cosines, weights = np.polynomial.legendre.leggauss(64)
    bvals = np.array([shell.b for shell in shells])
    profiles = tensors.s0.mean(dtype=float) * np.exp(
        -bvals[:, None] * (across + (along - across) * cosines**2)
    )
    return Response(2 * np.pi * (profiles * weights) @ zonal_basis(cosines, RESPONSE_LMAX), bvals)
