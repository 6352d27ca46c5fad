"""How well each method predicts volumes of a real scan that no step has seen."""

from pathlib import Path

import numpy as np

from ..bids.images import read_image
from ..bids.tables import read_table
from ..core.errors import InputError
from ..core.tensor import fit_tensor
from ..core.voxels import gather
from ..fod.model import Model
from ..preproc.mask import brain_mask
from .study import Case, Row, Scan, all_fits, prepare

FOLDS = 6
_WM_FA = 0.3


def scan_files(image: Path) -> tuple[Path, ...]:
    """A diffusion image, and the `.bval` and `.bvec` files beside it."""
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    files = image, image.with_name(f"{stem}.bval"), image.with_name(f"{stem}.bvec")
    if lacking := [str(file) for file in files if not file.is_file()]:
        raise InputError(f"there is no file {' or '.join(lacking)}")
    return files


def prediction(case: Case) -> list[Row]:
    """The root mean square error on every sixth weighted volume, in percent of the mean b0 signal.

    These volumes are set aside before denoising and are predicted raw. `case.draw` says which sixth.
    """
    image, bval, bvec = case.files
    dwi, affine = read_image(image)
    table = read_table(bval, bvec, image, dwi.shape[3] if dwi.ndim == 4 else 1, affine)
    dwi, gradients = np.nan_to_num(dwi[..., table.volumes], posinf=0, neginf=0), table.gradients
    mask = brain_mask(dwi, gradients, affine)
    held_out = np.zeros(len(gradients), bool)
    for shell in gradients.shells:
        held_out[shell.volumes[case.draw - 1 :: FOLDS]] = True
    signal = gather(dwi, mask)
    deconvolution = prepare(Scan(dwi[..., ~held_out], mask, affine, gradients.select(~held_out)), case)
    wm = fit_tensor(signal[:, ~held_out], gradients.select(~held_out)).fa > _WM_FA
    scale, rows = 100 / signal[:, gradients.b0s].mean(dtype=float), []
    for row, fit in all_fits(deconvolution):
        model = Model(gradients, list(deconvolution.responses.values()), fit.lmax)
        tested = held_out[model.volumes]
        predicted = np.hstack(list(fit.tissues.values())) @ model.matrix[tested].T
        squares = np.mean((predicted - signal[:, model.volumes[tested]]) ** 2, axis=1)
        in_wm = scale * np.sqrt(squares[wm].mean()) if wm.any() else None
        rows.append(row | {"error": scale * np.sqrt(squares.mean()), "error_wm": in_wm})
    return rows
