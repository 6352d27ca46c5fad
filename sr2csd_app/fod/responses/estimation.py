"""The choice of tissues, and their responses estimated from the scan itself."""

from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.gradients import MIN_SHELL_VOLUMES, Gradients, Shell
from ...core.response import Response
from ...core.tensor import Tensors, fit_tensor
from ...core.voxels import scatter
from ..settings import ResponseSettings
from . import selection
from .profiles import fitted_shells, isotropic_response, tensor_response, zonal_response

_LOW_FA = 0.4
_LEAST_CONTRAST = 1.5


@dataclass(frozen=True, eq=False)
class ResponseEstimate:
    """Each tissue's response and voxels, how these were chosen, and what to tell the user."""

    responses: dict[str, Response]
    voxels: dict[str, np.ndarray]
    method: str
    warnings: list[str]


def choose_tissues(gradients: Gradients, model: str) -> tuple[str, ...]:
    """The tissues of the model `auto`, `ssst` or `msmt`. One weighted shell supports at most two."""
    if model not in ("auto", "ssst", "msmt"):
        raise InputError(f"unknown tissue model {model!r}; choose from auto, ssst, msmt")
    if model != "ssst" and len(gradients.shells) > 1:
        return ("WM", "GM", "CSF")
    return ("WM", "CSF") if model == "msmt" else ("WM",)


def estimate_responses(
    signal: np.ndarray,
    mask: np.ndarray,
    gradients: Gradients,
    tissues: tuple[str, ...],
    settings: ResponseSettings,
    tensors: Tensors | None = None,
) -> ResponseEstimate:
    """Responses from `signal` (V, n), the voxels of `mask`. Pass their `tensors` if they are at hand."""
    if not gradients.b0s.any():
        raise InputError("a response cannot be estimated without an unweighted (b = 0) volume")
    shells = fitted_shells(gradients, len(tissues))
    tensors = tensors or fit_tensor(signal, gradients)
    rows = selection.candidates(signal, mask, gradients, tensors)
    warnings = []
    if len(tissues) == 1:
        method, chosen = "fa", {"WM": selection.highest(rows, tensors.fa, settings.voxels)}
    else:
        method = settings.tissue_selection
        chosen = selection.unsupervised(rows, signal, gradients, tensors, settings)
    if method == "thresholds":
        for tissue, passed in selection.by_thresholds(rows, tensors, settings).items():
            if len(passed) >= selection.FEWEST_VOXELS:
                chosen[tissue] = passed
            elif tissue in tissues:
                warnings.append(
                    f"Only {len(passed)} voxels pass the thresholds for {tissue}, "
                    f"so its response comes from the {len(chosen[tissue])} best-ranked voxels."
                )
    responses = {"WM": _fibre_response(signal[chosen["WM"]], gradients, shells, settings)}
    responses |= {tissue: isotropic_response(signal[chosen[tissue]], shells) for tissue in tissues[1:]}
    warnings += _doubts(responses, float(tensors.fa[chosen["WM"]].mean()))
    voxels = {t: scatter(np.isin(np.arange(len(signal)), chosen[t]), mask) for t in tissues}
    return ResponseEstimate(responses, voxels, method, warnings)


def _fibre_response(
    signal: np.ndarray, gradients: Gradients, shells: tuple[Shell, ...], settings: ResponseSettings
) -> Response:
    if settings.shape == "zonal":
        return zonal_response(signal, fit_tensor(signal, gradients).direction, gradients, shells)
    # Diffusivities fall with b, so each shell has its own tensor; the b0s take the lowest shell's S0.
    rows = []
    full = [shell for shell in gradients.shells if len(shell.volumes) >= MIN_SHELL_VOLUMES]
    for shell in shells:
        if full and (shell in full or not shell.b):
            volumes = np.r_[gradients.b0_shell.volumes, (shell if shell.b else full[0]).volumes]
            tensors = fit_tensor(signal[:, volumes], gradients.select(volumes))
            response = tensor_response(tensors, [shell])
        else:  # A small shell holds no tensor, so its profile is fitted around the axes of all the shells.
            response = zonal_response(signal, fit_tensor(signal, gradients).direction, gradients, [shell])
        rows.append(response.coefficients[0])
    return Response(np.array(rows), np.array([shell.b for shell in shells]))


def _doubts(responses: dict[str, Response], fa: float) -> list[str]:
    doubts = []
    if fa < _LOW_FA:
        doubts.append(
            f"The voxels of the WM response have a mean FA of only {fa:.2f}. That suits a physical phantom "
            "or a newborn; in an adult brain, check the mask and the gradient table."
        )
    if "CSF" in responses:
        left = {tissue: r.coefficients[-1, 0] / r.coefficients[0, 0] for tissue, r in responses.items()}
        if _LEAST_CONTRAST * left.pop("CSF") > min(left.values()):
            doubts.append(
                "The CSF response decays little faster than tissue. The mask may hold no pure CSF, "
                "which makes the tissue fractions unreliable."
            )
    return doubts
