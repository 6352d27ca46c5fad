"""Peaks of FODs: found on a grid of axes, then refined by Newton's method on the sphere.

Each grid axis whose amplitude is at least that of its neighbours starts a climb to the maximum nearby, as in
Jeurissen et al. (Human Brain Mapping 2013, 34:2747–2766) and MRtrix3's `sh2peaks`, the test oracle. On the
unit sphere, an even series of degree L equals a homogeneous polynomial of degree L in x, y and z. The climb
uses that form, whose derivatives are cheap and have no singularity at the poles.
"""

from functools import cache

import numpy as np

from .errors import InputError
from .harmonics import lmax_of, sh_basis
from .jit import kernel
from .sphere import hemisphere
from .threads import blocks, thread_map

DEFAULT_COUNT = 5
"""More than the three fibres that a voxel's data can usually tell apart, so that false peaks show."""

DEFAULT_THRESHOLD = 0.3
"""The paper's (Taskin et al., NeuroImage 2026, 121656)."""

_GRID_AXES = 700
"""They lie about 6° apart, so several fall on even the narrowest lobe of degree 16."""

_GRID_NEIGHBOURS = 6
"""An even grid is nearly hexagonal."""

_LEAST_SHARE_ON_GRID = 0.8
"""The grid axis nearest to a peak is taken to have this share of its height. Lower maxima are not climbed."""

_ISOTROPIC_RANGE = 1e-4
"""An FOD whose amplitudes differ by less than this share of the largest is a sphere, with rounding errors."""

_LONGEST_STEP = 0.07
"""In radians. It is a little under the grid's spacing, so a climb stays on its own lobe."""

_MAX_STEPS = 60
"""Newton's method needs a few. The rest are for creeping along a ridge, by up to `_LONGEST_STEP` each."""

_FINAL_SQUARED_STEP = 1e-6
"""In radians². The error that is left after a Newton step is about its square."""

_LEAST_RELATIVE_CURVATURE = 1e-9
"""Keeps the Newton step finite where the FOD is flat."""

_SAME_PEAK_COSINE = np.cos(np.radians(2.0))
"""Climbs that end within 2° found one peak. That is far above their error, and far below a lobe's width."""

_BLOCK_VOXELS = 512
"""Keeps a block's grid amplitudes to about a megabyte."""

Vector = tuple[float, float, float]


