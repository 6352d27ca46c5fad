"""Between images and the rows of voxels that fits work on."""

import numpy as np


def gather(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`image[mask]` of a 4-D image as float32 (V, n), quickly also for the Fortran order of NIfTI files."""
    if not image.flags.f_contiguous:
        return np.ascontiguousarray(image[mask], np.float32)
    index = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    volumes = image.reshape(mask.size, -1, order="F").T
    rows = np.empty((len(index), len(volumes)), np.float32)
    for start in range(0, len(volumes), 16):
        rows[:, start : start + 16] = volumes[start : start + 16].take(index, axis=1).T
    return rows


def scatter(rows: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The image that holds `rows` (V, ...) in the mask and zero outside."""
    image = np.zeros(mask.shape + rows.shape[1:], rows.dtype)
    image[mask] = rows
    return image


def neighbours(mask: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The rows (k, V) of the voxels at `offsets` (k, 3) from each voxel; -1 outside the mask."""
    margin = int(np.abs(offsets).max())
    rows = np.full(np.add(mask.shape, 2 * margin), -1, np.int32)
    places = np.flatnonzero(np.pad(mask, margin))
    rows.flat[places] = np.arange(len(places))
    steps = offsets @ (np.array(rows.strides) // rows.itemsize)
    return np.stack([rows.ravel()[places + step] for step in steps])
