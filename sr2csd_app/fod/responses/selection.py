"""Which voxels the responses are taken from. Selections are row numbers of the mask's voxels."""

import numpy as np
from scipy.ndimage import binary_erosion
from skimage.filters import threshold_otsu

from ...core.errors import InputError
from ...core.gradients import Gradients
from ...core.tensor import Tensors
from ..settings import ResponseSettings

_EROSIONS = 3
FEWEST_VOXELS = 25
"""A response from fewer voxels is mostly their noise."""


def candidates(signal: np.ndarray, mask: np.ndarray, gradients: Gradients, tensors: Tensors) -> np.ndarray:
    """Voxels with a physical signal, away from the mask's edge, where FA is high for the wrong reasons.

    The image's border is no edge, and erosion stops while a third is left, which suits slabs and crops.
    """
    core = mask
    for _ in range(_EROSIONS):
        smaller = binary_erosion(core, border_value=1)
        if 3 * smaller.sum() < mask.sum():
            break
        core = smaller
    rows = np.flatnonzero(core[mask])
    unweighted, *weighted = shell_means(signal, gradients)[:, rows]
    decays = (np.min(weighted, axis=0) > 0) & (np.max(weighted, axis=0) < unweighted)
    rows = rows[decays & (unweighted > np.median(unweighted) / 4)]
    # A zero eigenvalue marks an artefact, unless the data are so clean that it is the rule.
    physical = rows[tensors.eigenvalues[rows, 2] > 0]
    rows = physical if 2 * len(physical) > len(rows) else rows
    if not len(rows):
        raise InputError("no voxel of the mask has a signal that falls with b, so there is no response")
    return rows


def shell_means(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """The mean signal (1 + shells, V) of the b0s and of each shell."""
    shells = (gradients.b0_shell, *gradients.shells)
    averaging = np.zeros((len(shells), len(gradients)), np.float32)
    for row, shell in zip(averaging, shells, strict=True):
        row[shell.volumes] = 1 / len(shell.volumes)
    return averaging @ signal.T


def highest(rows: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    """The `count` of `rows` with the highest `score` (V,)."""
    return rows[np.argsort(-score[rows], kind="stable")[:count]]


def by_thresholds(rows: np.ndarray, tensors: Tensors, settings: ResponseSettings) -> dict[str, np.ndarray]:
    """The paper's selection. It may be empty. Voxels that pass as GM do not count as CSF too."""
    fa, md = tensors.fa[rows], tensors.md[rows]
    return {
        "WM": rows[fa > settings.wm_min_fa],
        "GM": rows[(fa < settings.gm_max_fa) & (md < settings.gm_max_md)],
        "CSF": rows[(fa < settings.csf_max_fa) & (md >= settings.gm_max_md) & (md < settings.csf_max_md)],
    }


def _split(rows: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and the high class by Otsu's method; all of `rows` twice if they do not differ."""
    high = score[rows] > threshold_otsu(score[rows].astype(float))
    return (rows[~high], rows[high]) if high.any() and not high.all() else (rows, rows)


def _share(rows: np.ndarray, score: np.ndarray, share: float, most: int | None = None) -> np.ndarray:
    return highest(rows, score, max(FEWEST_VOXELS, round(share * len(rows))))[:most]


def unsupervised(
    rows: np.ndarray, signal: np.ndarray, gradients: Gradients, tensors: Tensors, settings: ResponseSettings
) -> dict[str, np.ndarray]:
    """Split the voxels by anisotropy and by signal decay, then rank them, after Dhollander (2016, 2019)."""
    means = np.log(shell_means(signal, gradients).clip(np.finfo(np.float32).tiny))
    decay = np.average(means[0] - means[1:], axis=0, weights=[len(s.volumes) for s in gradients.shells])
    fa = tensors.fa
    isotropic, fibrous = _split(rows, fa)
    tissue, fluid = _split(isotropic, decay)
    middle = np.median(decay[fibrous])
    spread = 1.4826 * np.median(np.abs(decay[fibrous] - middle))
    fibrous = fibrous[decay[fibrous] <= middle + 2 * spread]
    grey = _share(tissue, -fa, 0.5)
    return {
        "WM": _share(fibrous, fa, 0.02, settings.voxels),
        "GM": _share(grey, -np.abs(decay - np.median(decay[grey])), 0.1),
        "CSF": _share(_split(fluid, decay)[1], decay, 0.1),
    }
