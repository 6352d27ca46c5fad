"""Cholesky factorisation A = LLᵀ and substitution, for four voxels at once.

The matrices are too small for LAPACK to fill the CPU's vector registers. Here each lane of a register holds
the same entry of another voxel, so the textbook algorithm (Golub and Van Loan, Matrix Computations, section
4.2) serves a group of four voxels with each instruction. The loops are unrolled over tiles of 3 × 3 entries,
whose sums stay in registers.

A matrix is a packed lower triangle: row i starts at vector i(i+1)/2. Only the kernels need be read to follow
the method. What comes before them gives Numba the vector type, and lives in this file because a kept kernel
is compiled again only if its own file, or that of a kernel which it calls, changes.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from ...core.jit import kernel

LANES = 4
"""The doubles in an AVX2 register."""

TILE = 3
"""A tile's nine sums and four operands fit AVX2's 16 registers. The kernels are written out for this size."""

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

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the vector number `index` of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def _broadcast(_: Any, value: Any) -> Any:
    """The vector that has `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
        return vector

    return _lanes(types.float64), generate


def _define_operator(symbol: Any, instruction: str) -> None:
    """Make the Python operator `symbol` on two vectors an LLVM `instruction`, which may fuse with others."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _lanes(_lanes, _lanes), generate

    @overload(symbol)
    def for_vectors(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == _lanes else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@kernel
def _any_active(active: np.ndarray, group: int) -> bool:
    count = 0
    for lane in range(LANES):
        count += active[group * LANES + lane]
    return count > 0


@kernel
def _cholesky(a: np.ndarray, size: int) -> None:
    """Replace the packed matrix `a` by L, tile by tile. The diagonal is left as its reciprocal.

    Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ over k < j. For the tile at row i and column j, `s00` to `s22` are the
    brackets, `row0` to `row2` the starts of its rows, and `top0` to `top2` those of the diagonal tile above.
    """
    for j in range(0, size, TILE):
        top0 = j * (j + 1) // 2
        top1 = top0 + j + 1
        top2 = top0 + 2 * j + 3
        for i in range(j, size, TILE):
            row0 = i * (i + 1) // 2
            row1 = row0 + i + 1
            row2 = row0 + 2 * i + 3
            s00 = _load(a, row0 + j)
            s01 = _load(a, row0 + j + 1)
            s02 = _load(a, row0 + j + 2)
            s10 = _load(a, row1 + j)
            s11 = _load(a, row1 + j + 1)
            s12 = _load(a, row1 + j + 2)
            s20 = _load(a, row2 + j)
            s21 = _load(a, row2 + j + 1)
            s22 = _load(a, row2 + j + 2)
            for k in range(j):
                b0 = _load(a, top0 + k)
                b1 = _load(a, top1 + k)
                b2 = _load(a, top2 + k)
                x = _load(a, row0 + k)
                s00 = s00 - x * b0
                s01 = s01 - x * b1
                s02 = s02 - x * b2
                x = _load(a, row1 + k)
                s10 = s10 - x * b0
                s11 = s11 - x * b1
                s12 = s12 - x * b2
                x = _load(a, row2 + k)
                s20 = s20 - x * b0
                s21 = s21 - x * b1
                s22 = s22 - x * b2
            if i == j:  # A tile on the diagonal is factored itself.
                _store_pivot(a, top0 + j, s00)
                l10 = s10 * _load(a, top0 + j)
                l20 = s20 * _load(a, top0 + j)
                _store_pivot(a, top1 + j + 1, s11 - l10 * l10)
                l21 = (s21 - l20 * l10) * _load(a, top1 + j + 1)
                _store_pivot(a, top2 + j + 2, s22 - l20 * l20 - l21 * l21)
                _store(a, top1 + j, l10)
                _store(a, top2 + j, l20)
                _store(a, top2 + j + 1, l21)
                continue
            # A tile below it is divided by that factor, row by row.
            for at, x0, x1, x2 in (
                (row0 + j, s00, s01, s02),
                (row1 + j, s10, s11, s12),
                (row2 + j, s20, s21, s22),
            ):
                y0 = x0 * _load(a, top0 + j)
                y1 = (x1 - y0 * _load(a, top1 + j)) * _load(a, top1 + j + 1)
                y2 = (x2 - y0 * _load(a, top2 + j) - y1 * _load(a, top2 + j + 1)) * _load(a, top2 + j + 2)
                _store(a, at, y0)
                _store(a, at + 1, y1)
                _store(a, at + 2, y2)


@kernel
def _store_pivot(a: np.ndarray, index: int, value: Any) -> None:
    """Store 1/√value. A pivot lost to rounding gets zero, which leaves its unknown out of the step."""
    _store(a, index, value)
    for at in range(index * LANES, (index + 1) * LANES):
        a[at] = 1 / np.sqrt(a[at]) if a[at] > 0 else 0.0


@kernel
def assemble_and_factor(
    moments: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    hessian: np.ndarray,
    size: int,
    active: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Write L into `factors` for each group with an `active` voxel.

    The matrix is the packed `hessian` plus a sparse map of the voxel's `moments` (k, V). `starts`, `columns`
    and `values` are that map in compressed sparse rows.
    """
    groups = len(factors)
    group_moments = np.empty(len(moments) * LANES)
    for group in range(groups):
        if not _any_active(active, group):
            continue
        for row in range(len(moments)):
            _store(group_moments, row, _load(moments, row * groups + group))
        matrix = factors[group]
        for entry in range(len(hessian)):
            total = _broadcast(hessian[entry])
            for term in range(np.uint64(starts[entry]), np.uint64(starts[entry + 1])):
                total = total + _broadcast(values[term]) * _load(group_moments, columns[term])
            _store(matrix, entry, total)
        _cholesky(matrix, size)


@kernel
def substitute(factors: np.ndarray, active: np.ndarray, vectors: np.ndarray) -> None:
    """Replace each column r of `vectors` (size, V) by the solution of LLᵀx = r, three rows at a time."""
    groups = len(factors)
    size = len(vectors)
    x = np.empty(size * LANES)
    for group in range(groups):
        if not _any_active(active, group):
            continue
        a = factors[group]
        for i in range(size):
            _store(x, i, _load(vectors, i * groups + group))
        # Forwards: Ly = r.
        for i in range(0, size, TILE):
            row0 = i * (i + 1) // 2
            row1 = row0 + i + 1
            row2 = row0 + 2 * i + 3
            s0 = _load(x, i)
            s1 = _load(x, i + 1)
            s2 = _load(x, i + 2)
            for k in range(i):
                y = _load(x, k)
                s0 = s0 - _load(a, row0 + k) * y
                s1 = s1 - _load(a, row1 + k) * y
                s2 = s2 - _load(a, row2 + k) * y
            s0 = s0 * _load(a, row0 + i)
            s1 = (s1 - _load(a, row1 + i) * s0) * _load(a, row1 + i + 1)
            s2 = (s2 - _load(a, row2 + i) * s0 - _load(a, row2 + i + 1) * s1) * _load(a, row2 + i + 2)
            _store(x, i, s0)
            _store(x, i + 1, s1)
            _store(x, i + 2, s2)
        # Backwards: Lᵀx = y.
        for i in range(size - TILE, -1, -TILE):
            row0 = i * (i + 1) // 2
            row1 = row0 + i + 1
            row2 = row0 + 2 * i + 3
            s2 = _load(x, i + 2) * _load(a, row2 + i + 2)
            s1 = (_load(x, i + 1) - _load(a, row2 + i + 1) * s2) * _load(a, row1 + i + 1)
            s0 = (_load(x, i) - _load(a, row2 + i) * s2 - _load(a, row1 + i) * s1) * _load(a, row0 + i)
            _store(vectors, i * groups + group, s0)
            _store(vectors, (i + 1) * groups + group, s1)
            _store(vectors, (i + 2) * groups + group, s2)
            for k in range(i):
                known = _load(a, row0 + k) * s0 + _load(a, row1 + k) * s1 + _load(a, row2 + k) * s2
                _store(x, k, _load(x, k) - known)
