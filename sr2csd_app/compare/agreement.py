"""How well two scans of one subject agree, voxel by voxel and method by method (Taskin et al., 2026).

The scans are registered once, from their tensors and b0 images. Each method's FODs are resampled into the
halfway space and scored in the same voxels, so no method's scores depend on which others were fitted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.errors import InputError
from ..core.threads import blocks
from .guides import tensor_lobes
from .halfway import PointMapping
from .registration import Registration, RegistrationKind, register
from .reorientation import reorient
from .sampling import MaskedImage, noise_preserving
from .scores import METRICS, FodPair

_FEWEST_VOXELS = 20
"""In fewer voxels above the FA threshold, the scores would describe a few noisy ones."""
_VOXELS_AT_ONCE = 32768
"""Bounds the memory that the resampled FODs take."""


@dataclass(frozen=True, eq=False)
class FittedScan:
    """`tensor` has FA and MD (mm²/s) as channels. The other arrays have a row for each voxel of its mask."""

    tensor: MaskedImage
    direction: np.ndarray
    """The tensor's first eigenvector (V, 3), in scanner axes."""
    b0: np.ndarray
    """The mean unweighted signal (V,)."""
    fods: dict[str, np.ndarray]
    """(V, p), by method."""

    def lobes(self) -> MaskedImage:
        """What steers the registration. It does not depend on `fods`."""
        return tensor_lobes(self.tensor, self.direction, self.b0)


@dataclass(frozen=True, eq=False)
class Agreement:
    """On the halfway grid: the mean `tensor`, and `maps[method][metric]` for the voxels of `mask`."""

    registration: Registration
    tensor: MaskedImage
    mask: np.ndarray
    maps: dict[str, dict[str, np.ndarray]]


def resample_fods(fod: MaskedImage, mapping: PointMapping, points: np.ndarray) -> np.ndarray:
    """The FODs at halfway `points`, in the axes of the halfway space."""
    return reorient(fod.sample(mapping.locate(points), noise_preserving), mapping.direction_maps(points))


def _mean_tensor(scans: tuple[FittedScan, FittedScan], registration: Registration) -> MaskedImage:
    points = registration.grid.points()[registration.overlap]
    sampled = [
        scan.tensor.sample(mapping.locate(points), noise_preserving)
        for scan, mapping in zip(scans, registration.mappings, strict=True)
    ]
    return MaskedImage(np.mean(sampled, axis=0).clip(0, 1), registration.overlap, registration.grid.affine)


def _without_rim(mask: np.ndarray) -> np.ndarray:
    """`mask` without its two outermost layers, or as many of them as leave half of it.

    Their FA is mostly noise, and their FODs are interpolated with the zeros outside.
    """
    for layers in (2, 1):
        eroded = ndimage.binary_erosion(mask, iterations=layers, border_value=1)
        if 2 * eroded.sum() >= mask.sum():
            return eroded
    return mask


def _white_matter(tensor: MaskedImage, fa_threshold: float) -> np.ndarray:
    fa = np.where(_without_rim(tensor.mask), tensor.dense()[..., 0], 0)
    white = fa > fa_threshold
    if white.sum() < _FEWEST_VOXELS:
        raise InputError(
            f"FA is above {fa_threshold:g} in {white.sum()} of the voxels, and {_FEWEST_VOXELS} are needed "
            f"(the highest FA is {fa.max():.2f}); "
            "lower --fa-threshold, which is the setting group.fa_threshold"
        )
    return white


def _score(
    fods: list[MaskedImage], mappings: list[PointMapping], points: np.ndarray
) -> dict[str, np.ndarray]:
    """Each metric at the halfway `points`, by name."""
    maps = {metric.name: np.empty(len(points), np.float32) for metric in METRICS}
    for block in blocks(len(points), _VOXELS_AT_ONCE):
        pair = FodPair(
            resample_fods(fods[0], mappings[0], points[block]),
            resample_fods(fods[1], mappings[1], points[block]),
        )
        for metric in METRICS:
            maps[metric.name][block] = metric.score(pair)
    return maps


def compare_scans(
    first: FittedScan, second: FittedScan, fa_threshold: float, kind: RegistrationKind
) -> Agreement:
    """Register two scans that have the same methods, and score each where FA exceeds `fa_threshold`."""
    scans = (first, second)
    for method in first.fods:
        if not all(scan.fods[method].any() for scan in scans):
            raise InputError(f"the {method} FODs of one scan are all zero")
    registration = register(first.lobes(), second.lobes(), kind)
    tensor = _mean_tensor(scans, registration)
    mask = _white_matter(tensor, fa_threshold)
    points = registration.grid.points()[mask]
    maps = {}
    for method in first.fods:
        fods = [scan.tensor.with_values(scan.fods[method]) for scan in scans]
        maps[method] = _score(fods, registration.mappings, points)
    return Agreement(registration, tensor, mask, maps)
