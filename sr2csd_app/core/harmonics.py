"""MRtrix3's basis of even, real, orthonormal spherical harmonics.

It is DIPY's `tournier07` with `legacy=False`. The coefficient of degree l and order m has index l(l+1)/2 + m.
"""

import numpy as np
from scipy.special import sph_legendre_p_all

from .errors import InputError


def coefficient_count(lmax: int) -> int:
    """The number of coefficients up to degree `lmax`."""
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(count: int) -> int:
    """The degree of a series of `count` coefficients."""
    lmax = round((np.sqrt(8 * count + 1) - 3) / 2)
    if lmax % 2 or lmax < 0 or coefficient_count(lmax) != count:
        raise InputError(
            f"{count} coefficients are no even spherical harmonic series (1, 6, 15, 28, 45, ...)"
        )
    return lmax


def degrees(lmax: int) -> np.ndarray:
    """The degree l of each coefficient."""
    even = np.arange(0, lmax + 1, 2)
    return np.repeat(even, 2 * even + 1)


def sh_basis(directions: np.ndarray, lmax: int) -> np.ndarray:
    """The matrix (n, p) from coefficients to amplitudes along `directions` (n, 3)."""
    x, y, z = np.asarray(directions, float).T
    degree = degrees(lmax)
    order = np.arange(len(degree)) - degree * (degree + 1) // 2
    legendre = sph_legendre_p_all(lmax, lmax, np.arctan2(np.hypot(x, y), z))[0, degree, np.abs(order)].T
    angle = np.arctan2(y, x)[:, None] * np.abs(order)
    around = np.where(order < 0, np.sin(angle), np.cos(angle)) * np.where(order == 0, 1, np.sqrt(2))
    return np.ascontiguousarray(legendre * around)


def zonal_basis(cosines: np.ndarray, lmax: int) -> np.ndarray:
    """The m = 0 harmonics (..., lmax/2 + 1) at the given cosines of the angle to their axis."""
    even = np.arange(0, lmax + 1, 2)
    return np.polynomial.legendre.legvander(cosines, lmax)[..., even] * np.sqrt((2 * even + 1) / (4 * np.pi))
