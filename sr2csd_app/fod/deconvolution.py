"""CSD, Super-CSD and SR²-CSD on one scan (Taskin et al., NeuroImage 2026, 121656).

CSD and Super-CSD are one voxelwise fit at two degrees. SR²-CSD makes a spatial prior with the help of
Super-CSD, and fits each voxel again with a pull towards it.
"""

import copy
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.gradients import Gradients
from ..core.harmonics import coefficient_count
from ..core.response import Response
from .equations import PENALTY_SETTINGS
from .methods import CSD, METHODS
from .model import Model
from .priors import PRIORS
from .priors.prior import Calibration, Prior, PriorInputs
from .settings import FodSettings
from .single_shell import model_for
from .solver import Solution
from .solver.problem import constraint_directions

TISSUES = ("WM", "GM", "CSF")


@dataclass(frozen=True, eq=False)
class Fit:
    """One method's result, with a row per voxel of the mask."""

    tissues: dict[str, np.ndarray]
    """WM (V, p), and GM and CSF (V, 1) where they were fitted."""
    lmax: int
    parameters: dict[str, Any]
    """What shaped the fit, for its sidecar."""
    non_negativity: str
    """`constrained` if negative amplitudes were forbidden, and `regularized` if they were penalised."""
    fallback_voxels: int
    unconverged_voxels: int
    calibration: Calibration | None
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False)
class _Solved:
    """An equation solved in every voxel, and what went into it."""

    model: Model
    solution: Solution
    constrained: bool
    seconds: dict[str, float]
    prior: Prior | None = None


class Deconvolution:
    """Fits the methods to `signal` (V, n), the voxels of `mask`. Super-CSD is fitted once, and kept.

    One response gives single-shell fits of the highest shell; more give multi-tissue fits of all volumes.
    `raw` is the signal before denoising, from which the fibre prior starts.
    """

    def __init__(
        self,
        signal: np.ndarray,
        mask: np.ndarray,
        affine: np.ndarray,
        gradients: Gradients,
        responses: dict[str, Response],
        settings: FodSettings,
        raw: np.ndarray | None = None,
        upsampling: float = 1.0,
    ) -> None:
        if "WM" not in responses or set(responses) - set(TISSUES):
            raise InputError(
                f"responses must be for WM, and may be for GM and CSF, not for {list(responses)}"
            )
        self._signal = signal
        self._raw = raw
        self._upsampling = upsampling
        self._mask = mask
        self._affine = affine
        self._gradients = gradients
        self._settings = settings
        self.responses = {tissue: responses[tissue] for tissue in TISSUES if tissue in responses}
        self._voxelwise: dict[int, _Solved] = {}

    def fit(self, method: str) -> Fit:
        """Fit the method of this name."""
        declared = METHODS[method]
        settings = declared.reads(self._settings, multi_tissue=len(self.responses) > 1)
        lmax = getattr(settings, declared.lmax_setting)
        solved = self._voxelwise.get(lmax) or self._fit_voxelwise(lmax, settings)
        if declared is not CSD:  # Nothing starts from CSD, so keeping it would only cost memory.
            self._voxelwise[lmax] = solved
        if declared.has_prior:
            solved = self._fit_with_prior(solved, settings)
        return self._describe(solved, settings)

    def with_prior(self, prior: str, strength: float | str = "auto") -> "Deconvolution":
        """The same scan with another prior or strength. A Super-CSD that is already fitted is shared."""
        other = copy.copy(self)
        other._settings = FodSettings.model_validate(
            dict(self._settings) | {"prior": prior, "strength": strength}
        )
        return other

    def _fit_voxelwise(self, lmax: int, settings: FodSettings) -> _Solved:
        start = time.perf_counter()
        model = model_for(self._gradients, list(self.responses.values()), lmax)
        solution = model.fit(self._signal, settings)
        seconds = {"fit": time.perf_counter() - start}
        return _Solved(model, solution, constrained=model.multi_tissue, seconds=seconds)

    def _fit_with_prior(self, super_csd: _Solved, settings: FodSettings) -> _Solved:
        kind = PRIORS[settings.prior]
        model = super_csd.model
        inputs = PriorInputs(
            coefficients=super_csd.solution.x,
            signal=self._signal,
            raw=self._raw if kind.needs_raw else None,
            mask=self._mask,
            affine=self._affine,
            gradients=self._gradients,
            responses=list(self.responses.values()),
            model=model,
            settings=settings.only(kind.reads),
            upsampling=self._upsampling,
        )
        start = time.perf_counter()
        prior = kind.build(inputs, None if settings.strength == "auto" else settings.strength)
        middle = time.perf_counter()
        solution = model.fit_with_prior(
            self._signal, prior.coefficients, settings, constrained=kind.constrained
        )
        seconds = {"prior": middle - start, "fit": time.perf_counter() - middle}
        return _Solved(model, solution, kind.constrained, seconds, prior)

    def _describe(self, solved: _Solved, settings: FodSettings) -> Fit:
        model = solved.model
        prior = solved.prior
        parameters: dict[str, Any] = {
            "lmax": model.lmax,
            "constraint_directions": len(constraint_directions(model.lmax)),
            "solver": settings.solver if solved.constrained else "fast",
        }
        if not model.multi_tissue:
            parameters |= {name: getattr(settings, name) for name in PENALTY_SETTINGS}
        elif not solved.constrained:
            parameters["k1"] = settings.k1
        if prior:
            parameters |= {"rho": settings.rho, "prior": settings.prior, "strength": prior.strength}
            parameters |= prior.parameters
        isotropic_columns = coefficient_count(model.lmax) + np.arange(len(self.responses) - 1)
        tissues = np.split(solved.solution.x, isotropic_columns, axis=1)
        return Fit(
            tissues=dict(zip(self.responses, tissues, strict=True)),
            lmax=model.lmax,
            parameters=parameters,
            non_negativity="constrained" if solved.constrained else "regularized",
            fallback_voxels=solved.solution.fallback_voxels,
            unconverged_voxels=solved.solution.unconverged_voxels,
            calibration=prior.calibration if prior else None,
            seconds=solved.seconds,
        )
