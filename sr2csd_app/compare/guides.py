"""What steers a registration: a scan's tensors, written as FODs of degree 2, at several smoothnesses.

Every run has tensors, and no method or prior changes them, so the registration favours no method. As
harmonics, they are reoriented in the same way as the FODs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from ..core.harmonics import sh_basis
from .reorientation import reorient
from .sampling import MaskedImage

LEVELS = 3
"""Each level is twice as smooth as the one before."""
THIN_SLICES = 6
"""A mask with fewer slices than this says too little about movement across them."""

_FREE_WATER_MD = 3e-3
"""In mm²/s, at body temperature."""
_GAIN_SIGMA_MM = 20.0
"""Wider than the anatomy and narrower than a bias field, which may differ between the scans."""
_SIGMA_PER_SPACING = 0.45
"""A Gaussian that is about one voxel of its level wide at half its height."""
_MARGIN = 2
"""The voxels around the mask into which the image is continued, so that its edge is not taken for anatomy."""


def tensor_lobes(tensor: MaskedImage, direction: np.ndarray, b0: np.ndarray) -> MaskedImage:
    """An image of six harmonics from the channels FA and MD, the first eigenvector (V, 3) and the b0 (V,).

    Each voxel has a lobe of size FA along the eigenvector, which outlines the tracts, on an isotropic part
    that falls with MD, which outlines ventricles and sulci. Voxels that are darker than their surroundings
    count for less: a mask's rim holds some background, whose FA is high and is all noise.
    """
    fa, md = tensor.values.T
    tissue = np.clip(1 - md / _FREE_WATER_MD, 0, 1)
    lobes = fa[:, None] * sh_basis(direction, 2)
    lobes[:, 0] += tissue / np.sqrt(4 * np.pi)
    volume = tensor.with_values(b0[:, None]).dense()
    inside = tensor.mask[..., None].astype(np.float32)
    local_mean = _smooth_inside(volume, inside, _GAIN_SIGMA_MM / tensor.spacing)[tensor.mask]
    brightness = np.clip(b0[:, None] / np.maximum(local_mean, np.finfo(np.float32).tiny), 0, 1)
    return tensor.with_values(lobes * brightness)


@dataclass(frozen=True, eq=False)
class Guide:
    """`levels` has `image` at doubling smoothness, continued past its mask, and then the mask."""

    image: MaskedImage
    levels: list[MaskedImage]

    def sample(self, level: int, points: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The harmonics at scanner `points`, reoriented by `maps`, and a weight: 0 outside the mask."""
        values = self.levels[level].sample(points)
        weight = np.clip(2 * values[:, -1] - 1, 0, 1)
        return reorient(values[:, :-1], maps), weight

    @cached_property
    def slab_normal(self) -> np.ndarray | None:
        """The direction in which the scan is only a few slices thick, if there is one."""
        extent = np.ptp(np.argwhere(self.image.mask), axis=0) + 1
        if extent.min() >= THIN_SLICES:
            return None
        normal = np.linalg.inv(self.image.affine)[extent.argmin(), :3]
        return normal / np.linalg.norm(normal)


def _smooth_inside(volume: np.ndarray, inside: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The Gaussian mean of the voxels of `volume` (x, y, z, channels) that are `inside` (x, y, z, 1)."""
    total = ndimage.gaussian_filter(volume, sigma, mode="constant", truncate=3, axes=(0, 1, 2))
    weight = ndimage.gaussian_filter(inside, sigma, mode="constant", truncate=3, axes=(0, 1, 2))
    return total / np.maximum(weight, 1e-6)


def make_guide(image: MaskedImage, spacing: float) -> Guide:
    """The guide for a registration whose finest grid has `spacing` mm."""
    box = ndimage.find_objects(image.mask.astype(np.uint8))[0]
    mask = np.pad(image.mask[box], _MARGIN)
    affine = image.affine @ from_matvec(np.eye(3), [side.start - _MARGIN for side in box])
    volume = MaskedImage(image.values, mask, affine).dense()
    inside = mask[..., None].astype(np.float32)
    levels = []
    for level in range(LEVELS):
        smooth = _smooth_inside(volume, inside, _SIGMA_PER_SPACING * spacing * 2**level / image.spacing)
        values = np.concatenate([smooth, inside], axis=-1).reshape(mask.size, -1)
        levels.append(MaskedImage(values, np.ones_like(mask), affine))
    return Guide(image, levels)
