"""A quick description of each voxel's signal, for steps that run before any model is fitted."""

import numpy as np

from ..core.gradients import Gradients, Shell
from .mask import mean_volume

_PAIRS = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def tensor_design(directions: np.ndarray) -> np.ndarray:
    """The matrix (n, 6) from a symmetric tensor's xx, yy, zz, xy, xz and yz to gᵀ tensor g."""
    x, y, z = directions.T
    return np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])


def holds_tensor(gradients: Gradients, shell: Shell) -> bool:
    """Whether a shell's directions determine a tensor without magnifying the noise more than twentyfold."""
    return bool(np.linalg.matrix_rank(tensor_design(gradients.directions[shell.volumes]), rtol=0.05) == 6)


def relative_anisotropy(dwi: np.ndarray, gradients: Gradients, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
    """The traceless tensors (V, 3, 3) of all shells that hold one, summed, over each voxel's signal."""
    total = np.zeros((len(voxels[0]), 3, 3), np.float32)
    scale = np.zeros(len(total), np.float32)
    if gradients.b0s.any():
        scale = mean_volume(dwi, gradients.b0_shell.volumes)[voxels]
    for shell in gradients.shells:
        if holds_tensor(gradients, shell):
            mean, tensors = shell_moments(dwi, gradients, shell.volumes, voxels)
            total += len(shell.volumes) * tensors
            scale = np.maximum(scale, mean)
    # Dark voxels hold mostly noise, which the division must not raise above the tissue's anisotropy.
    return total / np.maximum(scale, max(0.5 * float(np.median(scale)), 1e-30))[:, None, None]


def shell_moments(
    dwi: np.ndarray, gradients: Gradients, volumes: np.ndarray, voxels: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (V,) of one shell's `volumes` at `voxels`, and a traceless tensor (V, 3, 3) of how it varies.

    The signal along g is about mean - gᵀ tensor g, so the tensor is largest along the fibres.
    """
    design = tensor_design(gradients.directions[volumes])
    signal = np.stack([dwi[..., volume][voxels] for volume in volumes])
    plain = signal.mean(0)
    entries = np.linalg.pinv(design, 1e-3).astype(np.float32) @ (signal - plain)
    offset = entries[:3].mean(0)
    entries[:3] -= offset
    return plain + offset, -entries.T[:, _PAIRS]
