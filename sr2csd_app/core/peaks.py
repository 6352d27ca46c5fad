"""Peaks of FODs: found on a grid of directions, then refined by Newton's method on the sphere.

An even series of degree L is a homogeneous polynomial in x, y and z, whose derivatives are cheap.
"""

from functools import cache

import numpy as np

from .errors import InputError
from .harmonics import lmax_of, sh_basis
from .jit import kernel
from .sphere import hemisphere
from .threads import blocks, thread_map

_GRID = 700
_MAX_STEP = 0.07  # radians; about the grid's spacing
_SAME_PEAK = np.cos(np.radians(2.0))
_GRID_LOSS = 0.8  # the nearest grid point of a peak has at least this share of its amplitude


@cache
def _tables(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maps from coefficients to grid amplitudes and to the polynomial, and the grid's neighbours."""
    grid = hemisphere(_GRID)
    basis = sh_basis(grid, lmax)
    powers = np.array([(i, j, lmax - i - j) for i in range(lmax + 1) for j in range(lmax + 1 - i)])
    to_polynomial = np.linalg.lstsq(np.prod(grid[:, None] ** powers, axis=2), basis)[0]
    neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1:7].astype(np.uint16)
    return np.ascontiguousarray(basis.T, np.float32), to_polynomial.T.copy(), neighbours


def find_peaks(coefficients: np.ndarray, count: int = 5, threshold: float = 0.3) -> np.ndarray:
    """The peaks (..., count, 3) of the FODs `coefficients` (..., p), in the FODs' own axes.

    Each is a direction scaled by its amplitude, strongest first, and zero where there is none. A maximum
    counts if its height exceeds `threshold` times the largest one's. Heights are taken above the FOD's least
    amplitude where that is positive, as in DIPY, so that ripples on an isotropic floor are no fibres.
    """
    coefficients = np.asarray(coefficients)
    if count < 1 or not 0 <= threshold < 1:
        raise InputError(f"peaks need count ≥ 1 and 0 ≤ threshold < 1, not {count} and {threshold}")
    lmax = lmax_of(coefficients.shape[-1])
    to_amplitudes, to_polynomial, neighbours = _tables(lmax)
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    peaks = np.zeros((len(rows), count, 3), np.float32)
    grid = hemisphere(_GRID)

    def search(block: slice) -> None:
        values = rows[block].astype(np.float32)
        if not np.isfinite(values).all():
            raise InputError("the FOD coefficients hold NaN or infinity")
        if values.any():
            amplitudes, polynomials = values @ to_amplitudes, values @ to_polynomial
            _search(amplitudes, polynomials, lmax, grid, neighbours, float(threshold), peaks[block])

    thread_map(search, blocks(len(rows), 512))
    return peaks.reshape(*coefficients.shape[:-1], count, 3)


