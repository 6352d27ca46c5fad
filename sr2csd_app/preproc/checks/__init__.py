"""How each correction is judged: by a measure that it does not optimise, taken before and after it.

A correction is applied only if its measure improves. `alignment` and `signal` compute the measures.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    """A number that a good correction improves. A change by less than the share `tolerance` is no news."""

    title: str
    correction: str
    description: str
    higher_is_better: bool
    tolerance: float


MEASURES = {
    "heldout_error": Measure(
        "Held-out error",
        "Denoising",
        "RMS error, over the mean signal, with which the other volumes predict some raw ones that were held "
        "out of denoising",
        higher_is_better=False,
        tolerance=0.02,
    ),
    "diffusivity_dips": Measure(
        "Dips in diffusivity",
        "Gibbs removal",
        "How far the lowest apparent diffusivities lie below the median, as a share of it",
        higher_is_better=False,
        tolerance=0.05,
    ),
    "neighbour_correlation": Measure(
        "Neighbour correlation",
        "Alignment within a shell",
        "Mean correlation of each volume's detail with that of the volume nearest in direction",
        higher_is_better=True,
        tolerance=0.02,
    ),
    "shell_information": Measure(
        "Mutual information",
        "Alignment between shells",
        "Mutual information, in bits, of the detail of a shell's mean and that of the shell below or the b0",
        higher_is_better=True,
        tolerance=0.1,
    ),
    "slice_steps": Measure(
        "Steps between slices",
        "Slice replacement",
        "Mean difference between adjacent slices, over the mean signal, in volumes with dropouts",
        higher_is_better=False,
        tolerance=0.0,
    ),
    "opposed_information": Measure(
        "Mutual information",
        "Distortion correction",
        "Mutual information, in bits, of the detail of the two phase encodings, with weighted volumes in "
        "place of the b0s that gave the field",
        higher_is_better=True,
        tolerance=0.05,
    ),
    "part_information": Measure(
        "Mutual information",
        "Alignment of parts",
        "Mutual information, in bits, of the detail of a part's highest shell and that of the first part's",
        higher_is_better=True,
        tolerance=0.05,
    ),
    "wm_variation": Measure(
        "Variation in white matter",
        "Bias correction",
        "Robust standard deviation of the logarithm of the b0 in the most anisotropic voxels",
        higher_is_better=False,
        tolerance=0.05,
    ),
}
"""By the name under which records and the group's table hold them."""


@dataclass(frozen=True)
class Check:
    """One of the `MEASURES` without and with a correction of `subject`, such as a shell or a part."""

    measure: str
    before: float
    after: float
    subject: str = ""

    @property
    def gain(self) -> float:
        """The improvement, as a share of the larger of the two values."""
        change = (self.after - self.before) / max(abs(self.before), abs(self.after), 1e-30)
        return change if MEASURES[self.measure].higher_is_better else -change

    @property
    def helps(self) -> bool:
        """Whether the correction is applied."""
        return self.gain > 0

    @property
    def kept(self) -> float:
        """The measure of the scan as it is handed on."""
        return self.after if self.helps else self.before

    @property
    def warning(self) -> str | None:
        """What to tell the user, if the correction would have made the scan clearly worse."""
        measure = MEASURES[self.measure]
        if self.gain >= -measure.tolerance:
            return None
        where = f" ({self.subject})" if self.subject else ""
        return (
            f"{measure.correction}{where} was not applied, since it made the scan worse: "
            f"{measure.title.lower()} went from {self.before:.3g} to {self.after:.3g}."
        )


def passes(check: Check | None) -> bool:
    """Whether a correction is applied. Where a scan allows no check, the correction's own evidence stands."""
    return check is None or check.helps
