"""Two scans of one subject, brought into the space halfway between them.

Both move by half, so that neither is interpolated more than the other: rigidly (`rigid.py`), and then
non-linearly (`nonlinear.py`).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial.transform import Rotation

from ..core.errors import InputError
from ..core.grid import Grid
from .guides import Guide, make_guide
from .halfway import PointMapping, grid_around, halfway_lattice
from .rigid import correlation, register_rigidly
from .sampling import MaskedImage

RegistrationKind = Literal["nonlinear", "rigid", "none"]

_WARP_COARSENESS = 1.5
"""The warp is smooth, so its voxels can be this much wider than the scans', which saves time."""
_MOST_WARP_VOXELS = 40_000
"""In a mask. It bounds the time that a scan of high resolution takes."""
_WARP_MARGIN = 3
"""Voxels around the masks, since DIPY holds a warp still at the border of its grid."""
_SUMMARY_POINTS = 20_000
"""Enough for a mean over the brain."""


@dataclass(frozen=True)
class RegistrationSummary:
    """How far the scans lay apart, in degrees and mm, and how well they match now."""

    overlap: float
    """The Dice coefficient of the masks."""
    rotation: float
    translation: float
    deformation: float
    correlation: float
    in_plane: bool
    """Whether the scans are slabs, which were moved only within their plane."""


@dataclass(frozen=True, eq=False)
class Registration:
    """`mappings` lead into either scan. `overlap` marks the voxels of `grid` that lie in both masks."""

    mappings: list[PointMapping]
    grid: Grid
    overlap: np.ndarray
    summary: RegistrationSummary


def _warp_spacing(image: MaskedImage) -> float:
    """The side, in mm, of the cubic voxels of a warp that suits the image."""
    voxels_merged = max(_WARP_COARSENESS**3, len(image.values) / _MOST_WARP_VOXELS)
    return float((np.prod(image.spacing) * voxels_merged) ** (1 / 3))


def register(first: MaskedImage, second: MaskedImage, kind: RegistrationKind) -> Registration:
    """Register two images of spherical harmonics, such as `tensor_lobes` makes."""
    images = (first, second)
    spacing = (_warp_spacing(first) + _warp_spacing(second)) / 2
    guides = (make_guide(first, spacing), make_guide(second, spacing))
    rigids = [np.eye(4), np.eye(4)] if kind == "none" else register_rigidly(guides)
    affines = [np.linalg.inv(rigid) @ image.affine for rigid, image in zip(rigids, images, strict=True)]
    in_masks = np.vstack(
        [apply_affine(affine, np.argwhere(image.mask)) for affine, image in zip(affines, images, strict=True)]
    )
    lattice = halfway_lattice(affines, in_masks.mean(0))
    mappings = [PointMapping(rigid) for rigid in rigids]
    if kind == "nonlinear":
        from .nonlinear import register_nonlinearly  # DIPY is slow to import.

        cubes = lattice * np.append(spacing / voxel_sizes(lattice), 1)
        mappings = register_nonlinearly(guides, rigids, grid_around(in_masks, cubes, _WARP_MARGIN))
    grid = grid_around(in_masks, lattice)
    points = grid.points().reshape(-1, 3)
    overlap = first.covers(mappings[0].locate(points)) & second.covers(mappings[1].locate(points))
    if not overlap.any():
        raise InputError("the masks of the two scans do not overlap")
    mask_volumes = sum(len(image.values) * np.prod(image.spacing) for image in images)
    dice = min(1.0, float(2 * overlap.sum() * np.prod(grid.spacing) / mask_volumes))
    summary = _summarise(guides, mappings, points[overlap], dice)
    return Registration(mappings, grid, overlap.reshape(grid.shape), summary)


def _summarise(
    guides: tuple[Guide, Guide], mappings: list[PointMapping], points: np.ndarray, dice: float
) -> RegistrationSummary:
    points = points[:: 1 + len(points) // _SUMMARY_POINTS]
    first, second = mappings
    lobes1, weight1 = guides[0].sample(0, first.locate(points), first.direction_maps(points))
    lobes2, weight2 = guides[1].sample(0, second.locate(points), second.direction_maps(points))
    centre = points.mean(0)
    shift = apply_affine(second.matrix, centre) - apply_affine(first.matrix, centre)
    deformation = second.displaced(points) - first.displaced(points)
    rotation = Rotation.from_matrix(second.matrix[:3, :3] @ first.matrix[:3, :3].T)
    return RegistrationSummary(
        overlap=dice,
        rotation=float(np.degrees(rotation.magnitude())),
        translation=float(np.linalg.norm(shift)),
        deformation=float(np.sqrt((deformation**2).sum(1).mean())),
        correlation=correlation(lobes1, lobes2, weight1 * weight2),
        in_plane=any(guide.slab_normal is not None for guide in guides),
    )
