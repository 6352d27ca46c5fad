"""The normal equations (H + Cᵀ diag(w) C) x = r of many voxels, each with its own weights w.

Entry (i, j) of Cᵀ diag(w) C is the sum over the constraint axes of w Yᵢ Yⱼ. A product of two spherical
harmonics is a short sum of harmonics Yₖ of up to twice the degree, the Gaunt series. So the matrix follows
from the moments Σ w Yₖ with a few terms an entry, where the plain product takes one per axis. `cholesky` then
solves four voxels at once. Together this is several times faster than LAPACK voxel by voxel.

Symmetric matrices are packed: entry (i, j ≤ i) has the index i(i+1)/2 + j.
"""

from functools import cache

import numpy as np
from scipy.sparse import csr_array, vstack

from ...core.harmonics import coefficient_count, sh_basis
from .cholesky import LANES, TILE, assemble_and_factor, substitute
from .problem import Problem, constraint_directions

_ROUNDING = 1e-11
"""Most Gaunt coefficients are exactly zero. The quadrature leaves rounding errors there, under this size."""

_DOUBLES_PER_CACHE_LINE = 8


def _quadrature(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (n, 3) and weights (n,) that integrate even series up to degree 4 lmax over the sphere exactly.

    They are Gauss-Legendre in z and evenly spaced in azimuth. By symmetry, the upper half counts twice.
    """
    cosines, ring_weights = np.polynomial.legendre.leggauss(2 * lmax + 2)
    upper = slice(lmax + 1, None)
    per_ring = 4 * lmax + 1
    z = np.repeat(cosines[upper], per_ring)
    azimuth = np.tile(np.arange(per_ring) * 2 * np.pi / per_ring, lmax + 1)
    radius = np.sqrt(1 - z**2)
    nodes = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])
    return nodes, np.repeat(ring_weights[upper], per_ring) * 4 * np.pi / per_ring


@cache
def _gaunt_series(lmax: int) -> csr_array:
    """Row i(i+1)/2 + j holds the product of the harmonics i and j ≤ i, as a series of degree 2 lmax."""
    nodes, weights = _quadrature(lmax)
    harmonics = sh_basis(nodes, 2 * lmax)
    to_series = harmonics * weights[:, None]
    rows = []
    for i in range(coefficient_count(lmax)):
        products = harmonics[:, : i + 1] * harmonics[:, [i]]
        series = products.T @ to_series
        rows.append(csr_array(np.where(np.abs(series) > _ROUNDING, series, 0)))
    return vstack(rows, format="csr")


def _moments_to_matrix(problem: Problem, entries: int) -> csr_array:
    """The map from a voxel's moments to the `entries` of its packed Cᵀ diag(w) C.

    After the FOD's moments comes each isotropic tissue's weight, which goes to its place on the diagonal.
    """
    gaunt = _gaunt_series(problem.lmax).tocoo()
    fod_unknowns = coefficient_count(problem.lmax)
    fod_moments = coefficient_count(2 * problem.lmax)
    tissues = np.arange(fod_unknowns, len(problem.hessian))
    diagonal = tissues * (tissues + 1) // 2 + tissues
    values = np.r_[gaunt.data, (problem.constraints[:, fod_unknowns:] ** 2).sum(axis=0)]
    rows = np.r_[gaunt.row, diagonal]
    columns = np.r_[gaunt.col, fod_moments + np.arange(len(tissues))]
    return csr_array((values, (rows, columns)), shape=(entries, fod_moments + len(tissues)))


class NormalEquations:
    """The part that all voxels share. Weights and vectors have a column per voxel, in whole sets of LANES."""

    def __init__(self, problem: Problem) -> None:
        unknowns = len(problem.hessian)
        # Rows of the identity fill the matrix up to whole tiles.
        self._size = unknowns + -unknowns % TILE
        padded = np.eye(self._size)
        padded[:unknowns, :unknowns] = problem.hessian
        self._hessian = padded[np.tril_indices(self._size)]
        self._to_moments = sh_basis(constraint_directions(problem.lmax), 2 * problem.lmax).T.copy()
        terms = _moments_to_matrix(problem, len(self._hessian))
        # Unsigned indices spare Numba its check for negative ones.
        self._terms = (terms.indptr.astype(np.uint32), terms.indices.astype(np.uint16), terms.data)

    def allocate(self, voxels: int) -> np.ndarray:
        """Room for the factors of `voxels` voxels, with a row per set of LANES, aligned to cache lines."""
        count = voxels * len(self._hessian)
        room = np.empty(count + _DOUBLES_PER_CACHE_LINE)
        start = -room.ctypes.data // room.itemsize % _DOUBLES_PER_CACHE_LINE
        return room[start : start + count].reshape(voxels // LANES, -1)

    def factor(self, weights: np.ndarray, active: np.ndarray, factors: np.ndarray) -> None:
        """Write into `factors` the Cholesky factors for `weights` (constraints, V) of the `active` voxels."""
        axes = self._to_moments.shape[1]
        moments = np.vstack([self._to_moments @ weights[:axes], weights[axes:]])
        assemble_and_factor(moments, *self._terms, self._hessian, self._size, active, factors)

    def solve(self, factors: np.ndarray, active: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The solutions for the right-hand sides `right` (p, V). Only those of `active` voxels are valid."""
        solution = np.zeros((self._size, right.shape[1]))
        solution[: len(right)] = right
        substitute(factors, active, solution)
        return solution[: len(right)]


def as_columns(rows: np.ndarray) -> np.ndarray:
    """`rows` (V, p) as float64 columns, with the last repeated to fill whole sets of LANES."""
    padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)), mode="edge")
    return np.ascontiguousarray(padded.T, float)
