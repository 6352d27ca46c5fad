"""From FODs to a connectivity matrix with DIPY's deterministic tracker, at the paper's settings."""

from collections.abc import Iterable, Iterator

import numpy as np
from nibabel.affines import apply_affine

from ..core.gradients import image_axes
from ..core.harmonics import lmax_of, sh_basis

# The paper's settings.
STEP_MM = 0.2
MAX_DEGREES = 20
SEEDS_PER_EDGE = 2


def seed_points(mask: np.ndarray, affine: np.ndarray, limit: int | None = None) -> np.ndarray:
    """Eight seeds (n, 3) in each voxel of `mask`, in scanner space, or a fixed sample of `limit` of them."""
    from dipy.tracking.utils import seeds_from_mask

    seeds = seeds_from_mask(mask, affine, density=SEEDS_PER_EDGE)
    return np.random.default_rng(0).permutation(seeds)[:limit]


def track(
    fod: np.ndarray, affine: np.ndarray, mask: np.ndarray, seeds: np.ndarray, threads: int = 1
) -> Iterator[np.ndarray]:
    """Streamlines in scanner space through `fod` (x, y, z, p), which stop where they leave `mask`."""
    from dipy.data import default_sphere
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import deterministic_tracking

    # DIPY steps along the image's axes, so look its directions up where they point in the scanner.
    basis = sh_basis(default_sphere.vertices @ image_axes(affine).T, lmax_of(fod.shape[-1]))
    amplitudes = np.zeros((*mask.shape, len(basis)))
    filled = fod.any(-1)
    amplitudes[filled] = np.maximum(fod[filled] @ basis.T, 0)
    return deterministic_tracking(
        seeds,
        BinaryStoppingCriterion(mask.astype(np.uint8)),
        affine,
        sf=amplitudes,
        sphere=default_sphere,
        step_size=STEP_MM,
        max_angle=MAX_DEGREES,
        nbr_threads=threads,
        random_seed=1,
    )


def count_connections(
    streamlines: Iterable[np.ndarray], regions: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """The symmetric matrix of how many streamlines end in each pair of `regions`, which count from 1."""
    ends = np.array([line[[0, -1]] for line in streamlines]).reshape(-1, 2, 3)
    voxels = np.rint(apply_affine(np.linalg.inv(affine), ends)).astype(int)
    voxels = voxels.clip(0, np.array(regions.shape) - 1)
    labels = regions[voxels[..., 0], voxels[..., 1], voxels[..., 2]]
    counts = np.zeros((regions.max() + 1, regions.max() + 1))
    np.add.at(counts, (labels[:, 0], labels[:, 1]), 1)
    return (counts + counts.T)[1:, 1:]


def correlation(found: np.ndarray, truth: np.ndarray) -> float:
    """Pearson's r over all pairs of different regions; 0 if no streamline joins any."""
    pairs = np.tril_indices(len(truth), -1)
    return float(np.corrcoef(found[pairs], truth[pairs])[0, 1]) if np.ptp(found[pairs]) else 0.0
