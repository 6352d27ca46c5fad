"""How well two scans of one subject agree, voxel by voxel and method by method."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.errors import InputError
from ..core.peaks import find_peaks
from ..core.threads import blocks
from . import metrics
from .guides import GUIDE_COEFFICIENTS
from .halfway import Warp
from .registration import Kind, Registration, register
from .reorientation import reorient
from .sampling import MaskedImage, noise_preserving

METRICS = ("mse", "acc", "acc_no_l0", "ae", "pne")
_FEWEST_VOXELS = 20
"""In fewer voxels above the FA threshold, the scores would describe a few noisy ones."""


@dataclass(frozen=True, eq=False)
class Scan:
    """`tensor` has FA and MD as channels. `fods` are (V, p) in its mask, by method."""

    tensor: MaskedImage
    fods: dict[str, np.ndarray]

    def image(self, values: np.ndarray) -> MaskedImage:
        """`values` (V, channels) on this scan's voxels."""
        return MaskedImage(values, self.tensor.mask, self.tensor.affine)


@dataclass(frozen=True, eq=False)
class Agreement:
    """On the halfway grid: the mean `tensor`, and `maps[method][metric]` for the voxels of `mask`."""

    registration: Registration
    tensor: MaskedImage
    mask: np.ndarray
    maps: dict[str, dict[str, np.ndarray]]


def resample_fods(fod: MaskedImage, warp: Warp, points: np.ndarray) -> np.ndarray:
    """The FODs at halfway `points`, in the axes of the halfway space."""
    return reorient(fod.sample(warp.locate(points), noise_preserving), warp.fibre_maps(points))


def _consensus(scan: Scan) -> MaskedImage:
    """The mean of all methods' low degrees."""
    return scan.image(np.mean([fod[:, :GUIDE_COEFFICIENTS] for fod in scan.fods.values()], axis=0))


def _mean_tensor(scans: tuple[Scan, Scan], registration: Registration) -> MaskedImage:
    points = registration.grid.points()[registration.overlap.ravel()]
    sampled = [
        scan.tensor.sample(warp.locate(points), noise_preserving)
        for scan, warp in zip(scans, registration.warps, strict=True)
    ]
    return MaskedImage(np.mean(sampled, axis=0).clip(0, 1), registration.overlap, registration.grid.affine)


def _core(mask: np.ndarray) -> np.ndarray:
    """`mask` without its two outermost layers, or as many of them as leave half of it.

    Their FA is mostly noise, and their FODs are interpolated with the zeros outside.
    """
    cores = (ndimage.binary_erosion(mask, iterations=layers, border_value=1) for layers in (2, 1))
    return next((core for core in cores if 2 * core.sum() >= mask.sum()), mask)


def _white_matter(tensor: MaskedImage, fa_threshold: float) -> np.ndarray:
    fa = tensor.dense()[..., 0] * _core(tensor.mask)
    if (count := (fa > fa_threshold).sum()) < _FEWEST_VOXELS:
        raise InputError(
            f"FA is above {fa_threshold:g} in {count} of the voxels, and {_FEWEST_VOXELS} are needed "
            f"(the highest FA is {fa.max():.2f}); "
            "lower --fa-threshold, which is the setting group.fa_threshold"
        )
    return fa > fa_threshold


def _score(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The `METRICS` (5, V)."""
    shapes = [metric(first, second) for metric in (metrics.mse, metrics.acc, metrics.acc_without_l0)]
    return np.array(
        [*shapes, *metrics.symmetric_peak_errors(find_peaks(first), find_peaks(second))], np.float32
    )


def compare_scans(
    first: Scan, second: Scan, fa_threshold: float = 0.3, kind: Kind = "nonlinear"
) -> Agreement:
    """Register two scans that have the same methods, once, and score every method in the same voxels."""
    registration = register(_consensus(first), _consensus(second), kind)
    tensor = _mean_tensor((first, second), registration)
    mask = _white_matter(tensor, fa_threshold)
    points, (warp1, warp2) = registration.grid.points()[mask.ravel()], registration.warps
    maps = {}
    for method in first.fods:
        fod1, fod2 = first.image(first.fods[method]), second.image(second.fods[method])
        scores = [
            _score(resample_fods(fod1, warp1, points[part]), resample_fods(fod2, warp2, points[part]))
            for part in blocks(len(points), 32768)
        ]
        maps[method] = dict(zip(METRICS, np.hstack(scores), strict=True))
    return Agreement(registration, tensor, mask, maps)
