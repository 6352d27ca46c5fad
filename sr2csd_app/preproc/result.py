"""What preprocessing hands on: the corrected scan, and the evidence of each step."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.gradients import Gradients
from .checks import Check, passes


@dataclass
class StepRecord:
    """One step, run or not. `parameters` and `evidence` can be written as JSON."""

    name: str
    ran: bool
    reason: str
    parameters: dict[str, Any] = field(default_factory=dict)
    evidence: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0

    def back_off(self, reason: str) -> None:
        """Note that the step was tried, and left the data as they were."""
        self.ran = False
        self.reason = f"tried, but not applied: {reason}"


@dataclass(eq=False)
class Preprocessed:
    """A scan that is ready to fit, on the grid of its first part."""

    dwi: np.ndarray
    affine: np.ndarray
    gradients: Gradients
    mask: np.ndarray
    steps: list[StepRecord] = field(default_factory=list)
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    """Images (x, y, z): `noise` (σ), `bias` (the factor divided out) and `fieldmap` (Hz)."""
    confounds: dict[str, np.ndarray] = field(default_factory=dict)
    """A value per volume for each column of `CONFOUNDS`; empty unless `motion` ran."""
    pictures: dict[str, np.ndarray] = field(default_factory=dict)
    """Small arrays for the report, named `<step>_<what>`."""
    warnings: list[str] = field(default_factory=list)
    raw: np.ndarray | None = None
    """The signal (voxels of `mask`, n) with every correction but denoising, if asked for and different."""
    checks: list[Check] = field(default_factory=list)

    def judge(self, check: Check | None, warn: bool = True) -> bool:
        """Keep `check` and its warning. Returns whether its correction is to be applied."""
        if check:
            self.checks.append(check)
            self.warnings += [check.warning] if warn and check.warning else []
        return passes(check)


def _column(description: str, units: str | None = None) -> dict[str, str]:
    return {"Description": description} | ({"Units": units} if units else {})


CONFOUNDS: dict[str, dict[str, str]] = {
    "framewise_displacement": _column(
        "Sum of the absolute changes of the six motion parameters since the previous volume, with rotations "
        "as arcs of radius 50 mm (Power et al. 2012), or less in a small animal; 0 for the first volume",
        "mm",
    ),
    **{
        f"trans_{axis}": _column(f"Shift of the brain's centre along the scanner's {axis} axis", "mm")
        for axis in "xyz"
    },
    **{
        f"rot_{axis}": _column(f"Component along the scanner's {axis} axis of the rotation vector", "rad")
        for axis in "xyz"
    },
    "eddy_displacement": _column("Root mean square displacement by eddy currents in the brain", "mm"),
    "dropped_slices": _column("Number of slices that were much darker than predicted"),
}
"""The columns of the confounds table, described as in a BIDS sidecar."""
