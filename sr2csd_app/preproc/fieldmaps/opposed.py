"""The step `sdc`: estimate the susceptibility field, decide whether to trust it, and note the evidence."""

from collections.abc import Sequence

import numpy as np

from ..acquisition import Acquisition, opposed_pair
from ..joining import as_part
from ..motion.series import estimate_motion
from ..parts import Distortion, Part
from ..pictures import Plane
from ..resample import Placement
from ..result import Preprocessed, StepRecord

_NO_DISTORTION = 0.1
"""The field's standard deviation in voxels. Real heads have several times as much."""
_POOR_REDUCTION = 0.3
"""A field that explains less of the difference between the two b0s has missed its cause."""
_DOUBTFUL_REDUCTION = 0.8
"""On three scanners a field explains 88% or more along the right axis, and up to 66% along the other."""


def place_with_field(
    parts: Sequence[Part], fieldmaps: Sequence[Acquisition], scan: Preprocessed, record: StepRecord
) -> list[Placement] | None:
    """The placement of each part with the field, or None if the field does not help."""
    pair = opposed_pair([part.series.protocol for part in parts], [one.protocol for one in fieldmaps])
    assert pair is not None
    first, second = (parts[i] if i < len(parts) else _fieldmap(fieldmaps[i - len(parts)]) for i in pair)
    distortion = Distortion.estimate(first, second)
    displacement = distortion.field.values.resample(first.grid)
    if doubt := _doubt(distortion, displacement, parts, scan):
        record.back_off(doubt)
        scan.warnings.append(
            f"Distortion is uncorrected, since {doubt}. Check their PhaseEncodingDirection, and that they "
            "share a contrast."
        )
        return None
    placements = distortion.place(parts)
    _describe(distortion, displacement, scan, record)
    if distortion.mm_per_hz and placements[0].field is not None:
        scan.maps["fieldmap"] = placements[0].field / np.float32(distortion.mm_per_hz)
    if any(part.series.protocol.readout_time is None for part in (*parts, first, second)):
        scan.warnings.append(
            "TotalReadoutTime is missing, so both phase encodings were taken to distort equally."
        )
    return placements


def _doubt(
    distortion: Distortion, displacement: np.ndarray, parts: Sequence[Part], scan: Preprocessed
) -> str | None:
    """Why the field is not to be applied, if there is a reason."""
    first, second = distortion.first, distortion.second
    both = f"{first.series.name} and {second.series.name}"
    if displacement[first.head.mask].std() < _NO_DISTORTION * first.grid.spacing.min():
        return f"{both} show nearly the same distortion"
    if distortion.reduction < _POOR_REDUCTION:
        return f"a field explains only {max(distortion.reduction, 0):.0%} of the difference between {both}"
    if distortion.reduction < _DOUBTFUL_REDUCTION:
        across = Distortion.estimate(first, second, across=True)
        if 1 - across.reduction < (1 - distortion.reduction) / 2:
            return f"{both} are distorted across their stated phase encoding, not along it"
    weighted = max(parts, key=lambda part: part.shells[-1].b)
    if not scan.judge(distortion.check(weighted), warn=False):
        return f"the field from {both} does not bring the weighted images closer to the opposite encoding"
    return None


def _describe(
    distortion: Distortion, displacement: np.ndarray, scan: Preprocessed, record: StepRecord
) -> None:
    first, sources = distortion.first, (distortion.first.series, distortion.second.series)
    record.parameters = {"readout_times": [series.protocol.readout_time for series in sources]}
    record.evidence = {
        "sources": [series.name for series in sources],
        "difference_reduction": distortion.reduction,
        "max_displacement_mm": float(np.abs(displacement[first.head.mask]).max()),
    }
    plane = Plane.through(np.abs(displacement) * first.head.mask, first.grid, sources[0].protocol.slice_axis)
    keys = ("before_a", "before_b", "after_a", "after_b", "field")
    for key, image in zip(keys, (*distortion.comparison, displacement), strict=True):
        scan.pictures[f"sdc_{key}"] = plane.picture(image)


def _fieldmap(series: Acquisition) -> Part:
    b0s = series.gradients.b0s
    part = as_part(
        Acquisition(
            series.dwi[..., b0s], series.affine, series.gradients.select(b0s), series.metadata, series.name
        )
    )
    if b0s.sum() > 1:
        part.motion = estimate_motion(part.series, part.head)
    return part
