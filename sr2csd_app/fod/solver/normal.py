"""Solves (H + Cᵀ diag(w) C) x = r for many voxels, each with its own weights w.

Two things make this several times faster than LAPACK voxel by voxel. A product of two harmonics is a short
sum of harmonics of twice the degree (the Gaunt series), so the matrix is assembled from the weights'
moments. And four voxels are factored at once, one in each lane of a vector register.

The vector type lives in this file because Numba's cache does not notice changes to other files.
"""

import operator
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model
from scipy.sparse import csr_array, vstack

from ...core.harmonics import coefficient_count, sh_basis
from ...core.jit import kernel
from .problem import Problem, constraint_directions

LANES = 4
_TILE = 3
intrinsic: Any = extending.intrinsic  # It drops a function's first argument, which its type does not say.
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    """Numba's view of a register of LANES doubles."""


_lanes = Lanes("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    """The vector number `index` of a contiguous float64 array."""
    return _lanes(array, types.intp), lambda c, b, s, a: b.load(_address(c, b, s, a), align=8)


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def _splat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return _lanes(types.float64), generate


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda c, b, s, a: getattr(b, instruction)(*a, flags=("contract",))

    overload(symbol)(lambda left, right: (lambda left, right: apply(left, right)) if left == _lanes else None)


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)


@cache
def _gaunt(lmax: int) -> csr_array:
    """Row i(i+1)/2 + j holds the product of the harmonics i and j ≤ i, as a series of degree 2 lmax."""
    cosines, weights = np.polynomial.legendre.leggauss(2 * lmax + 2)
    steps = 4 * lmax + 1
    z, azimuth = (
        np.repeat(cosines[lmax + 1 :], steps),
        np.tile(np.arange(steps) * 2 * np.pi / steps, lmax + 1),
    )
    nodes = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    double = sh_basis(nodes, 2 * lmax)
    weighted = double * (np.repeat(weights[lmax + 1 :], steps) * 4 * np.pi / steps)[:, None]
    series = ((double[:, : i + 1] * double[:, [i]]).T @ weighted for i in range(coefficient_count(lmax)))
    return vstack([csr_array(np.where(np.abs(rows) > 1e-11, rows, 0)) for rows in series], format="csr")


class NormalEquations:
    """The part that all voxels share. Weights and vectors have a column per voxel, in whole sets of LANES."""

    def __init__(self, problem: Problem) -> None:
        size, fod = len(problem.hessian), coefficient_count(problem.lmax)
        self._size = size + -size % _TILE
        padded = np.eye(self._size)
        padded[:size, :size] = problem.hessian
        self._hessian = padded[np.tril_indices(self._size)]
        # Each isotropic tissue adds a moment, which goes to its own place on the diagonal.
        self._harmonics = sh_basis(constraint_directions(problem.lmax), 2 * problem.lmax).T.copy()
        gaunt, tissues = _gaunt(problem.lmax).tocoo(), np.arange(fod, size)
        terms = csr_array(
            (
                np.r_[gaunt.data, (problem.constraints[:, fod:] ** 2).sum(0)],
                (
                    np.r_[gaunt.row, tissues * (tissues + 3) // 2],
                    np.r_[gaunt.col, tissues - fod + len(self._harmonics)],
                ),
            ),
            shape=(len(self._hessian), len(self._harmonics) + len(tissues)),
        )
        self._terms = (terms.indptr.astype(np.uint32), terms.indices.astype(np.uint16), terms.data)

    def allocate(self, voxels: int) -> np.ndarray:
        """Room for the factors of `voxels` voxels, aligned to cache lines."""
        count = voxels * len(self._hessian)
        room = np.empty(count + 8)
        start = -room.ctypes.data // 8 % 8
        return room[start : start + count].reshape(voxels // LANES, -1)

    def factor(self, weights: np.ndarray, live: np.ndarray, factors: np.ndarray) -> None:
        """Write the Cholesky factors for `weights` into `factors`, at least for the voxels marked `live`."""
        axes = self._harmonics.shape[1]
        moments = np.vstack([self._harmonics @ weights[:axes], weights[axes:]])
        _factor(moments, *self._terms, self._hessian, self._size, live, factors)

    def solve(self, factors: np.ndarray, live: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The solutions for the right-hand sides `right`; only those of `live` voxels mean anything."""
        solution = np.zeros((self._size, right.shape[1]))
        solution[: len(right)] = right
        _substitute(factors, live, solution)
        return solution[: len(right)]


@kernel
def _any_live(live: np.ndarray, group: int) -> bool:
    count = 0
    for lane in range(LANES):
        count += live[group * LANES + lane]
    return count > 0


@kernel
def _cholesky(a: np.ndarray, size: int) -> None:
    """Factor a packed lower triangle in place, by tiles of 3 × 3. The diagonal is left as its reciprocal."""
    for j in range(0, size, _TILE):
        c0 = j * (j + 1) // 2
        c1, c2 = c0 + j + 1, c0 + 2 * j + 3
        for i in range(j, size, _TILE):
            r0 = i * (i + 1) // 2
            r1, r2 = r0 + i + 1, r0 + 2 * i + 3
            s00, s01, s02 = _load(a, r0 + j), _load(a, r0 + j + 1), _load(a, r0 + j + 2)
            s10, s11, s12 = _load(a, r1 + j), _load(a, r1 + j + 1), _load(a, r1 + j + 2)
            s20, s21, s22 = _load(a, r2 + j), _load(a, r2 + j + 1), _load(a, r2 + j + 2)
            for k in range(j):
                b0, b1, b2 = _load(a, c0 + k), _load(a, c1 + k), _load(a, c2 + k)
                x = _load(a, r0 + k)
                s00, s01, s02 = s00 - x * b0, s01 - x * b1, s02 - x * b2
                x = _load(a, r1 + k)
                s10, s11, s12 = s10 - x * b0, s11 - x * b1, s12 - x * b2
                x = _load(a, r2 + k)
                s20, s21, s22 = s20 - x * b0, s21 - x * b1, s22 - x * b2
            if i == j:
                _pivot(a, c0 + j, s00)
                l10, l20 = s10 * _load(a, c0 + j), s20 * _load(a, c0 + j)
                _pivot(a, c1 + j + 1, s11 - l10 * l10)
                l21 = (s21 - l20 * l10) * _load(a, c1 + j + 1)
                _pivot(a, c2 + j + 2, s22 - l20 * l20 - l21 * l21)
                _store(a, c1 + j, l10)
                _store(a, c2 + j, l20)
                _store(a, c2 + j + 1, l21)
                continue
            for at, x0, x1, x2 in ((r0 + j, s00, s01, s02), (r1 + j, s10, s11, s12), (r2 + j, s20, s21, s22)):
                y0 = x0 * _load(a, c0 + j)
                y1 = (x1 - y0 * _load(a, c1 + j)) * _load(a, c1 + j + 1)
                y2 = (x2 - y0 * _load(a, c2 + j) - y1 * _load(a, c2 + j + 1)) * _load(a, c2 + j + 2)
                _store(a, at, y0)
                _store(a, at + 1, y1)
                _store(a, at + 2, y2)


@kernel
def _pivot(a: np.ndarray, index: int, value: Any) -> None:
    """Store 1/√value. A pivot lost to rounding gets zero, which leaves its unknown out of the step."""
    _store(a, index, value)
    for at in range(index * LANES, (index + 1) * LANES):
        a[at] = 1 / np.sqrt(a[at]) if a[at] > 0 else 0.0


@kernel
def _factor(
    moments: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    hessian: np.ndarray,
    size: int,
    live: np.ndarray,
    factors: np.ndarray,
) -> None:
    groups = len(factors)
    own = np.empty(len(moments) * LANES)
    for group in range(groups):
        if not _any_live(live, group):
            continue
        for row in range(len(moments)):
            _store(own, row, _load(moments, row * groups + group))
        matrix = factors[group]
        for entry in range(len(hessian)):
            total = _splat(hessian[entry])
            for term in range(np.uint64(starts[entry]), np.uint64(starts[entry + 1])):
                total = total + _splat(values[term]) * _load(own, columns[term])
            _store(matrix, entry, total)
        _cholesky(matrix, size)


@kernel
def _substitute(factors: np.ndarray, live: np.ndarray, vectors: np.ndarray) -> None:
    """Forward and back substitution in place, three rows at a time."""
    groups, size = len(factors), len(vectors)
    x = np.empty(size * LANES)
    for group in range(groups):
        if not _any_live(live, group):
            continue
        a = factors[group]
        for i in range(size):
            _store(x, i, _load(vectors, i * groups + group))
        for i in range(0, size, _TILE):
            r0 = i * (i + 1) // 2
            r1, r2 = r0 + i + 1, r0 + 2 * i + 3
            s0, s1, s2 = _load(x, i), _load(x, i + 1), _load(x, i + 2)
            for k in range(i):
                y = _load(x, k)
                s0, s1, s2 = s0 - _load(a, r0 + k) * y, s1 - _load(a, r1 + k) * y, s2 - _load(a, r2 + k) * y
            s0 = s0 * _load(a, r0 + i)
            s1 = (s1 - _load(a, r1 + i) * s0) * _load(a, r1 + i + 1)
            s2 = (s2 - _load(a, r2 + i) * s0 - _load(a, r2 + i + 1) * s1) * _load(a, r2 + i + 2)
            _store(x, i, s0)
            _store(x, i + 1, s1)
            _store(x, i + 2, s2)
        for i in range(size - _TILE, -1, -_TILE):
            r0 = i * (i + 1) // 2
            r1, r2 = r0 + i + 1, r0 + 2 * i + 3
            s2 = _load(x, i + 2) * _load(a, r2 + i + 2)
            s1 = (_load(x, i + 1) - _load(a, r2 + i + 1) * s2) * _load(a, r1 + i + 1)
            s0 = (_load(x, i) - _load(a, r2 + i) * s2 - _load(a, r1 + i) * s1) * _load(a, r0 + i)
            _store(vectors, i * groups + group, s0)
            _store(vectors, (i + 1) * groups + group, s1)
            _store(vectors, (i + 2) * groups + group, s2)
            for k in range(i):
                known = _load(a, r0 + k) * s0 + _load(a, r1 + k) * s1 + _load(a, r2 + k) * s2
                _store(x, k, _load(x, k) - known)


def as_columns(rows: np.ndarray) -> np.ndarray:
    """`rows` (V, p) as float64 columns, with the last repeated to fill whole sets of LANES."""
    return np.ascontiguousarray(np.pad(rows, ((0, -len(rows) % LANES), (0, 0)), mode="edge").T, float)
