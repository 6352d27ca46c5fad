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
from .model import Model
from .priors.fibre.prior import fibre_prior
from .priors.prior import Calibration, Prior, PriorInputs
from .priors.tv.prior import tv_prior
from .settings import FodSettings, Method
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
    ) -> None:
        if "WM" not in responses or set(responses) - set(TISSUES):
            raise InputError(
                f"responses must be for WM, and may be for GM and CSF, not for {list(responses)}"
            )
        self._signal, self._raw, self._mask, self._affine = signal, raw, mask, affine
        self._gradients, self._settings = gradients, settings
        self.responses = {tissue: responses[tissue] for tissue in TISSUES if tissue in responses}
        self._super: tuple[Model, Solution, dict[str, float]] | None = None

    def fit(self, method: Method) -> Fit:
        """Fit one method."""
        if method == "csd":
            return self._describe(*self._fit_voxelwise(self._settings.lmax))
        self._super = self._super or self._fit_voxelwise(self._settings.super_lmax)
        if method == "supercsd":
            return self._describe(*self._super)
        model, first, _ = self._super
        start = time.perf_counter()
        prior = self._prior(model, first.x)
        middle = time.perf_counter()
        solution = model.fit_with_prior(self._signal, prior.coefficients, self._settings)
        return self._describe(
            model, solution, {"prior": middle - start, "fit": time.perf_counter() - middle}, prior
        )

    def with_prior(self, prior: str, strength: float | str = "auto") -> "Deconvolution":
        """The same scan with another prior or strength. A Super-CSD that is already fitted is shared."""
        other = copy.copy(self)
        other._settings = FodSettings.model_validate(
            dict(self._settings) | {"prior": prior, "strength": strength}
        )
        return other

    def _fit_voxelwise(self, lmax: int) -> tuple[Model, Solution, dict[str, float]]:
        start = time.perf_counter()
        model = Model(self._gradients, list(self.responses.values()), lmax)
        solution = model.fit(self._signal, self._settings)
        return model, solution, {"fit": time.perf_counter() - start}

    def _prior(self, model: Model, coefficients: np.ndarray) -> Prior:
        settings = self._settings
        inputs = PriorInputs(
            coefficients,
            self._signal,
            self._raw,
            self._mask,
            self._affine,
            self._gradients,
            list(self.responses.values()),
            model,
            settings,
        )
        strength = None if settings.strength == "auto" else settings.strength
        return (fibre_prior if settings.prior == "fibre" else tv_prior)(inputs, strength)

    def _describe(
        self, model: Model, solution: Solution, seconds: dict[str, float], prior: Prior | None = None
    ) -> Fit:
        settings, constrained = self._settings, bool(prior) or model.multi_tissue
        parameters: dict[str, Any] = {
            "lmax": model.lmax,
            "constraint_directions": len(constraint_directions(model.lmax)),
            "solver": settings.solver if constrained else "fast",
        }
        if not model.multi_tissue:
            parameters |= {"k1": settings.k1, "k2": settings.k2, "tau": settings.tau}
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