@cache
def _tables(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maps from coefficients to grid amplitudes (p, 700) and to the polynomial (p, p), and the indices
    (700, 6) of each grid axis's neighbours."""
    grid = hemisphere(_GRID_AXES)
    basis = sh_basis(grid, lmax)
    exponents = np.array([(i, j, lmax - i - j) for i in range(lmax + 1) for j in range(lmax + 1 - i)])
    monomials = np.prod(grid[:, None] ** exponents, axis=2)
    to_polynomial = np.linalg.lstsq(monomials, basis)[0]
    nearest_first = np.argsort(-np.abs(grid @ grid.T), axis=1)
    neighbours = nearest_first[:, 1 : 1 + _GRID_NEIGHBOURS].astype(np.uint16)
    return np.ascontiguousarray(basis.T, np.float32), to_polynomial.T.copy(), neighbours


def find_peaks(
    coefficients: np.ndarray, count: int = DEFAULT_COUNT, threshold: float = DEFAULT_THRESHOLD
) -> np.ndarray:
    """Find the directions and amplitudes of the peaks of FODs.

    Parameters
    ----------
    coefficients : array_like, shape (..., p)
        FODs in MRtrix3's spherical harmonic basis, such as `Fod.wm`. Their degree follows from p.
    count : int, default 5
        The most peaks in a voxel.
    threshold : float, default 0.3
        A maximum counts if its height exceeds this share of the largest one's. From 0 to under 1.

    Returns
    -------
    peaks : ndarray of float32, shape (..., count, 3)
        Each is a unit vector times the FOD's amplitude along it, strongest first, and zero where there is
        no peak. They are in the FODs' own axes, which for `fit_fods` are the scanner's. Their sign is
        arbitrary.

    Raises
    ------
    InputError
        If p is not the length of an even series, a coefficient is not finite, or `count` or `threshold` is
        out of range.

    Notes
    -----
    Maxima on 700 axes are refined by Newton's method [1]_. Heights are taken above the FOD's least amplitude
    where that is positive, as in DIPY, so that ripples on an isotropic floor are no fibres.

    References
    ----------
    .. [1] Jeurissen B, Leemans A, Tournier JD, Jones DK, Sijbers J (2013). Investigating the prevalence of
       complex fiber configurations in white matter tissue with diffusion magnetic resonance imaging.
       Human Brain Mapping 34:2747–2766.

    Examples
    --------
    An FOD of degree 2 with one lobe, along z:

    >>> import numpy as np
    >>> from sr2csd_app import find_peaks
    >>> peaks = find_peaks(np.array([1.0, 0, 0, 1.0, 0, 0]), count=2)
    >>> np.abs(peaks).round(2)
    array([[0.  , 0.  , 0.91],
           [0.  , 0.  , 0.  ]], dtype=float32)
    """
    coefficients = np.asarray(coefficients)
    if count < 1 or not 0 <= threshold < 1:
        raise InputError(f"peaks need count ≥ 1 and 0 ≤ threshold < 1, not {count} and {threshold}")
    lmax = lmax_of(coefficients.shape[-1])
    to_amplitudes, to_polynomial, neighbours = _tables(lmax)
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    peaks = np.zeros((len(rows), count, 3), np.float32)
    grid = hemisphere(_GRID_AXES)

    def search_block(block: slice) -> None:
        fods = rows[block].astype(np.float32)
        if not np.isfinite(fods).all():
            raise InputError("the FOD coefficients hold NaN or infinity")
        if fods.any():
            amplitudes = fods @ to_amplitudes
            polynomials = fods @ to_polynomial
            _search(amplitudes, polynomials, lmax, grid, neighbours, float(threshold), peaks[block])

    thread_map(search_block, blocks(len(rows), _BLOCK_VOXELS))
    return peaks.reshape(*coefficients.shape[:-1], count, 3)


# Vectors are tuples, which stay in registers; small arrays would each be allocated.


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _normalised(x: float, y: float, z: float) -> Vector:
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


@kernel
def _tangents(point: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors at right angles to `point` and to each other."""
    x, y, z = point
    # The cross product with z, or with x within about 45° of z, where that would be short.
    u = _normalised(-y, x, 0.0) if abs(z) < 0.7 else _normalised(0.0, -z, y)
    v = (y * u[2] - z * u[1], z * u[0] - x * u[2], x * u[1] - y * u[0])
    return u, v


@kernel
def _hessian(
    polynomial: np.ndarray, lmax: int, point: Vector, powers: np.ndarray
) -> tuple[Vector, Vector, Vector]:
    """The rows of the polynomial's matrix of second derivatives in x, y and z at `point`.

    `powers` (3, lmax + 1, 3) is scratch. For each coordinate t, it gets tⁿ and its first two derivatives.
    """
    for axis, t in enumerate(point):
        power = 1.0
        first = 0.0
        second = 0.0
        for n in range(lmax + 1):
            powers[axis, n, 0] = power
            powers[axis, n, 1] = first
            powers[axis, n, 2] = second
            second = (n + 1) * first
            first = (n + 1) * power
            power = power * t
    xx = yy = zz = xy = xz = yz = 0.0
    term = np.uint64(0)  # Unsigned indices spare Numba its check for negative ones.
    for i in range(lmax + 1):
        # The factor of xⁱ, which is a polynomial in y and z, and its derivatives.
        factor = dy = dz = dyy = dzz = dyz = 0.0
        for j in range(lmax + 1 - i):
            k = np.uint64(lmax - i - j)
            y0 = polynomial[term] * powers[1, j, 0]
            y1 = polynomial[term] * powers[1, j, 1]
            y2 = polynomial[term] * powers[1, j, 2]
            factor += y0 * powers[2, k, 0]
            dy += y1 * powers[2, k, 0]
            dz += y0 * powers[2, k, 1]
            dyy += y2 * powers[2, k, 0]
            dzz += y0 * powers[2, k, 2]
            dyz += y1 * powers[2, k, 1]
            term += np.uint64(1)
        xx += powers[0, i, 2] * factor
        yy += powers[0, i, 0] * dyy
        zz += powers[0, i, 0] * dzz
        xy += powers[0, i, 1] * dy
        xz += powers[0, i, 1] * dz
        yz += powers[0, i, 0] * dyz
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)


@kernel
def _newton_step(
    slope_u: float, slope_v: float, uu: float, uv: float, vv: float, amplitude: float, longest: float
) -> tuple[float, float]:
    """The step uphill along two tangents, given the slopes and minus the second derivatives along them.

    The curvature is raised, as by Levenberg and Marquardt, until the step is uphill and within `longest`.
    """
    least_curvature = (uu + vv) / 2 - np.sqrt((uu - vv) ** 2 / 4 + uv * uv)
    slope = np.sqrt(slope_u * slope_u + slope_v * slope_v)
    damping = max(0.0, slope / longest - least_curvature) + _LEAST_RELATIVE_CURVATURE * abs(amplitude)
    uu += damping
    vv += damping
    determinant = uu * vv - uv * uv
    return (vv * slope_u - uv * slope_v) / determinant, (uu * slope_v - uv * slope_u) / determinant


@kernel
def _climb(polynomial: np.ndarray, lmax: int, point: Vector, powers: np.ndarray) -> tuple[Vector, float]:
    """The maximum uphill of `point` and its amplitude, which is zero if the climb does not end."""
    longest = _LONGEST_STEP
    previous = -np.inf
    for _ in range(_MAX_STEPS):
        row_x, row_y, row_z = _hessian(polynomial, lmax, point, powers)
        # Euler's theorem on homogeneous functions gives the gradient and the value.
        gradient = (
            _dot(row_x, point) / (lmax - 1),
            _dot(row_y, point) / (lmax - 1),
            _dot(row_z, point) / (lmax - 1),
        )
        amplitude = _dot(gradient, point) / lmax
        if amplitude < previous:  # The last step overshot.
            longest /= 2
        previous = amplitude

        u, v = _tangents(point)
        slope_u = _dot(gradient, u)
        slope_v = _dot(gradient, v)
        # Minus the Hessian on the sphere. Its trace, the spherical Laplacian, gives the last entry.
        hessian_u = (_dot(row_x, u), _dot(row_y, u), _dot(row_z, u))
        uu = lmax * amplitude - _dot(hessian_u, u)
        uv = -_dot(hessian_u, v)
        vv = lmax * (lmax + 1) * amplitude - (row_x[0] + row_y[1] + row_z[2]) - uu

        step_u, step_v = _newton_step(slope_u, slope_v, uu, uv, vv, amplitude, longest)
        point = _normalised(
            point[0] + step_u * u[0] + step_v * v[0],
            point[1] + step_u * u[1] + step_v * v[1],
            point[2] + step_u * u[2] + step_v * v[2],
        )
        if step_u * step_u + step_v * step_v < _FINAL_SQUARED_STEP:
            return point, amplitude + (slope_u * step_u + slope_v * step_v) / 2
    return point, 0.0


@kernel
def _insert(directions: np.ndarray, amplitudes: np.ndarray, direction: Vector, amplitude: float) -> None:
    """Add a peak to a voxel's `directions` (count, 3) and falling `amplitudes`, unless it is among them."""
    count = len(amplitudes)
    for rank in range(count):
        known = (directions[rank, 0], directions[rank, 1], directions[rank, 2])
        if amplitudes[rank] > 0 and abs(_dot(known, direction)) > _SAME_PEAK_COSINE:
            return
    rank = count
    while rank > 0 and amplitude > amplitudes[rank - 1]:
        rank -= 1
    if rank == count:
        return
    for weaker in range(count - 1, rank, -1):
        amplitudes[weaker] = amplitudes[weaker - 1]
        for axis in range(3):
            directions[weaker, axis] = directions[weaker - 1, axis]
    amplitudes[rank] = amplitude
    for axis in range(3):
        directions[rank, axis] = direction[axis]


@kernel
def _search(
    grid_amplitudes: np.ndarray,
    polynomials: np.ndarray,
    lmax: int,
    grid: np.ndarray,
    neighbours: np.ndarray,
    threshold: float,
    peaks: np.ndarray,
) -> None:
    """Write the `peaks` (V, count, 3) of FODs given as `grid_amplitudes` (V, 700) and `polynomials`."""
    count = peaks.shape[1]
    powers = np.empty((3, lmax + 1, 3))
    directions = np.zeros((count, 3))
    amplitudes = np.empty(count)
    for voxel in range(len(grid_amplitudes)):
        on_grid = grid_amplitudes[voxel]
        largest = least = on_grid[0]
        for index in range(len(on_grid)):
            largest = max(largest, on_grid[index])
            least = min(least, on_grid[index])
        if largest <= 0 or largest - least < _ISOTROPIC_RANGE * largest:
            continue
        floor = max(least, 0.0)
        too_low = floor + _LEAST_SHARE_ON_GRID * threshold * (largest - floor)
        amplitudes[:] = 0.0
        for index in range(len(on_grid)):
            if on_grid[index] <= too_low:
                continue
            around = on_grid[neighbours[index, 0]]
            for n in range(1, _GRID_NEIGHBOURS):
                around = max(around, on_grid[neighbours[index, n]])
            if on_grid[index] >= around:
                start = (grid[index, 0], grid[index, 1], grid[index, 2])
                direction, amplitude = _climb(polynomials[voxel], lmax, start, powers)
                _insert(directions, amplitudes, direction, amplitude)
        for rank in range(count):
            if amplitudes[rank] - floor > threshold * max(amplitudes[0] - floor, 0.0):
                for axis in range(3):
                    peaks[voxel, rank, axis] = directions[rank, axis] * amplitudes[rank]
