"""Symmetric diffeomorphic registration of two guides, in the manner of Raffelt et al. (2011).

DIPY's SyN engine keeps the two warps, their inverses and the pyramid. It is steered by a metric of ours: the
squared difference of their harmonics, which are reoriented by their warp's Jacobian in every iteration.
"""

from typing import Any

import numpy as np
from dipy.align.imwarp import RegistrationStages, SymmetricDiffeomorphicRegistration
from dipy.align.metrics import SimilarityMetric
from nibabel.affines import apply_affine
from scipy import ndimage

from ..core.grid import Grid
from .guides import Guide
from .halfway import PointMapping, adjugate
from .sampling import MaskedImage

_STAGES: Any = RegistrationStages
_ITERATIONS = (15, 15, 10)
"""At each level, coarsest first."""
_STEP_SIGMA = 2.5
"""The smoothness of each update, in voxels of its level."""
_STIFFNESS = 0.5
"""The share of a warp's roughness that each iteration takes back. It keeps the warp from following noise."""
_LONGEST_STEP = 0.4
"""In voxels. Short steps keep the warps invertible."""
_DAMPING = 0.15
"""The share of the mean squared gradient that is added everywhere, so that flat regions take short steps."""
_RELAXATION = 1.8
"""Smoothing shortens a step, and this makes up for it. Over-relaxation is stable below 2."""
_TOLERANCE = 0.01
"""A level ends when two iterations lower the difference by less than this share."""


def _smooth(field: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(field, sigma, mode="nearest", truncate=2.5, axes=(0, 1, 2))


class _GuideDifference(SimilarityMetric):
    """DIPY works in the voxels of `grid`, which are cubes, and calls the first scan static."""

    levels_above: int

    def __init__(self, guides: tuple[Guide, Guide], rigids: list[np.ndarray], grid: Grid) -> None:
        super().__init__(3)
        self.guides = guides
        self.rigids = rigids
        self.grid = grid
        self.fields: list[np.ndarray] = [np.empty(0), np.empty(0)]
        self.free_axes = {0, 1, 2}
        for guide, rigid in zip(guides, rigids, strict=True):
            if guide.slab_normal is not None:
                normal_on_grid = guide.slab_normal @ (rigid @ grid.affine)[:3, :3]
                self.free_axes.discard(int(np.abs(normal_on_grid).argmax()))

    def use_static_image_dynamics(self, image: np.ndarray, transformation: Any) -> None:
        self.fields[0] = np.asarray(transformation.get_forward_field())

    def use_moving_image_dynamics(self, image: np.ndarray, transformation: Any) -> None:
        self.fields[1] = np.asarray(transformation.get_forward_field())

    def _resample(self, side: int, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One scan's harmonics on the grid of this level, and their weights."""
        shape = voxels.shape[:3]
        to_scan = self.rigids[side] @ self.grid.affine
        moved = voxels + self.fields[side]
        inverse_jacobians = adjugate(*(slope.reshape(-1, 3) for slope in np.gradient(moved, axis=(0, 1, 2))))
        maps = (inverse_jacobians.reshape(-1, 3) @ to_scan[:3, :3].T).reshape(-1, 3, 3)
        points = apply_affine(to_scan, moved.reshape(-1, 3))
        harmonics, weight = self.guides[side].sample(self.levels_above, points, maps)
        return harmonics.reshape(*shape, -1), weight.reshape(shape)

    def initialize_iteration(self) -> None:
        """Find the energy and the next step: Gauss-Newton over a Gaussian window, half for each scan."""
        scale = 2**self.levels_above
        voxels = np.moveaxis(np.indices(self.fields[0].shape[:3]), 0, -1).astype(np.float32) * scale
        first, weight1 = self._resample(0, voxels)
        second, weight2 = self._resample(1, voxels)
        weight = weight1 * weight2
        difference = first - second
        mean = (first + second) / 2
        force = np.zeros_like(voxels)
        squared_gradient = np.zeros_like(weight)
        for axis in sorted(self.free_axes):
            gradient = np.gradient(mean, axis=axis)
            force[..., axis] = weight * np.einsum("...c,...c", difference, gradient)
            squared_gradient += weight * np.einsum("...c,...c", gradient, gradient)
        total = weight.sum() + 1e-6
        self.energy = float((weight * np.einsum("...c,...c", difference, difference)).sum() / total)
        curvature = _smooth(squared_gradient, _STEP_SIGMA) + _DAMPING * squared_gradient.sum() / total + 1e-12
        self.step = _RELAXATION * scale / 2 * _smooth(force, _STEP_SIGMA) / curvature[..., None]
        half_warp = (self.fields[0] - self.fields[1]) / 2
        roughness = half_warp - _smooth(half_warp, 1.0)
        self.step += _STIFFNESS * roughness
        self.length = min(float(np.linalg.norm(self.step, axis=-1).max()) / scale, _LONGEST_STEP)

    def compute_forward(self) -> np.ndarray:
        return self.step

    def compute_backward(self) -> np.ndarray:
        return -self.step

    def get_energy(self) -> float:
        return self.energy

    def free_iteration(self) -> None:
        del self.step


def _control_steps(engine: SymmetricDiffeomorphicRegistration, stage: int) -> None:
    """DIPY would scale every step to one length, which shakes scans that already match, and stop late."""
    if stage == _STAGES.ITER_START:
        engine.step_length = engine.metric.length
        earlier = engine.energy_list
        # DIPY lists the sum of the forward and the backward energy, which are the same here.
        settled = len(earlier) > 1 and engine.metric.energy >= (1 - _TOLERANCE) * earlier[-2] / 2
        engine.opt_tol = np.inf if settled else -np.inf
    elif stage == _STAGES.SCALE_END:
        engine.opt_tol = -np.inf


def register_nonlinearly(
    guides: tuple[Guide, Guide], rigids: list[np.ndarray], grid: Grid
) -> list[PointMapping]:
    """The warps from the halfway space into either scan, given the rigid ones and a grid of cubic voxels."""
    levels = min(len(_ITERATIONS), int(np.log2(min(grid.shape) / 2)))
    engine = SymmetricDiffeomorphicRegistration(
        _GuideDifference(guides, rigids, grid),
        level_iters=list(_ITERATIONS[-levels:]),
        inv_iter=2,
        callback=_control_steps,
    )
    engine.verbosity = 0
    # The engine takes only the geometry from its images, but refuses flat ones.
    ramp = np.indices(grid.shape, np.float32)[0]
    engine.optimize(ramp, ramp, static_grid2world=np.eye(4), moving_grid2world=np.eye(4))
    everywhere = np.ones(grid.shape, bool)
    mappings = []
    for rigid, half in zip(rigids, engine.get_intermediate_maps(), strict=True):
        displacement_mm = half.backward.reshape(-1, 3) @ grid.affine[:3, :3].T
        mappings.append(PointMapping(rigid, MaskedImage(displacement_mm, everywhere, grid.affine)))
    return mappings
