"""The fibre prior: each direction is smoothed along itself, and each voxel keeps its own amount of fibre.

Its strength is the length of the smoothing in millimetres. docs/fibre-prior.md explains the method.
"""

import numpy as np

from ....core.errors import InputError
from ....core.threads import blocks, thread_map
from ..prior import Prior, PriorInputs
from .calibration import Halves, noise_level, voxel_width
from .refit import Refit
from .smoothing import DirectionalSmoother, Tile

_LONGEST_VOXELS = 8


def fibre_prior(inputs: PriorInputs, strength: float | None) -> Prior:
    """The prior at a length of `strength` millimetres, or at the calibrated length for None."""
    longest = _LONGEST_VOXELS * voxel_width(inputs.affine)
    if strength is not None and strength > longest:
        raise InputError(
            f"the fibre prior's strength is a length in mm, and {strength:g} is too long for this image: "
            f"use at most {longest:.3g}, or auto"
        )
    halves, calibration = Halves(inputs), None
    if strength is None:
        calibration = halves.calibrate()
        strength = calibration.chosen
    weights = halves.agreement(strength)
    smoother = DirectionalSmoother(inputs.model.lmax, inputs.mask, inputs.affine, strength)
    refit = Refit(inputs.model, noise_level(inputs), weights)
    prior = np.empty_like(inputs.coefficients)

    def fill(tile: Tile) -> None:
        rows, amplitudes = smoother(inputs.coefficients, tile)
        for block in blocks(len(rows), 512):
            prior[rows[block]] = refit(amplitudes[block], inputs.signal[rows[block]])

    thread_map(fill, smoother.tiles)
    return Prior(
        prior, strength, calibration, {"length_mm": strength, "degree_weights": weights.round(3).tolist()}
    )
