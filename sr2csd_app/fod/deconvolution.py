"""CSD, Super-CSD and SR²-CSD on one scan."""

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
    non_negativity: str
    fallback_voxels: int
    unconverged_voxels: int
    calibration: Calibration | None
    seconds: dict[str, float]


class Deconvolution:
    """Fits the methods to `signal` (V, n), the voxels of `mask`. Super-CSD is fitted once, and kept.

    One response gives single-shell fits of the highest shell; more give multi-tissue fits of all volumes.
    `raw` is the signal before denoising, on which the fibre prior calibrates itself.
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
        self._signal, self._raw, self._mask, self._affine = signal, raw, mask, affine
        self._gradients, self._settings = gradients, settings
        self._upsampling = upsampling
        self.responses = {tissue: responses[tissue] for tissue in TISSUES if tissue in responses}
        self._voxelwise: dict[int, tuple[Model, Solution, dict[str, float]]] = {}

    def fit(self, method: str) -> Fit:
        """Fit the method of this name."""
        declared = METHODS[method]
        settings = declared.reads(self._settings, multi_tissue=len(self.responses) > 1)
        lmax = getattr(settings, declared.lmax_setting)
        model, voxelwise, seconds = self._voxelwise.get(lmax) or self._fit_voxelwise(lmax, settings)
        if declared is not CSD:
            self._voxelwise[lmax] = model, voxelwise, seconds
        if not declared.has_prior:
            return self._describe(model, voxelwise, seconds, settings)
        start = time.perf_counter()
        prior = self._prior(model, voxelwise.x, settings)
        middle = time.perf_counter()
        solution = model.fit_with_prior(self._signal, prior.coefficients, settings)
        seconds = {"prior": middle - start, "fit": time.perf_counter() - middle}
        return self._describe(model, solution, seconds, settings, prior)

    def with_prior(self, prior: str, strength: float | str = "auto") -> "Deconvolution":
        """The same scan with another prior or strength. A Super-CSD that is already fitted is shared."""
        other = copy.copy(self)
        other._settings = FodSettings.model_validate(
            dict(self._settings) | {"prior": prior, "strength": strength}
        )
        return other

    def _fit_voxelwise(self, lmax: int, settings: FodSettings) -> tuple[Model, Solution, dict[str, float]]:
        start = time.perf_counter()
        model = model_for(self._gradients, list(self.responses.values()), lmax)
        solution = model.fit(self._signal, settings)
        return model, solution, {"fit": time.perf_counter() - start}

    def _prior(self, model: Model, coefficients: np.ndarray, settings: FodSettings) -> Prior:
        kind = PRIORS[settings.prior]
        inputs = PriorInputs(
            coefficients,
            self._signal,
            self._raw if kind.needs_raw else None,
            self._mask,
            self._affine,
            self._gradients,
            list(self.responses.values()),
            model,
            settings.only(kind.reads),
            self._upsampling,
        )
        strength = None if settings.strength == "auto" else settings.strength
        return kind.build(inputs, strength)

    def _describe(
        self,
        model: Model,
        solution: Solution,
        seconds: dict[str, float],
        settings: FodSettings,
        prior: Prior | None = None,
    ) -> Fit:
        constrained = bool(prior) or model.multi_tissue
        parameters: dict[str, Any] = {
            "lmax": model.lmax,
            "constraint_directions": len(constraint_directions(model.lmax)),
            "solver": settings.solver if constrained else "fast",
        }
        if not model.multi_tissue:
            parameters |= {name: getattr(settings, name) for name in PENALTY_SETTINGS}
        if prior:
            parameters |= {"rho": settings.rho, "prior": settings.prior, "strength": prior.strength}
            parameters |= prior.parameters
        ends = coefficient_count(model.lmax) + np.arange(len(self.responses) - 1)
        return Fit(
            tissues=dict(zip(self.responses, np.split(solution.x, ends, axis=1), strict=True)),
            lmax=model.lmax,
            parameters=parameters,
            non_negativity="constrained" if constrained else "regularized",
            fallback_voxels=solution.fallback_voxels,
            unconverged_voxels=solution.unconverged_voxels,
            calibration=prior.calibration if prior else None,
            seconds=seconds,
        )
