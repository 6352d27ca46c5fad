"""The fibre prior: each direction is smoothed along itself, and each voxel keeps its own amount of fibre.

Its strength is the length of the smoothing in millimetres. docs/fibre-prior.md explains the method.
"""

import numpy as np

from ....core.errors import InputError
from ....core.threads import blocks, thread_map
from ...equations import PENALTY_SETTINGS
from ..prior import Prior, PriorInputs, PriorKind
from .calibration import ENOUGH_GAIN, Halves, noise_level, voxel_width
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


_CHOICE = f"the shortest length that achieves {ENOUGH_GAIN:.0%} of the best fall in the loss"


def _sentence(rho: float, strength: float | None) -> str:
    choice = f"chosen for each scan by how well one half predicted the other, as {_CHOICE}"
    if strength is not None:
        choice = f"fixed at {strength:g} mm"
    return (
        f"In a variant of SR²-CSD that is not part of the published method, the prior (ρ = {rho:g}) was the "
        "Super-CSD estimate with each amplitude smoothed along its own direction, its lobes resized to "
        "each voxel's signal, and its degrees weighted by the agreement of two halves of the raw "
        f"volumes, with the smoothing length {choice}."
    )


FIBRE = PriorKind(
    name="fibre",
    reads=(*PENALTY_SETTINGS, "solver"),  # The halves are fitted by Eq. 5, whatever the tissue model.
    needs_raw=True,
    build=fibre_prior,
    strength_label="Length (mm)",
    strength_choice=_CHOICE,
    sentence=_sentence,
)
