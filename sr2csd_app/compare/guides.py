"""What steers a registration: the low degrees of a scan's FODs, evened out and smoothed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from ..core.harmonics import coefficient_count
from .reorientation import reorient
from .sampling import MaskedImage

GUIDE_COEFFICIENTS = coefficient_count(2)
"""Up to this degree the methods hardly differ, so the warp favours none of them."""
LEVELS = 3
THIN_SLICES = 6
"""A mask with fewer slices than this says too little about movement across them."""

_GAIN_SIGMA_MM = 20.0


@dataclass(frozen=True, eq=False)
class Guide:
    """`levels` has the image at doubling smoothness, continued past the mask, and then the mask."""

    fod: MaskedImage
    levels: list[MaskedImage]

    def look(self, level: int, points: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The FODs at scanner `points`, reoriented by `maps`, and how far inside the mask each is."""
        values = self.levels[level].sample(points)
        return reorient(values[:, :-1], maps), np.clip(2 * values[:, -1] - 1, 0, 1)

    @cached_property
    def slab_normal(self) -> np.ndarray | None:
        """The direction in which the scan is only a few slices thick, if there is one."""
        extent = np.ptp(np.argwhere(self.fod.mask), axis=0) + 1
        if extent.min() >= THIN_SLICES:
            return None
        normal = np.linalg.inv(self.fod.affine)[extent.argmin(), :3]
        return normal / np.linalg.norm(normal)


def _smooth_inside(image: np.ndarray, inside: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The Gaussian mean of the voxels of `image` (x, y, z, channels) that are `inside` (x, y, z, 1)."""
    total, weight = (
        ndimage.gaussian_filter(part, sigma, mode="constant", truncate=3, axes=(0, 1, 2))
        for part in (image, inside)
    )
    return total / np.maximum(weight, 1e-6)


def make_guide(fod: MaskedImage, spacing: float) -> Guide:
    """The guide for a registration whose finest grid has `spacing` mm."""
    box = ndimage.find_objects(fod.mask.astype(np.uint8))[0]
    mask = np.pad(fod.mask[box], 2)
    affine = fod.affine @ from_matvec(np.eye(3), [side.start - 2 for side in box])
    image = MaskedImage(fod.values[:, :GUIDE_COEFFICIENTS], mask, affine).dense()
    inside = mask[..., None].astype(np.float32)
    # The two scans may differ in gain, in bias field and in the size of their responses.
    gain = _smooth_inside(np.abs(image[..., :1]), inside, _GAIN_SIGMA_MM / fod.spacing)
    image /= np.maximum(gain, 1e-3 * gain.max())
    levels = []
    for level in range(LEVELS):
        smooth = _smooth_inside(image, inside, 0.45 * spacing * 2**level / fod.spacing)
        values = np.concatenate([smooth, inside], axis=-1).reshape(mask.size, -1)
        levels.append(MaskedImage(values, np.ones_like(mask), affine))
    return Guide(fod, levels)
