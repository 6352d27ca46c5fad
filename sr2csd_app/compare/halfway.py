"""The space halfway between two scans: its grids, and the way from it into each scan."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.optimize import linear_sum_assignment

from ..core.gradients import image_axes
from .sampling import MaskedImage


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxels with orthogonal axes."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, lattice: np.ndarray, margin: int = 0) -> "Grid":
        """The box of the voxels of `lattice` (an affine) that hold `points`, and `margin` more all round."""
        voxels = np.rint(apply_affine(np.linalg.inv(lattice), points)).astype(int)
        low, high = voxels.min(0) - margin, voxels.max(0) + margin
        return cls(tuple((high - low + 1).tolist()), lattice @ from_matvec(np.eye(3), low))

    def points(self) -> np.ndarray:
        """The coordinates (n, 3) of all voxels, in C order."""
        return apply_affine(self.affine, np.indices(self.shape).reshape(3, -1).T)


@dataclass(frozen=True, eq=False)
class Warp:
    """Halfway point x lies in the scan at `matrix` applied to x + `displacement`(x), all in mm."""

    matrix: np.ndarray
    displacement: MaskedImage | None = None

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The scanner coordinates of halfway `points` (n, 3)."""
        shift = 0 if self.displacement is None else self.displacement.sample(points)
        return apply_affine(self.matrix, points + shift)

    def fibre_maps(self, points: np.ndarray) -> np.ndarray:
        """The matrices, (3, 3) or (n, 3, 3), that take the scan's directions into the halfway space."""
        if self.displacement is None:
            return self.matrix[:3, :3].T
        reach = self.displacement.spacing.min() / 2
        return adjugate(
            *(self.locate(points + step) - self.locate(points - step) for step in reach * np.eye(3))
        )


def adjugate(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The inverses (n, 3, 3) of the matrices with these columns, up to a factor, which directions ignore."""
    return np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=1)


def _closest_order(edges: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The columns of `edges`, ordered and signed to lie closest to those of `axes`."""
    cosines = axes.T @ edges / np.linalg.norm(edges, axis=0)
    rows, columns = linear_sum_assignment(np.abs(cosines), maximize=True)
    return edges[:, columns] * np.sign(cosines[rows, columns])


def halfway_lattice(affines: list[np.ndarray], centre: np.ndarray) -> np.ndarray:
    """The affine of the voxels halfway between those of two `affines`, in about RAS order.

    Near `centre`, the scans' voxels lie off its own by equal and opposite amounts, and on them if they agree.
    """
    first = _closest_order(affines[0][:3, :3], np.eye(3))
    second = _closest_order(affines[1][:3, :3], first)
    origins = []
    for affine in affines:
        centre = apply_affine(affine, np.rint(apply_affine(np.linalg.inv(affine), centre)))
        origins.append(centre)
    spacing = (voxel_sizes(from_matvec(first)) + voxel_sizes(from_matvec(second))) / 2
    return from_matvec(image_axes(from_matvec(first + second)) * spacing, np.mean(origins, axis=0))
