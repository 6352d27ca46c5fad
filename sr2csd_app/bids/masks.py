"""Masks that come with the input or from `--mask`."""

from pathlib import Path

import numpy as np
from nibabel import orientations

from ..core.errors import InputError
from .images import Header, read_header, read_volumes

_TOLERANCE = 0.1
"""How far, in voxels, a corner of the mask may lie from that of the scan."""


def _axis_change(mask: Header, scan: Header) -> np.ndarray:
    """The nibabel orientation that turns the mask's array into the scan's. Another grid is refused."""
    if mask.shape[3] != 1:
        raise InputError(f"{mask.path}: a mask must have one volume, not {mask.shape[3]}")
    change = orientations.io_orientation(np.linalg.inv(scan.affine) @ mask.affine)
    shape = tuple(np.array(mask.shape[:3])[np.argsort(change[:, 0])].tolist())
    if shape != scan.shape[:3]:
        raise InputError(
            f"{mask.path}: the mask's grid is {shape}, but that of {scan.path.name} is {scan.shape[:3]}"
        )
    affine = mask.affine @ orientations.inv_ornt_aff(change, mask.shape[:3])
    corners = np.vstack([np.indices((2, 2, 2)).reshape(3, -1) * np.array(shape)[:, None], np.ones(8)])
    distance = np.abs(np.linalg.solve(scan.affine, affine) @ corners - corners).max()
    if distance > _TOLERANCE:
        raise InputError(
            f"{mask.path}: the mask lies up to {distance:.1f} voxels away from the grid of {scan.path.name}; "
            "resample it to that grid"
        )
    return change


def read_mask(path: Path, scan: Header) -> np.ndarray:
    """The positive voxels of a mask on the grid of `scan`, in whatever order its axes are stored."""
    header = read_header(path)
    change = _axis_change(header, scan)
    mask = orientations.apply_orientation(read_volumes(header)[..., 0] > 0, change)
    if not mask.any():
        raise InputError(f"{path}: the mask is empty")
    return np.ascontiguousarray(mask)
