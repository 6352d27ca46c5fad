"""A tissue's response function."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .gradients import B0_THRESHOLD, SHELL_GAP


@dataclass(frozen=True, eq=False)
class Response:
    """A tissue's signal as zonal harmonics, laid out as in MRtrix3's response files.

    `coefficients` has a row per shell and a column per even degree. `bvals` gives each row's b-value in
    s/mm²; without them, the rows must match the shells of the scan in number and order.
    """

    coefficients: np.ndarray
    bvals: np.ndarray | None = None

    def __post_init__(self) -> None:
        rows = np.atleast_2d(np.asarray(self.coefficients, float))
        if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
            raise InputError("a response must be a table of finite numbers, with a row per shell")
        if (rows[:, 0] < 0).any() or not rows[:, 0].any():
            raise InputError("the first coefficient of a response is its mean signal and must be positive")
        object.__setattr__(self, "coefficients", rows)
        if self.bvals is not None:
            object.__setattr__(self, "bvals", np.atleast_1d(np.asarray(self.bvals, float)))
            if np.shape(self.bvals) != (len(rows),):
                raise InputError(f"the response has {len(rows)} rows but {np.size(self.bvals)} b-values")

    def for_shells(self, bvals: Sequence[float] | np.ndarray) -> "Response":
        """The rows for the shells at `bvals`, where 0 stands for the unweighted volumes."""
        wanted = np.asarray(bvals, float)
        if self.bvals is None:
            if len(self.coefficients) != len(wanted):
                raise InputError(
                    f"the response has {len(self.coefficients)} rows and names no shells, but the fit needs "
                    f"one for each of b = {list_bvals(wanted)}; add a line such as '# Shells: 0,1000'"
                )
            return Response(self.coefficients, wanted)
        distances = np.abs(np.where(self.bvals <= B0_THRESHOLD, 0, self.bvals) - wanted[:, None])
        lacking = wanted[distances.min(1) > SHELL_GAP]
        if len(lacking):
            raise InputError(
                f"the response is for b = {list_bvals(self.bvals)} and lacks b = {list_bvals(lacking)}"
            )
        return Response(self.coefficients[distances.argmin(1)], wanted)


def list_bvals(bvals: np.ndarray) -> str:
    """Such as `0, 1000`."""
    return ", ".join(f"{b:.0f}" for b in bvals)
