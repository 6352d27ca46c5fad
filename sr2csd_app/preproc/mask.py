"""A mask of the brain, or of a phantom, from the diffusion images alone.

The geometric mean of the b0 and weighted images is nearly flat over white matter, grey matter and CSF. It is
thresholded against the level of the tissue nearby, so that the dim centre of a many-channel coil stays in.
"""

import numpy as np
from scipy import ndimage

from ..core.errors import InputError
from ..core.gradients import Gradients

THIN = 6
"""Along an axis with fewer voxels than this, slices are treated one by one: they may not be adjacent."""

_CORE, _EDGE = 0.45, 0.27  # Thresholds, as fractions of the way from the background to the nearby tissue.
_LEVEL_MM = 12.0
_BRIDGE_MM = 4.6
_SMALL = 0.03  # Parts and holes under this share of the largest part are specks.
_HUMAN_VIEW_MM = 220.0
_COARSEST_HUMAN_VOXEL_MM = 3.5
_ANIMAL_VIEW_MM = 120.0  # No human head fits in less.
_ANIMAL_VOXEL_MM = 1.25  # With coarser voxels, so small an image is a crop of a human scan.


def mean_volume(dwi: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The mean (x, y, z) of some volumes, without a copy of them."""
    total = np.zeros_like(dwi[..., 0], np.float32)
    for volume in volumes:
        total += dwi[..., volume]
    return total / np.float32(len(volumes))


def voxel_sizes(affine: np.ndarray) -> np.ndarray:
    """The voxel's edges in mm."""
    return np.linalg.norm(np.asarray(affine, float)[:3, :3], axis=0)


def head_scale(shape: tuple[int, ...], affine: np.ndarray) -> float:
    """The factor on lengths that were chosen for a human head: 1, or less for a small animal."""
    sizes = voxel_sizes(affine)
    field_of_view = float((sizes * shape[:3]).max())
    if field_of_view >= _ANIMAL_VIEW_MM or sizes.min() >= _ANIMAL_VOXEL_MM:
        return 1.0
    return max(field_of_view / _HUMAN_VIEW_MM, float(sizes.min()) / _COARSEST_HUMAN_VOXEL_MM)


def brain_mask(dwi: np.ndarray, gradients: Gradients, affine: np.ndarray) -> np.ndarray:
    """The voxels (x, y, z) of `dwi` that hold tissue, with the partly filled ones around them."""
    groups = [np.flatnonzero(gradients.b0s), *(shell.volumes for shell in gradients.shells[:1])]
    means = [_positive(mean_volume(dwi, volumes)) for volumes in groups if len(volumes)]
    b0, image = means[0], np.sqrt(means[0]) * np.sqrt(means[-1])
    if not image.any():
        raise InputError("the image holds no signal, so no brain mask can be made")
    sizes = voxel_sizes(affine) / head_scale(image.shape, affine)
    cross = neighbours(image.shape)
    core, relative = _tissue(image, sizes, cross)
    fluid = b0 > np.median(b0[core])
    mask = ndimage.binary_dilation(core, cross, mask=relative > _EDGE)
    mask = _fill_holes(ndimage.binary_dilation(mask, cross), fluid, cross)
    return np.ascontiguousarray(_large_parts(mask & ((b0 > 0) | (means[-1] > 0)), cross, _SMALL / 10))


def _positive(image: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(image) & (image > 0), image, np.float32(0))


def neighbours(shape: tuple[int, ...]) -> np.ndarray:
    """The six neighbours, less those along thin axes."""
    cross = ndimage.generate_binary_structure(3, 1)
    for axis in np.flatnonzero(np.array(shape) < THIN):
        np.moveaxis(cross, axis, 0)[[0, 2]] = False
    return cross


def _split(values: np.ndarray) -> tuple[float, float]:
    """A threshold between background and tissue (by two-means), and the level of the background.

    Both are near zero if the darker class is tissue too, as in a crop or a skull-stripped image.
    """
    values = np.sqrt(np.minimum(values, np.percentile(values, 99.5)))
    threshold = values.mean()
    for _ in range(10):
        dark = values < threshold
        if dark.all() or not dark.any():
            return 0.0, 0.0
        threshold = (values[dark].mean() + values[~dark].mean()) / 2
    background, tissue = np.median(values[dark]) ** 2, np.median(values[~dark]) ** 2
    if background > 0.42 * tissue:
        return float(0.25 * tissue), 0.0
    return float(threshold**2), float(background)


def _tissue(image: np.ndarray, sizes: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxels that are surely tissue, and the image scaled to 0 in the background and 1 in tissue."""
    threshold, background = _split(image[image > 0])
    core = _main_parts(image > threshold, sizes, cross)
    for _ in range(3):
        level = _local_level(image, core, sizes)
        relative = (image - background) / np.maximum(level - background, 1e-3 * level)
        if (relative > _CORE).any():
            core = _main_parts(relative > _CORE, sizes, cross)
    return core, relative


def _local_level(image: np.ndarray, core: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The geometric mean of `image` over the nearby part of `core`; far from it, the overall one."""
    weights = core.astype(np.float32)
    logs = np.log(image, out=np.zeros_like(image), where=core)
    overall = logs[core].mean()
    total, weight = (blur(values, _LEVEL_MM / sizes) for values in (logs, weights))
    return np.exp((total + 0.02 * overall) / (weight + 0.02))


def blur(image: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A Gaussian mean over the voxels inside the image. Matrix products make a wide one cheap."""
    for size, sigma in zip(image.shape, sigmas, strict=True):
        weights = np.exp(-0.5 * (np.subtract.outer(np.arange(size), np.arange(size)) / sigma) ** 2)
        weights[weights < 1e-6] = 0
        image = np.tensordot(image, (weights / weights.sum(0)).astype(np.float32), (0, 0))
    return image


def _main_parts(mask: np.ndarray, sizes: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """`mask` without specks, and without what hangs on thin bridges: scalp, eyes and nerves."""
    for steps in range(max(1, round(_BRIDGE_MM / float(np.median(sizes)))), -1, -1):
        inner = ndimage.binary_erosion(mask, cross, steps, border_value=1) if steps else mask
        if inner.sum() > 0.3 * mask.sum():  # Else the object itself is thin, as a fibre phantom is.
            break
    return ndimage.binary_dilation(_large_parts(inner, cross, _SMALL), cross, steps + 1, mask=mask)


def _large_parts(mask: np.ndarray, cross: np.ndarray, share: float) -> np.ndarray:
    labels, _ = ndimage.label(mask, cross)
    counts = np.bincount(labels.ravel())
    counts[0] = 0
    return (counts > share * counts.max())[labels]


def _fill_holes(mask: np.ndarray, fluid: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """`mask` with the fluid that it borders closely, and with its small or fluid-filled holes."""
    near = ndimage.binary_dilation(mask, cross, 3)
    mask = mask | (fluid & ndimage.binary_erosion(near, cross, 3, border_value=1))
    labels, count = ndimage.label(~mask, cross)
    counts = np.bincount(labels.ravel(), minlength=count + 1)
    wet = np.bincount(labels[fluid], minlength=count + 1) > 0.5 * counts
    filled = (counts < _SMALL * mask.sum()) | wet
    for axis in np.flatnonzero(np.array(mask.shape) >= THIN):
        filled[labels.take([0, -1], axis)] = False
    return mask | filled[labels]
