"""How well each method predicts volumes of a real scan that no step has seen.

This is cross-validation over directions. Every sixth volume of each shell is set aside before denoising. The
FODs of the others are convolved with the response along the held-out directions, and compared with the raw
signal there. The error so includes that signal's noise, which is the same for every method.
"""

from pathlib import Path

import numpy as np

from ..bids.images import read_image
from ..bids.tables import read_table
from ..core.errors import InputError
from ..core.tensor import fit_tensor
from ..core.voxels import gather
from ..fod.model import Model
from ..preproc.mask import brain_mask
from .results import Row
from .study import Case, MaskedDwi, all_fits, prepare

FOLDS = 6
"""Holding out a sixth leaves a fit nearly as good as that of the whole scan."""

_WM_FA = 0.3
"""Voxels above this count as white matter. Grey matter and CSF lie well below it."""


def scan_files(image: Path) -> tuple[Path, ...]:
    """A diffusion image, and the `.bval` and `.bvec` files beside it."""
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    files = image, image.with_name(f"{stem}.bval"), image.with_name(f"{stem}.bvec")
    if lacking := [str(file) for file in files if not file.is_file()]:
        raise InputError(f"there is no file {' or '.join(lacking)}")
    return files


def _read_scan(image: Path, bval: Path, bvec: Path) -> MaskedDwi:
    dwi, affine = read_image(image)
    volumes = dwi.shape[3] if dwi.ndim == 4 else 1
    table = read_table(bval, bvec, image, volumes, affine)
    dwi = np.nan_to_num(dwi[..., table.volumes], posinf=0, neginf=0)
    return MaskedDwi(dwi, brain_mask(dwi, table.gradients, affine), affine, table.gradients)


def prediction(case: Case) -> list[Row]:
    """The root mean square error on the held-out volumes, in percent of the mean b0 signal.

    `case.draw` says which sixth is held out.
    """
    scan = _read_scan(*case.files)
    gradients = scan.gradients
    held_out = np.zeros(len(gradients), bool)
    for shell in gradients.shells:
        held_out[shell.volumes[case.draw - 1 :: FOLDS]] = True
    training = MaskedDwi(scan.dwi[..., ~held_out], scan.mask, scan.affine, gradients.select(~held_out))
    deconvolution = prepare(training, case)

    signal = gather(scan.dwi, scan.mask)
    wm = fit_tensor(signal[:, ~held_out], training.gradients).fa > _WM_FA
    to_percent = 100 / signal[:, gradients.b0s].mean(dtype=float)
    rows = []
    for method, fit, strength in all_fits(deconvolution):
        model = Model(gradients, list(deconvolution.responses.values()), fit.lmax)
        tested = held_out[model.volumes]
        predicted = np.hstack(list(fit.tissues.values())) @ model.matrix[tested].T
        measured = signal[:, model.volumes[tested]]
        mean_squares = np.mean((predicted - measured) ** 2, axis=1)
        error = to_percent * np.sqrt(mean_squares.mean())
        error_wm = to_percent * np.sqrt(mean_squares[wm].mean()) if wm.any() else None
        rows.append(case.row(method, {"error": error, "error_wm": error_wm}, strength))
    return rows
