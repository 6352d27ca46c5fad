"""All eigenvalues and the leading eigenvectors of a small symmetric matrix.

MPPCA needs few eigenvectors, and learns how many only from the eigenvalues. LAPACK's `eigh`, the test
oracle, finds all of them, which would be most of the time that denoising takes.

The matrix is reduced to tridiagonal form, its eigenvalues are found by the QL method, and the wanted vectors
by inverse iteration (Parlett, The Symmetric Eigenvalue Problem). Tolerances suit a trace of about 1.
"""

import numpy as np

from ...core.jit import kernel

_EPSILON = 2.0**-52
"""The spacing of double-precision numbers near 1."""
_NEGLIGIBLE_SQUARE = 1e-100
"""A row with a smaller sum of squares is reduced already, and dividing by it could overflow."""
_MAX_SWEEPS = 60
"""For one eigenvalue. QL takes a few, so this only ends the loop on input that is not finite."""
_INVERSE_ITERATIONS = 2
"""The eigenvalue is exact to rounding, so one nearly suffices. The second mends an unlucky start."""
_GOLDEN_RATIO = 0.6180339887
"""Its multiples, modulo 1, give start vectors that are irregular and yet the same in every run."""


@kernel
def tridiagonalise(matrix: np.ndarray, diagonal: np.ndarray, off_diagonal: np.ndarray) -> None:
    """Householder reduction of the lower triangle of `matrix`, whose row i is left holding reflector i.

    `off_diagonal[i]` joins i - 1 and i.
    """
    size = len(matrix)
    work = np.empty(size)
    for i in range(size - 1, 0, -1):
        u = matrix[i]
        diagonal[i] = u[i]
        square = 0.0
        for k in range(i):
            square += u[k] * u[k]
        if square < _NEGLIGIBLE_SQUARE:
            off_diagonal[i] = 0.0
            u[:i] = 0.0
            continue
        off_diagonal[i] = -np.copysign(np.sqrt(square), u[i - 1])
        scale = 1 / np.sqrt(square - u[i - 1] * off_diagonal[i])
        u[i - 1] -= off_diagonal[i]
        for k in range(i):  # The reflector is I - u uᵀ.
            u[k] *= scale
            work[k] = 0.0
        # work = matrix @ u, from the lower triangle.
        for j in range(i):
            row = matrix[j]
            uj = u[j]
            dot = 0.0
            for k in range(j):
                dot += row[k] * u[k]
                work[k] += row[k] * uj
            work[j] += dot + row[j] * uj
        dot = 0.0
        for k in range(i):
            dot += work[k] * u[k]
        for k in range(i):
            work[k] -= 0.5 * dot * u[k]
        # Reflecting from both sides is then matrix -= u workᵀ + work uᵀ.
        for j in range(i):
            row = matrix[j]
            uj = u[j]
            wj = work[j]
            for k in range(j + 1):
                row[k] -= uj * work[k] + wj * u[k]
    diagonal[0] = matrix[0, 0]
    off_diagonal[0] = 0.0


@kernel
def eigenvalues(diagonal: np.ndarray, off_diagonal: np.ndarray) -> np.ndarray:
    """The rising eigenvalues of a tridiagonal matrix, by the root-free QL of Pal, Walker and Kahan."""
    size = len(diagonal)
    d = diagonal.copy()
    squares = np.zeros(size)
    norm = 0.0
    for i in range(size):
        norm = max(norm, abs(d[i]) + abs(off_diagonal[i]))
    for i in range(size - 1):
        squares[i] = off_diagonal[i + 1] ** 2
    for low in range(size):
        for _ in range(_MAX_SWEEPS):
            high = low
            while squares[high] > (_EPSILON * norm) ** 2:
                high += 1
            if high == low:
                break
            # Wilkinson's shift: the nearer eigenvalue of the leading 2 × 2 block.
            root = np.sqrt(squares[low])
            gap = (d[low + 1] - d[low]) / (2 * root)
            shift = d[low] - root / (gap + np.copysign(np.sqrt(gap * gap + 1), gap))
            cos2 = 1.0
            sin2 = 0.0
            gamma = d[high] - shift
            p = gamma * gamma
            for i in range(high - 1, low - 1, -1):
                square = squares[i]
                old_cos2 = cos2
                old_gamma = gamma
                r = p + square
                squares[i + 1] = sin2 * r
                cos2 = p / r
                sin2 = square / r
                gamma = cos2 * (d[i] - shift) - sin2 * old_gamma
                d[i + 1] = old_gamma + d[i] - gamma
                p = gamma * gamma / cos2 if cos2 != 0 else old_cos2 * square
            squares[low] = sin2 * p
            d[low] = shift + gamma
    for i in range(1, size):  # An insertion sort, since they are nearly in order.
        while i > 0 and d[i - 1] > d[i]:
            d[i - 1], d[i] = d[i], d[i - 1]
            i -= 1
    return d


@kernel
def leading_vectors(
    reflectors: np.ndarray, diagonal: np.ndarray, off_diagonal: np.ndarray, values: np.ndarray, count: int
) -> np.ndarray:
    """Orthonormal eigenvectors (count, n) of the largest `values`, largest first, by inverse iteration."""
    size = len(diagonal)
    vectors = np.empty((count, size))
    inverse_pivots = np.empty(size)
    tiny = _EPSILON * values[-1]
    for c in range(count):
        x = vectors[c]
        shift = values[size - 1 - c]
        # The pivots of the LDLᵀ factors of the shifted matrix.
        for i in range(size):
            pivot = (
                diagonal[i]
                - shift
                - (off_diagonal[i] * off_diagonal[i] * inverse_pivots[i - 1] if i else 0.0)
            )
            inverse_pivots[i] = 1 / (pivot if abs(pivot) > tiny else tiny)
            x[i] = ((i + 1) * (i + c + 2) * _GOLDEN_RATIO) % 1.0 - 0.5
        for _ in range(_INVERSE_ITERATIONS):
            for i in range(1, size):
                x[i] -= off_diagonal[i] * inverse_pivots[i - 1] * x[i - 1]
            x[size - 1] *= inverse_pivots[size - 1]
            for i in range(size - 2, -1, -1):
                x[i] = (x[i] - off_diagonal[i + 1] * x[i + 1]) * inverse_pivots[i]
            for earlier in range(c):
                _subtract_along(x, vectors[earlier], size)
            square = 0.0
            for i in range(size):
                square += x[i] * x[i]
            scale = 1 / np.sqrt(square) if square > 0 else 0.0
            for i in range(size):
                x[i] *= scale
    # Back from the tridiagonal matrix to the original.
    for i in range(1, size):
        for c in range(count):
            _subtract_along(vectors[c], reflectors[i], i)
    return vectors


@kernel
def _subtract_along(x: np.ndarray, u: np.ndarray, length: int) -> None:
    """x -= (x·u) u, over the first `length` items."""
    dot = 0.0
    for k in range(length):
        dot += x[k] * u[k]
    for k in range(length):
        x[k] -= dot * u[k]
