"""The Python API: arrays in, FODs out."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .core.errors import InputError
from .core.gradients import B0_THRESHOLD, ROUNDING, Gradients, bvecs_to_scanner, unit
from .core.peaks import find_peaks
from .core.response import Response
from .core.threads import use_threads
from .core.voxels import gather, scatter
from .fod.deconvolution import Deconvolution
from .fod.methods import METHODS
from .fod.responses.estimation import choose_tissues, estimate_responses
from .preproc.mask import brain_mask
from .settings.config import load_settings

__all__ = ["Fod", "Response", "find_peaks", "fit_fods"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fod:
    """The result of one method. Images are float32, on the input's grid, and zero outside `mask`."""

    wm: np.ndarray
    """(x, y, z, p): coefficients in MRtrix3's basis and in scanner (RAS) axes."""
    gm: np.ndarray | None
    """(x, y, z), from a three-tissue fit."""
    csf: np.ndarray | None
    """(x, y, z), from a fit of two or three tissues."""
    mask: np.ndarray
    responses: dict[str, Response]
    parameters: dict[str, Any]
    """As in a sidecar: `lmax`, and for SR²-CSD the prior's `strength`, among others."""


def _gradients(bvals: ArrayLike, bvecs: ArrayLike, affine: np.ndarray, axes: str, volumes: int) -> Gradients:
    b, vectors = np.asarray(bvals, float).ravel(), np.asarray(bvecs, float)
    vectors = vectors if vectors.shape == (volumes, 3) else vectors.T
    if len(b) != volumes or vectors.shape != (volumes, 3):
        raise InputError(
            f"dwi has {volumes} volumes, but bvals has shape {np.shape(bvals)} and bvecs {np.shape(bvecs)}"
        )
    if axes not in ("bvec", "scanner"):
        raise InputError(f"bvec_axes must be 'bvec' or 'scanner', not {axes!r}")
    if not (np.isfinite(b) & (b >= 0)).all():
        raise InputError("bvals must be finite and not negative")
    weighted = b > B0_THRESHOLD
    vectors = np.where(weighted[:, None], vectors, 0)
    if len(bad := np.flatnonzero(weighted & ~(np.abs(np.linalg.norm(vectors, axis=1) - 1) <= ROUNDING))):
        raise InputError(f"bvecs of weighted volumes must have unit length, but volume {bad[0]}'s has not")
    return Gradients(b, unit(bvecs_to_scanner(vectors, affine) if axes == "bvec" else vectors))


def fit_fods(
    dwi: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    affine: ArrayLike,
    *,
    bvec_axes: Literal["bvec", "scanner"] = "bvec",
    mask: ArrayLike | None = None,
    methods: Sequence[str] = tuple(METHODS),
    tissue_model: Literal["auto", "ssst", "msmt"] = "auto",
    responses: Mapping[str, Response] | None = None,
    settings: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> dict[str, Fod]:
    """Fit FODs to a preprocessed scan, and return them by method. No argument is changed.

    dwi: (x, y, z, n), with its 4 × 4 `affine`.
    bvals: (n,) in s/mm².
    bvecs: (n, 3) or (3, n), exactly as in a BIDS or FSL `.bvec` file. With `bvec_axes="scanner"` they lie
        in scanner axes, as in MRtrix3's tables.
    mask: (x, y, z). By default a brain mask is computed.
    methods: any of "csd", "supercsd" and "sr2csd".
    tissue_model: "auto" fits three tissues where there are two or more weighted shells.
    responses: by tissue ("WM", "GM", "CSF"). They decide the tissues. By default they are estimated.
    settings: the `fod` section of the settings, such as `{"strength": 1.0, "super_lmax": 10}`.
    threads: by default, all that the process was granted. The result does not depend on it.

    Unusable input raises `InputError`; doubtful input gives a `UserWarning`.
    """
    image, matrix = np.asarray(dwi), np.asarray(affine, float)
    if image.ndim != 4 or np.iscomplexobj(image):
        raise InputError(f"dwi must be real and have the shape (x, y, z, volumes), not {image.shape}")
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError("affine must be an invertible 4 × 4 matrix")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    gradients = _gradients(bvals, bvecs, matrix, bvec_axes, image.shape[3])
    given = {"methods": methods} | {f"fod.{key}": value for key, value in (settings or {}).items()}
    chosen = load_settings(overrides=given, origin="fit_fods")
    tissues = choose_tissues(gradients, tissue_model)
    if responses and not all(isinstance(response, Response) for response in responses.values()):
        raise InputError("responses must map each tissue to a Response")
    if responses and tissue_model != "auto" and (len(responses) > 1) != (len(tissues) > 1):
        raise InputError(f"tissue_model {tissue_model!r} does not suit responses for {', '.join(responses)}")
    with use_threads(threads):
        inside = brain_mask(image, gradients, matrix) if mask is None else np.asarray(mask) > 0
        if inside.shape != image.shape[:3] or not inside.any():
            raise InputError(f"mask must have the shape {image.shape[:3]} and hold at least one voxel")
        signal = gather(image, inside)
        if not np.isfinite(signal.sum(dtype=float)):
            raise InputError("dwi holds NaN or infinity inside the mask")
        if not responses:
            estimate = estimate_responses(signal, inside, gradients, tissues, chosen.fod.response)
            responses = estimate.responses
            for doubt in estimate.warnings:
                warnings.warn(doubt, stacklevel=2)
        deconvolution = Deconvolution(signal, inside, matrix, gradients, dict(responses), chosen.fod)
        fits = {method: deconvolution.fit(method) for method in chosen.methods}
    fods = {}
    for method, fit in fits.items():
        if fit.unconverged_voxels:
            warnings.warn(f"{method}: {fit.unconverged_voxels} voxels did not converge fully", stacklevel=2)
        gm, csf = (scatter(fit.tissues[t][:, 0], inside) if t in fit.tissues else None for t in ("GM", "CSF"))
        wm = scatter(fit.tissues["WM"], inside)
        fods[str(method)] = Fod(
            wm=wm, gm=gm, csf=csf, mask=inside, responses=dict(responses), parameters=fit.parameters
        )
    return fods
