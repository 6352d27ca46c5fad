"""Two scans of one subject, brought into the space halfway between them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial.transform import Rotation

from ..core.errors import InputError
from .guides import Guide, make_guide
from .halfway import Grid, Warp, halfway_lattice
from .rigid import correlation, register_rigidly
from .sampling import MaskedImage

Kind = Literal["nonlinear", "rigid", "none"]

_WARP_COARSENESS, _WARP_VOXELS = 1.5, 40_000
"""The warp is smooth: its voxels are this much wider than the scans', and a mask holds at most this many."""


@dataclass(frozen=True, eq=False)
class Registration:
    """`overlap` marks the voxels of `grid` that lie in both scans' masks."""

    warps: list[Warp]
    grid: Grid
    overlap: np.ndarray
    evidence: dict[str, float | bool]


def register(first: MaskedImage, second: MaskedImage, kind: Kind = "nonlinear") -> Registration:
    """Register two FOD images, of which the first `GUIDE_COEFFICIENTS` coefficients are enough."""
    fods = (first, second)
    if not all(np.any(fod.values) for fod in fods):
        raise InputError("the FODs of one scan are all zero")
    sides = [
        (np.prod(fod.spacing) * max(_WARP_COARSENESS**3, len(fod.values) / _WARP_VOXELS)) ** (1 / 3)
        for fod in fods
    ]
    spacing = float(np.mean(sides))
    guides = make_guide(first, spacing), make_guide(second, spacing)
    rigids = [np.eye(4)] * 2 if kind == "none" else register_rigidly(guides)
    inverses = [np.linalg.inv(rigid) for rigid in rigids]
    points = np.vstack([apply_affine(m, fod.points) for m, fod in zip(inverses, fods, strict=True)])
    lattice = halfway_lattice([m @ fod.affine for m, fod in zip(inverses, fods, strict=True)], points.mean(0))
    warps = [Warp(rigid) for rigid in rigids]
    if kind == "nonlinear":
        from .nonlinear import register_nonlinearly

        cubes = lattice * np.append(spacing / voxel_sizes(lattice), 1)
        warps = register_nonlinearly(guides, rigids, Grid.around(points, cubes, margin=3))
    grid = Grid.around(points, lattice)
    points = grid.points()
    overlap = first.covers(warps[0].locate(points)) & second.covers(warps[1].locate(points))
    if not overlap.any():
        raise InputError("the masks of the two scans do not overlap")
    volume = overlap.sum() * np.prod(voxel_sizes(lattice))
    dice = 2 * volume / sum(len(fod.values) * np.prod(fod.spacing) for fod in fods)
    evidence = {"overlap": min(1.0, float(dice)), **_evidence(guides, warps, points[overlap])}
    return Registration(warps, grid, overlap.reshape(grid.shape), evidence)


def _evidence(guides: tuple[Guide, Guide], warps: list[Warp], points: np.ndarray) -> dict[str, float | bool]:
    """How far the scans lay apart, and how well they match now."""
    points = points[:: 1 + len(points) // 20_000]
    (fod1, inside1), (fod2, inside2) = (
        guide.look(0, warp.locate(points), warp.fibre_maps(points))
        for guide, warp in zip(guides, warps, strict=True)
    )
    centre1, centre2 = (apply_affine(warp.matrix, points.mean(0)) for warp in warps)
    bent1, bent2 = (apply_affine(np.linalg.inv(warp.matrix), warp.locate(points)) for warp in warps)
    turn = Rotation.from_matrix(warps[1].matrix[:3, :3] @ warps[0].matrix[:3, :3].T)
    return {
        "rotation": float(np.degrees(turn.magnitude())),
        "translation": float(np.linalg.norm(centre2 - centre1)),
        "deformation": float(np.sqrt(((bent2 - bent1) ** 2).sum(1).mean())),
        "correlation": correlation(fod1, fod2, inside1 * inside2),
        "in_plane": any(guide.slab_normal is not None for guide in guides),
    }
