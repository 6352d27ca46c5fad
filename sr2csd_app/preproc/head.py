"""Where the head lies in a scan, and the points at which registration samples it.

Lengths are measured against the head's own radius, so that a mouse is registered as a person is. Points and
matrices are in scanner space, in mm.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..core.grid import Grid, move

_DETAILS_PER_RADIUS = 24
"""Registration uses detail down to the head's radius over this: about 2.3 mm in an adult."""
_RIM = 4
"""In units of that detail: the mask's margin, the CSF around the brain, and the reach of a cube or a blur."""
_MIN_INTERIOR = 0.15
"""The share of the mask that its interior keeps, even if the object is thin."""
_POINTS_PER_VOXEL = 2
"""More points than this would show nothing new of a small head."""


@dataclass(frozen=True, eq=False)
class Head:
    """A mask on its grid, with its `centre` and the `covariance` (3, 3) of the positions of its voxels."""

    mask: np.ndarray
    grid: Grid
    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, grid: Grid) -> "Head":
        """The head that `mask` outlines."""
        points = move(grid.affine, np.argwhere(mask))
        within_voxel = np.eye(3) * grid.spacing.min() ** 2 / 12  # The variance of a uniform distribution.
        covariance = np.cov(points.T, bias=True) + within_voxel
        return cls(mask, grid, points.mean(0), covariance)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre, in mm."""
        return float(np.sqrt(np.trace(self.covariance)))

    @property
    def finest_scale(self) -> float:
        """The finest scale worth registering, in mm."""
        return max(self.radius / _DETAILS_PER_RADIUS, float(np.prod(self.grid.spacing) ** (1 / 3)))

    @cached_property
    def interior(self) -> "Head":
        """The same head with a mask that stays clear of its outline. The image's edge is no outline."""
        if self.mask.all():
            return self
        (tight,) = ndimage.find_objects(self.mask.astype(np.uint8))
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
        depth = np.zeros(self.mask.shape)
        depth[box] = ndimage.distance_transform_edt(self.mask[box], sampling=self.grid.spacing)
        rim = min(_RIM * self.finest_scale, np.quantile(depth[self.mask], 1 - _MIN_INTERIOR))
        return replace(self, mask=depth >= rim)

    def region(self, margin: float) -> np.ndarray:
        """The mask, grown by about `margin` mm so that it holds both sides of the head's edge."""
        return ndimage.maximum_filter(self.mask, 2 * np.rint(margin / self.grid.spacing).astype(int) + 1)

    def sample_points(self, count: int, margin: float, seed: int = 0) -> tuple[np.ndarray, float]:
        """About `count` points in `region(margin)`, and the volume in mm³ that each stands for.

        They lie off the grid, where interpolation damps noise equally for every shift, and they do not
        depend on the order in which the image's axes are stored.
        """
        region = self.region(margin)
        inside = move(self.grid.affine, np.argwhere(region))
        count = min(count, _POINTS_PER_VOXEL * len(inside))
        volume_per_point = float(len(inside) * np.prod(self.grid.spacing) / count)
        step = volume_per_point ** (1 / 3)
        reach = np.ceil(np.abs(inside - self.centre).max(0) / step).astype(int)
        cells = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        jitter = np.random.default_rng(seed).uniform(-0.5, 0.5, cells.shape)
        points = self.centre + step * (cells + jitter)
        return points[self.covers(points, region)], volume_per_point

    def covers(self, points: np.ndarray, region: np.ndarray | None = None) -> np.ndarray:
        """Whether each of `points` (V, 3) lies in the mask, or in another `region` on its grid."""
        indices = np.rint(self.grid.indices(points)).astype(int)
        clipped = np.clip(indices, 0, np.array(self.grid.shape) - 1)
        return (self.mask if region is None else region)[tuple(clipped.T)] & (indices == clipped).all(1)

    def pose(self, shift: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """The matrix (4, 4) that turns about the centre by a rotation vector, then shifts."""
        return self.about_centre(Rotation.from_rotvec(rotation).as_matrix(), shift)

    def about_centre(self, linear: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """The matrix (4, 4) that applies `linear` (3, 3) about the centre, then shifts."""
        matrix = np.eye(4)
        matrix[:3, :3] = linear
        matrix[:3, 3] = self.centre - linear @ self.centre + shift
        return matrix

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The root mean square distance in mm between where two matrices (..., 4, 4) put the head."""
        difference = first - second
        linear = difference[..., :3, :3]
        at_centre = linear @ self.centre + difference[..., :3, 3]
        about_centre = np.einsum("...ij,jk,...ik->...", linear, self.covariance, linear)
        return np.sqrt(about_centre + (at_centre**2).sum(-1))


def rigid_jacobian(offsets: np.ndarray, image_gradient: np.ndarray) -> np.ndarray:
    """An image's derivatives (V, 6) by a shift and a rotation vector, at `offsets` (V, 3) from the centre."""
    x, y, z = offsets.T
    dx, dy, dz = image_gradient.T
    return np.array([dx, dy, dz, y * dz - z * dy, z * dx - x * dz, x * dy - y * dx]).T
