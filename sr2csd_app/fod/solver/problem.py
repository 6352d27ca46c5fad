"""The one form that Eq. 5, 7 and 8 of the paper all take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, eigvalsh

from ...core.harmonics import coefficient_count, sh_basis
from ...core.sphere import hemisphere


def constraint_directions(lmax: int) -> np.ndarray:
    """The paper's 300 axes, or three per coefficient where a higher degree needs more."""
    return hemisphere(max(300, 3 * coefficient_count(lmax)))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½ xᵀHx − bᵀx + ½ penalty ‖min(Cx, 0)‖², with one H and C for all voxels and a b for each.

    x holds the FOD's coefficients up to `lmax`, then one value per isotropic tissue. C gives the FOD's
    amplitudes, then those values. An infinite penalty is the constraint Cx ≥ 0. With `tau`, the penalty
    acts on all amplitudes under that share of the mean amplitude.
    """

    hessian: np.ndarray
    lmax: int
    penalty: float = math.inf
    tau: float = 0.0

    @property
    def constrained(self) -> bool:
        """Whether negative amplitudes are forbidden, and not just penalised."""
        return math.isinf(self.penalty)

    @cached_property
    def constraints(self) -> np.ndarray:
        """C, in which an isotropic tissue's row is as long as all the FOD's rows are per coefficient."""
        amplitudes = sh_basis(constraint_directions(self.lmax), self.lmax)
        isotropic = len(self.hessian) - amplitudes.shape[1]
        return block_diag(amplitudes, np.eye(isotropic) * np.linalg.norm(amplitudes[:, 0]))

    @cached_property
    def curvatures(self) -> tuple[float, float]:
        """The least and the greatest curvature of the quadratic, per squared amplitude."""
        values = eigvalsh(self.hessian, self.constraints.T @ self.constraints)
        return max(values[0], 1e-12 * values[-1]), values[-1]
