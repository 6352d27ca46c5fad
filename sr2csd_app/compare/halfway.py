"""The space halfway between two scans: its grids, and the way from it into each scan."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.optimize import linear_sum_assignment

from ..core.gradients import image_axes
from ..core.grid import Grid
from .sampling import MaskedImage


def grid_around(points: np.ndarray, lattice: np.ndarray, margin: int = 0) -> Grid:
    """The box of the voxels of `lattice` (an affine) that hold `points`, and `margin` more all round."""
    voxels = np.rint(apply_affine(np.linalg.inv(lattice), points)).astype(int)
    low = voxels.min(0) - margin
    high = voxels.max(0) + margin
    return Grid(tuple((high - low + 1).tolist()), lattice @ from_matvec(np.eye(3), low))


@dataclass(frozen=True, eq=False)
class PointMapping:
    """From a common space into a scan: x lies at `matrix` applied to x + `displacement`(x), all in mm."""

    matrix: np.ndarray
    displacement: MaskedImage | None = None

    def displaced(self, points: np.ndarray) -> np.ndarray:
        """`points` (n, 3) after the non-linear part alone."""
        return points if self.displacement is None else points + self.displacement.sample(points)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The scanner coordinates of `points` (n, 3)."""
        return apply_affine(self.matrix, self.displaced(points))

    def direction_maps(self, points: np.ndarray) -> np.ndarray:
        """The inverse Jacobians, (3, 3) or (n, 3, 3): they take the scan's directions into the common space.

        Without a displacement, `matrix` must be rigid.
        """
        if self.displacement is None:
            return self.matrix[:3, :3].T
        steps = np.eye(3) * self.displacement.spacing.min() / 2
        jacobian_columns = [self.locate(points + step) - self.locate(points - step) for step in steps]
        return adjugate(*jacobian_columns)


def adjugate(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The inverses (..., 3, 3) of the matrices with these columns, up to a factor that directions ignore."""
    return np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=-2)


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
