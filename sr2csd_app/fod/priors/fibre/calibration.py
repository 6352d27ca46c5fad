"""What the fibre prior learns from a scan, by comparing two halves of its raw volumes.

Denoising spreads noise between voxels and between volumes, and interpolation between voxels. The noise of
different raw volumes is still independent, so nothing can gain here by reproducing it.
"""

import numpy as np
from scipy.linalg import null_space

from ....core.errors import InputError
from ....core.gradients import Shell, unit
from ....core.harmonics import degrees, sh_basis
from ....core.response import Response
from ....core.sphere import spread_subset
from ....core.threads import blocks, thread_map
from ....core.voxels import scatter
from ...model import Model
from ...responses.profiles import fitted_shells
from ..prior import Calibration, PriorInputs
from .smoothing import DirectionalSmoother, sampled_directions

LENGTHS = (0.0, 0.7, 1.0, 1.4, 2.0)
"""The strengths that calibration tries, in voxel widths."""

ENOUGH_GAIN = 0.9
"""The shortest length that achieves this share of the best fall in the loss is chosen."""
_LEAST_NOISE = 0.01
"""As a share of the mean signal of the WM response. Simulations may have none, but no model is exact."""
_CELL_VOXELS = 10
_SAMPLE_SHARE, _SAMPLE_RANGE = 0.05, (1500, 10000)


def voxel_width(affine: np.ndarray) -> float:
    """The side of a cube with the volume of a voxel."""
    return float(np.cbrt(abs(np.linalg.det(affine[:3, :3]))))


def _undenoised(inputs: PriorInputs) -> np.ndarray:
    return inputs.signal if inputs.raw is None else inputs.raw


def _sharpest_shell(inputs: PriorInputs) -> tuple[Shell, np.ndarray]:
    """The fitted shell that says most about degrees above 2, and its row of the WM response."""
    shells = fitted_shells(inputs.gradients, len(inputs.responses))
    rows = inputs.responses[0].for_shells([shell.b for shell in shells]).coefficients
    usable = [(s, row) for s, row in zip(shells, rows, strict=True) if s.b and len(s.volumes) > 1]
    if not usable:
        raise InputError("the fibre prior needs a shell of more than one volume")
    return max(usable, key=lambda pair: len(pair[0].volumes) * np.sum(pair[1][2:] ** 2))


def noise_level(inputs: PriorInputs) -> float:
    """The median over voxels of how far the raw signal of a shell strays from a smooth function."""
    raw, (shell, response) = _undenoised(inputs), _sharpest_shell(inputs)
    lmax = 4 if len(shell.volumes) >= 20 else 2 if len(shell.volumes) >= 9 else 0
    rough = null_space(sh_basis(inputs.gradients.directions[shell.volumes], lmax).T)

    def stray(block: slice) -> np.ndarray:
        return np.sqrt(np.mean((raw[block][:, shell.volumes] @ rough) ** 2, axis=1))

    strays = np.concatenate(thread_map(stray, blocks(len(raw), 4096)))
    typical = np.median(strays[strays > 0]) if strays.any() else 0.0
    return float(max(typical, _LEAST_NOISE * response[0] / np.sqrt(4 * np.pi)))


def _sample(inputs: PriorInputs) -> tuple[np.ndarray, np.ndarray]:
    """Which rows lie in the cubes that hold most fibre, and which of those lie away from the cubes' faces.

    The cubes are laid out in scanner space, so the order in which the image is stored does not matter.
    """
    points = np.argwhere(inputs.mask) @ inputs.affine[:3, :3].T
    # The odd offset keeps voxels off the faces, where rounding would decide.
    points = (points - points.mean(0)) / (_CELL_VOXELS * voxel_width(inputs.affine)) + 0.51234
    corners = np.floor(points - np.floor(points.min(0))).astype(int)
    cells = np.ravel_multi_index(tuple(corners.T), corners.max(0) + 1)
    ranked = np.argsort(-np.bincount(cells, np.linalg.norm(inputs.coefficients[:, 1:6], axis=1)))
    enough = np.clip(_SAMPLE_SHARE * len(cells), *_SAMPLE_RANGE)
    sampled = np.isin(cells, ranked[: np.searchsorted(np.cumsum(np.bincount(cells)[ranked]), enough) + 1])
    inner = (np.abs(points[sampled] % 1 - 0.5) < 0.5 - 1 / _CELL_VOXELS).all(1)
    return sampled, inner if inner.any() else ~inner


class Halves:
    """Super-CSD of two evenly spread halves of a shell's raw volumes, in a sample of the voxels.

    It is single-tissue for any scan: Eq. 7 has no ridge, and on half the directions it is mostly artefact.
    """

    def __init__(self, inputs: PriorInputs) -> None:
        sampled, self._inner = _sample(inputs)
        self._mask, self._affine, self._lmax = scatter(sampled, inputs.mask), inputs.affine, inputs.model.lmax
        self._to_coefficients = np.linalg.pinv(sh_basis(sampled_directions(self._lmax), self._lmax))[1:].T
        raw, gradients, (shell, response) = (
            _undenoised(inputs)[sampled],
            inputs.gradients,
            _sharpest_shell(inputs),
        )
        first = shell.volumes[spread_subset(gradients.directions[shell.volumes], len(shell.volumes) // 2)]
        self._fits = [
            Model(gradients.select(half), [Response(response)], self._lmax)
            .fit(raw[:, half], inputs.settings)
            .x
            for half in (first, np.setdiff1d(shell.volumes, first))
        ]

    def _smoothed(self, length: float) -> np.ndarray:
        """Both halves' smoothed coefficients (2, v, p − 1) above degree 0, in the inner voxels."""
        smoother = DirectionalSmoother(self._lmax, self._mask, self._affine, length)
        smoothed = np.empty((2, len(self._inner), self._to_coefficients.shape[1]))
        for half, fit in enumerate(self._fits):
            for tile in smoother.tiles:
                rows, amplitudes = smoother(fit, tile)
                smoothed[half, rows] = amplitudes @ self._to_coefficients
        return smoothed[:, self._inner]

    def calibrate(self) -> Calibration:
        """The length at which the smoothed FODs of one half predict the unsmoothed FODs of the other.

        The loss is one minus their angular correlation, weighted by amplitude. Size is refitted later.
        """
        targets = np.array([fit[self._inner, 1:] for fit in reversed(self._fits)], float)
        weight = np.linalg.norm(targets, axis=-1).sum() or 1.0
        lengths = [float(f"{length * voxel_width(self._affine):.3g}") for length in LENGTHS]
        losses = thread_map(
            lambda mm: float(1 - np.sum(unit(self._smoothed(mm)) * targets) / weight), lengths
        )
        # Half the raw volumes are noisier than the scan that is fitted, and so ask for a little too much.
        enough = losses[0] - ENOUGH_GAIN * (losses[0] - min(losses))
        return Calibration(lengths, losses, lengths[int(np.argmax(np.less_equal(losses, enough)))])

    def agreement(self, length: float) -> np.ndarray:
        """For each even degree, the correlation of the smoothed halves in fibre; 1 for degrees 0 and 2."""
        first, second = self._smoothed(length)
        fibre = np.maximum(np.sum(first[:, :5] * second[:, :5], axis=1), 0)
        shared, total = (
            np.bincount(degrees(self._lmax)[1:] // 2, fibre @ products)
            for products in (first * second, (first**2 + second**2) / 2)
        )
        correlations = np.divide(shared, total, out=np.ones_like(total), where=total > 0)
        return np.append([1.0, 1.0], correlations[2:].clip(0, 1))