@kernel
def _derivatives(
    polynomial: np.ndarray, lmax: int, x: float, y: float, z: float, powers: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The second derivatives xx, yy, zz, xy, xz and yz. `powers` is scratch: tⁿ and its two derivatives."""
    for axis, t in enumerate((x, y, z)):
        value, first, second = 1.0, 0.0, 0.0
        for n in range(lmax + 1):
            powers[axis, n, 0], powers[axis, n, 1], powers[axis, n, 2] = value, first, second
            value, first, second = value * t, (n + 1) * value, (n + 1) * first
    xx = yy = zz = xy = xz = yz = 0.0
    term = np.uint64(0)
    for i in range(lmax + 1):
        plain = dy = dz = dyy = dzz = dyz = 0.0
        for j in range(lmax + 1 - i):
            k, c = np.uint64(lmax - i - j), polynomial[term]
            y0, y1, y2 = c * powers[1, j, 0], c * powers[1, j, 1], c * powers[1, j, 2]
            z0, z1, z2 = powers[2, k, 0], powers[2, k, 1], powers[2, k, 2]
            plain, dy, dz = plain + y0 * z0, dy + y1 * z0, dz + y0 * z1
            dyy, dzz, dyz = dyy + y2 * z0, dzz + y0 * z2, dyz + y1 * z1
            term += np.uint64(1)
        x0, x1, x2 = powers[0, i, 0], powers[0, i, 1], powers[0, i, 2]
        xx, yy, zz = xx + x2 * plain, yy + x0 * dyy, zz + x0 * dzz
        xy, xz, yz = xy + x1 * dy, xz + x1 * dz, yz + x0 * dyz
    return xx, yy, zz, xy, xz, yz


@kernel
def _climb(
    polynomial: np.ndarray, lmax: int, x: float, y: float, z: float, powers: np.ndarray
) -> tuple[float, float, float, float]:
    """The maximum uphill of (x, y, z) and its amplitude, which is zero if the climb does not end."""
    limit, best = _MAX_STEP, -np.inf
    for _ in range(60):
        xx, yy, zz, xy, xz, yz = _derivatives(polynomial, lmax, x, y, z, powers)
        # Euler's theorem on homogeneous functions gives the gradient and the value.
        gx = (xx * x + xy * y + xz * z) / (lmax - 1)
        gy = (xy * x + yy * y + yz * z) / (lmax - 1)
        gz = (xz * x + yz * y + zz * z) / (lmax - 1)
        value = (gx * x + gy * y + gz * z) / lmax
        if value < best:
            limit /= 2
        best = value
        ux, uy, uz = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
        scale = 1 / np.sqrt(ux * ux + uy * uy + uz * uz)
        ux, uy, uz = ux * scale, uy * scale, uz * scale
        vx, vy, vz = y * uz - z * uy, z * ux - x * uz, x * uy - y * ux
        hx, hy, hz = xx * ux + xy * uy + xz * uz, xy * ux + yy * uy + yz * uz, xz * ux + yz * uy + zz * uz
        # Minus the Hessian on the sphere; the trace gives the second diagonal entry.
        uu, uv = lmax * value - (hx * ux + hy * uy + hz * uz), -(hx * vx + hy * vy + hz * vz)
        vv = lmax * (lmax + 1) * value - (xx + yy + zz) - uu
        gu, gv = gx * ux + gy * uy + gz * uz, gx * vx + gy * vy + gz * vz
        least = (uu + vv) / 2 - np.sqrt((uu - vv) ** 2 / 4 + uv * uv)
        shift = max(0.0, np.sqrt(gu * gu + gv * gv) / limit - least) + 1e-9 * abs(value)
        uu, vv = uu + shift, vv + shift
        du, dv = (vv * gu - uv * gv) / (uu * vv - uv * uv), (uu * gv - uv * gu) / (uu * vv - uv * uv)
        x, y, z = x + du * ux + dv * vx, y + du * uy + dv * vy, z + du * uz + dv * vz
        scale = 1 / np.sqrt(x * x + y * y + z * z)
        x, y, z = x * scale, y * scale, z * scale
        if du * du + dv * dv < 1e-6:  # the error after this step is about its square
            return x, y, z, value + (gu * du + gv * dv) / 2
    return x, y, z, 0.0


@kernel
def _insert(found: np.ndarray, x: float, y: float, z: float, amplitude: float) -> None:
    """Add a peak to the rows (x, y, z, amplitude) of `found`, which stay sorted, unless it is there."""
    for row in range(len(found)):
        if found[row, 3] > 0 and abs(found[row, 0] * x + found[row, 1] * y + found[row, 2] * z) > _SAME_PEAK:
            return
    for row in range(len(found)):
        if amplitude > found[row, 3]:
            found[row, 0], x = x, found[row, 0]
            found[row, 1], y = y, found[row, 1]
            found[row, 2], z = z, found[row, 2]
            found[row, 3], amplitude = amplitude, found[row, 3]


@kernel
def _search(
    amplitudes: np.ndarray,
    polynomials: np.ndarray,
    lmax: int,
    grid: np.ndarray,
    neighbours: np.ndarray,
    threshold: float,
    peaks: np.ndarray,
) -> None:
    powers, found = np.empty((3, lmax + 1, 3)), np.empty((peaks.shape[1], 4))
    for voxel in range(len(amplitudes)):
        values = amplitudes[voxel]
        top = bottom = values[0]
        for point in range(len(values)):
            top, bottom = max(top, values[point]), min(bottom, values[point])
        if top <= 0 or top - bottom < 1e-4 * top:  # nothing, or a sphere
            continue
        found[:] = 0.0
        floor = max(bottom, 0.0)
        lowest = floor + _GRID_LOSS * threshold * (top - floor)
        for point in range(len(values)):
            if values[point] <= lowest:
                continue
            around = values[neighbours[point, 0]]
            for n in range(1, 6):
                around = max(around, values[neighbours[point, n]])
            if values[point] >= around:
                start = grid[point]
                x, y, z, amplitude = _climb(polynomials[voxel], lmax, start[0], start[1], start[2], powers)
                _insert(found, x, y, z, amplitude)
        for row in range(len(found)):
            if found[row, 3] - floor > threshold * max(found[0, 3] - floor, 0.0):
                for axis in range(3):
                    peaks[voxel, row, axis] = found[row, axis] * found[row, 3]
