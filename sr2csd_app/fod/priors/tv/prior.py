"""The paper's prior: each coefficient map denoised by TV at K times its noise, with K by J-invariance."""

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from scipy.interpolate import CubicSpline

from ....core.threads import blocks, thread_map
from ....core.voxels import neighbours, scatter
from ..prior import Calibration, Prior, PriorInputs, PriorKind, clip_negative
from .denoiser import Denoiser, Lattice

STRENGTHS = (0.0, 0.15, 0.3, 0.5, 0.75, 1.1, 1.6, 2.3, 3.4, 5.0)
"""Where the loss is evaluated. It is smooth in K, so a spline through these finds its minimum."""

_STRIDE = 4
_ENOUGH_HELD_OUT = 200
_CALIBRATION_TOLERANCE = 2e-3
_FACES = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def noise_level(values: np.ndarray) -> float:
    """The wavelet estimate of the noise of a map, from its `values` in the mask."""
    from skimage.restoration import estimate_sigma

    if len(values) <= 4 or np.ptp(values) == 0:
        return 0.0
    return float(estimate_sigma(values))


def _held_out(mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of rows to hold out, and the rows (6, n) of their neighbours, with -1 for none.

    The first set is scikit-image's: every fourth voxel along each axis. Small masks get further sets.
    """
    around = neighbours(mask, _FACES)
    # Where one of two opposite neighbours is missing, the other counts twice, like a mirrored border.
    around = np.where(around >= 0, around, np.roll(around, 3, axis=0))
    phases = np.argwhere(mask) % _STRIDE @ [_STRIDE**2, _STRIDE, 1]
    phases[(around < 0).all(0)] = -1
    sets: list[tuple[np.ndarray, np.ndarray]] = []
    for phase in (_STRIDE**3 // 2 + 21 * np.arange(_STRIDE**3)) % _STRIDE**3:
        rows = np.flatnonzero(phases == phase)
        if len(rows):
            sets.append((rows, around[:, rows]))
        if sum(len(rows) for rows, _ in sets) >= _ENOUGH_HELD_OUT:
            break
    return sets


def calibrate(maps: np.ndarray, sigmas: np.ndarray, mask: np.ndarray) -> Calibration:
    """The K in [0, 5] at which TV best restores held-out values of `maps` (p, V).

    As in the paper, this is scikit-image's `calibrate_denoiser` on the four-dimensional stack of maps. So
    every fourth map takes part, and a held-out value is replaced by the mean of its six neighbours in space
    and its two in the stack. Neighbours in space alone would be a guess that TV cannot improve once MPPCA
    has correlated the noise, and real scans would get K = 0.
    """
    lattice, sets = Lattice(mask), _held_out(mask)
    tested = range(0, len(maps), _STRIDE)

    def errors(index: int) -> np.ndarray:
        values, total = maps[index], np.zeros(len(STRENGTHS))
        beside = np.pad(np.arange(len(maps)), 1, mode="reflect")[[index, index + 2], None]
        for rows, around in sets:
            present, blinded = around >= 0, values.copy()
            sums = (values[around] * present).sum(0) + maps[beside, rows].sum(0)
            blinded[rows] = sums / (present.sum(0) + 2)
            denoise = Denoiser(lattice, blinded)
            for k, strength in enumerate(STRENGTHS):
                predicted = denoise(strength * sigmas[index], _CALIBRATION_TOLERANCE)[rows]
                total[k] += np.square(predicted - values[rows], dtype=float).sum()
        return total

    held_out = len(tested) * sum(len(rows) for rows, _ in sets)
    losses = np.sum(thread_map(errors, tested), axis=0) / max(held_out, 1)
    best = int(losses.argmin())
    nearby = (
        np.arange(round(100 * STRENGTHS[max(best - 1, 0)]), round(100 * STRENGTHS[: best + 2][-1]) + 1) / 100
    )
    chosen = nearby[CubicSpline(STRENGTHS, losses)(nearby).argmin()]
    return Calibration(list(STRENGTHS), losses.tolist(), float(chosen))


def tv_prior(inputs: PriorInputs, strength: float | None) -> Prior:
    """The prior at K = `strength`, or at the calibrated K for None."""
    # Forward differences have a direction. Working in RAS order makes the order of storage irrelevant.
    rows = scatter(np.arange(1, len(inputs.coefficients) + 1, dtype=np.int32), inputs.mask)
    rows = apply_orientation(rows, io_orientation(inputs.affine))
    mask = rows > 0
    order = rows[mask] - 1
    maps = np.empty(inputs.coefficients.shape[::-1], np.float32)
    pieces = blocks(len(order), 1024)
    thread_map(lambda block: np.copyto(maps[:, block], inputs.coefficients[order[block]].T), pieces)
    sigmas = np.array(thread_map(noise_level, maps))
    calibration = None
    if strength is None:
        calibration = calibrate(maps, sigmas, mask)
        strength = calibration.chosen
    lattice, weights = Lattice(mask), strength * sigmas

    def denoise(index: int) -> None:
        maps[index] = Denoiser(lattice, maps[index])(weights[index])

    thread_map(denoise, range(len(maps)))
    prior = np.empty_like(inputs.coefficients)

    def put_back(block: slice) -> None:
        prior[order[block]] = maps[:, block].T

    thread_map(put_back, pieces)
    clip_negative(prior, inputs.model.lmax)
    return Prior(prior, strength, calibration, {"K": strength})


def _sentence(rho: float, strength: float | None) -> str:
    choice = "chosen for each scan by J-invariance (Batson and Royer, 2019)"
    if strength is not None:
        choice = f"fixed at {strength:g}"
    return (
        f"The prior of SR²-CSD (ρ = {rho:g}) was the Super-CSD estimate after total-variation denoising "
        f"(Rudin et al., 1992), with the strength K {choice}."
    )


TOTAL_VARIATION = PriorKind(
    name="tv",
    build=tv_prior,
    strength_label="K",
    strength_choice="the strength of least loss",
    sentence=_sentence,
    references={
        "Batson and Royer, 2019": "Batson J, Royer L (2019). Noise2Self: blind denoising by "
        "self-supervision. International Conference on Machine Learning, 524–533.",
        "Rudin et al., 1992": "Rudin LI, Osher S, Fatemi E (1992). Nonlinear total variation based noise "
        "removal algorithms. Physica D 60:259–268.",
    },
)
