"""All eigenvalues and the leading eigenvectors of a small symmetric matrix.

MPPCA needs few eigenvectors, and learns how many only from the eigenvalues. LAPACK's `eigh`, the test
oracle, finds all of them, which would be most of the time that denoising takes.
"""

import numpy as np

from ...core.jit import kernel

_EPSILON = 2.0**-52


@kernel
def tridiagonalise(matrix: np.ndarray, diagonal: np.ndarray, off: np.ndarray) -> None:
    """Householder reduction. `off[i]` joins i - 1 and i; row i of `matrix` is left holding reflector i."""
    size = len(matrix)
    work = np.empty(size)
    for i in range(size - 1, 0, -1):
        u = matrix[i]
        diagonal[i] = u[i]
        square = 0.0
        for k in range(i):
            square += u[k] * u[k]
        if square < 1e-100:
            off[i] = 0.0
            u[:i] = 0.0
            continue
        off[i] = -np.copysign(np.sqrt(square), u[i - 1])
        scale = 1 / np.sqrt(square - u[i - 1] * off[i])
        u[i - 1] -= off[i]
        for k in range(i):  # The reflector is I - u uᵀ.
            u[k] *= scale
            work[k] = 0.0
        for j in range(i):
            row, uj, dot = matrix[j], u[j], 0.0
            for k in range(j):
                dot += row[k] * u[k]
                work[k] += row[k] * uj
            work[j] += dot + row[j] * uj
        dot = 0.0
        for k in range(i):
            dot += work[k] * u[k]
        for k in range(i):
            work[k] -= 0.5 * dot * u[k]
        for j in range(i):
            row, uj, wj = matrix[j], u[j], work[j]
            for k in range(j + 1):
                row[k] -= uj * work[k] + wj * u[k]
    diagonal[0], off[0] = matrix[0, 0], 0.0


@kernel
def eigenvalues(diagonal: np.ndarray, off: np.ndarray) -> np.ndarray:
    """The rising eigenvalues of a tridiagonal matrix, by the root-free QL of Pal, Walker and Kahan."""
    size = len(diagonal)
    d, squares = diagonal.copy(), np.zeros(size)
    norm = 0.0
    for i in range(size):
        norm = max(norm, abs(d[i]) + abs(off[i]))
    for i in range(size - 1):
        squares[i] = off[i + 1] ** 2
    for low in range(size):
        for _ in range(60):
            high = low
            while squares[high] > (_EPSILON * norm) ** 2:
                high += 1
            if high == low:
                break
            root = np.sqrt(squares[low])
            gap = (d[low + 1] - d[low]) / (2 * root)
            shift = d[low] - root / (gap + np.copysign(np.sqrt(gap * gap + 1), gap))
            cos2, sin2, gamma = 1.0, 0.0, d[high] - shift
            p = gamma * gamma
            for i in range(high - 1, low - 1, -1):
                square, old_cos2, old_gamma = squares[i], cos2, gamma
                r = p + square
                squares[i + 1] = sin2 * r
                cos2, sin2 = p / r, square / r
                gamma = cos2 * (d[i] - shift) - sin2 * old_gamma
                d[i + 1] = old_gamma + d[i] - gamma
                p = gamma * gamma / cos2 if cos2 != 0 else old_cos2 * square
            squares[low], d[low] = sin2 * p, shift + gamma
    for i in range(1, size):  # Nearly sorted already.
        while i > 0 and d[i - 1] > d[i]:
            d[i - 1], d[i] = d[i], d[i - 1]
            i -= 1
    return d


@kernel
def leading_vectors(
    reflectors: np.ndarray, diagonal: np.ndarray, off: np.ndarray, values: np.ndarray, count: int
) -> np.ndarray:
    """Orthonormal eigenvectors (count, n) of the largest `values`, largest first, by inverse iteration."""
    size = len(diagonal)
    vectors, inverse = np.empty((count, size)), np.empty(size)
    tiny = _EPSILON * values[-1]
    for c in range(count):
        x, shift = vectors[c], values[size - 1 - c]
        for i in range(size):
            pivot = diagonal[i] - shift - (off[i] * off[i] * inverse[i - 1] if i else 0.0)
            inverse[i] = 1 / (pivot if abs(pivot) > tiny else tiny)
            x[i] = ((i + 1) * (i + c + 2) * 0.6180339887) % 1.0 - 0.5
        for _ in range(2):
            for i in range(1, size):
                x[i] -= off[i] * inverse[i - 1] * x[i - 1]
            x[size - 1] *= inverse[size - 1]
            for i in range(size - 2, -1, -1):
                x[i] = (x[i] - off[i + 1] * x[i + 1]) * inverse[i]
            for earlier in range(c):
                _remove(x, vectors[earlier], size)
            square = 0.0
            for i in range(size):
                square += x[i] * x[i]
            scale = 1 / np.sqrt(square) if square > 0 else 0.0
            for i in range(size):
                x[i] *= scale
    for i in range(1, size):
        for c in range(count):
            _remove(vectors[c], reflectors[i], i)
    return vectors


@kernel
def _remove(x: np.ndarray, u: np.ndarray, length: int) -> None:
    """x -= (x·u) u, over the first `length` items."""
    dot = 0.0
    for k in range(length):
        dot += x[k] * u[k]
    for k in range(length):
        x[k] -= dot * u[k]
