"""The step `motion`: head motion, eddy currents, and slices that dropped out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pydantic import Field

from ...core.section import Section
from ..acquisition import Protocol
from ..checks.alignment import NEIGHBOUR_CORRELATION, PART_INFORMATION, SHELL_INFORMATION
from ..checks.signal import SLICE_STEPS
from ..joining import head_poses
from ..mask import head_scale
from ..motion.dropout import Dropouts, by_slice, motion_and_dropouts
from ..motion.series import framewise_displacement, pose_parameters
from ..objections import against_registration
from ..pictures import Figure, Pictures, before_and_after
from ..result import Column, StepRecord
from ..workspace import Workspace
from .step import Phase, Step

_MUCH_MOTION_MM = 2.0
"""Mean framewise displacement. At about a voxel between volumes, the head also moves within them."""
_MANY_DROPOUTS = 0.05
"""The share of the slices judged. Beyond it, predictions begin to rest on other predictions."""

_FRAMEWISE = Column(
    "framewise_displacement",
    "Sum of the absolute changes of the six motion parameters since the previous volume, with rotations "
    "as arcs of radius 50 mm (Power et al. 2012), or less in a small animal; 0 for the first volume",
    "mm",
)
_POSE = (
    *(Column(f"trans_{a}", f"Shift of the brain's centre along the scanner's {a} axis", "mm") for a in "xyz"),
    *(
        Column(f"rot_{a}", f"Component along the scanner's {a} axis of the rotation vector", "rad")
        for a in "xyz"
    ),
)
_EDDY = Column("eddy_displacement", "Root mean square displacement by eddy currents in the brain", "mm")
_DROPPED = Column("dropped_slices", "Number of slices that were much darker than predicted")


class MotionOptions(Section):
    """The settings of the step."""

    replace_slices: bool = True
    """Whether motion replaces the dropped-out slices that it finds."""
    dropout_threshold: float = Field(default=4.0, ge=2)
    """Standard deviations by which a slice must be darker than its prediction to count as dropped out."""


def _sidecar_keys(series: Protocol) -> list[str]:
    return [*series.phase_encoding_keys, *series.slice_axis_keys, "SliceThickness", "SpacingBetweenSlices"]


def _run(work: Workspace, record: StepRecord, options: MotionOptions) -> None:
    work.scan.pictures["motion_before"] = work.plane.misfit(work.scan.dwi, work.scan.gradients)
    found = []
    for part in work.parts:
        part.motion, dropouts = motion_and_dropouts(
            part.series, part.head, options.dropout_threshold, options.replace_slices
        )
        found.append(dropouts)
        for check in (*part.motion.checks, *dropouts.checks):
            work.judge(check, part)
        if part in work.removed_noise and options.replace_slices:  # A predicted slice has no noise.
            by_slice(work.removed_noise[part].values, part.series.protocol.slice_axis)[dropouts.dropped] = 0
    protocol = work.parts[0].series.protocol
    record.parameters = {
        "replace_slices": options.replace_slices,
        "dropout_threshold": options.dropout_threshold,
        "eddy_axis": work.parts[0].motion.eddy_axis,
        "eddy_axis_from": "images" if protocol.phase_axis is None else "metadata",
        "slice_axis": protocol.slice_axis,
    }
    work.follows_head = True
    work.after_joining.append(partial(_describe, work, record, found))


def _describe(work: Workspace, record: StepRecord, found: Sequence[Dropouts]) -> None:
    """Note the confounds, the evidence and the warnings, which include the movement between parts."""
    scan = work.scan
    first = work.parts[0]
    parameters = pose_parameters(head_poses(work.parts, work.placements), first.head.centre)
    scale = head_scale(first.grid.shape, first.grid.affine)
    displacement = framewise_displacement(parameters, scale)
    eddy = np.concatenate([part.motion.eddy_displacement(part.head) for part in work.parts])
    scores = _stack([dropouts.scores for dropouts in found])
    dropped = _stack([dropouts.dropped for dropouts in found])
    scan.confounds[_FRAMEWISE.name] = displacement
    scan.confounds |= {column.name: values for column, values in zip(_POSE, parameters.T, strict=True)}
    scan.confounds |= {_EDDY.name: eddy, _DROPPED.name: dropped.sum(1)}
    scan.pictures["motion_slices"] = scores.astype(np.float32)
    first_table = scan.gradients.select(np.arange(len(first.series.gradients)))
    scan.pictures["motion_after"] = work.plane.misfit(scan.dwi, first_table)
    mean = float(displacement[1:].mean())
    record.evidence = {
        "mean_fd_mm": mean,
        "max_fd_mm": float(displacement.max()),
        "max_translation_mm": float(np.linalg.norm(parameters[:, :3], axis=1).max()),
        "max_rotation_deg": float(np.degrees(np.linalg.norm(parameters[:, 3:], axis=1).max())),
        "eddy_rms_mm": float(np.sqrt(np.mean(eddy**2))),
        "dropped_slices": np.argwhere(dropped).tolist(),
    }
    _warn_of_blank_volumes(work, found)
    if mean > scale * _MUCH_MOTION_MM:
        scan.warnings.append(
            f"The head moved much: framewise displacement is {mean:.2g} mm on average. "
            "Movement within a volume is not corrected."
        )
    if (share := dropped.sum() / max(np.count_nonzero(scores), 1)) > _MANY_DROPOUTS:
        scan.warnings.append(f"{share:.0%} of the slices dropped out.")


def _warn_of_blank_volumes(work: Workspace, found: Sequence[Dropouts]) -> None:
    for part, dropouts in zip(work.parts, found, strict=True):
        # Where all fibres run one way, a volume may be rightly dark: then it was judged, and kept.
        blank = [v for v in part.motion.blank if dropouts.dropped[v].all() or not dropouts.scores[v].any()]
        if blank:
            work.scan.warnings.append(
                f"{part.series.name} has almost no signal in volume {', '.join(map(str, blank))} "
                "(counted from 0, among those used)."
            )


def _stack(tables: list[np.ndarray]) -> np.ndarray:
    """Tables (volumes, slices) of parts that may differ in their number of slices, one below the other."""
    width = max(table.shape[1] for table in tables)
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])


def _summary(record: StepRecord) -> str:
    evidence = record.evidence
    count = len(evidence["dropped_slices"])
    fate = "replaced" if record.parameters["replace_slices"] else "left as found"
    return (
        f"Framewise displacement is {evidence['mean_fd_mm']:.2f} mm on average and "
        f"{evidence['max_fd_mm']:.2f} mm at most. The head moved by up to "
        f"{evidence['max_translation_mm']:.2f} mm and {evidence['max_rotation_deg']:.2f}°. "
        f"Eddy currents displaced it by {evidence['eddy_rms_mm']:.2f} mm (RMS). "
        + (f"Dropped-out slices: {count}, {fate}." if count else "No slice dropped out.")
    )


def slice_scores(record: StepRecord, pictures: Pictures) -> tuple[np.ndarray, list[list[int]]]:
    """How each slice (volumes, slices) compares with its prediction, and the places of the dropouts."""
    return pictures["motion_slices"], record.evidence["dropped_slices"]


def _figure(_: StepRecord, pictures: Pictures) -> Figure:
    caption = "How far the volumes are from their predictions (RMS). Bright rims mark misalignment."
    return Figure(before_and_after(pictures, "motion"), caption)


def _sentence(record: StepRecord) -> str:
    text = (
        "Head motion and eddy-current distortion, up to second order, were corrected by registering each "
        "volume to a Gaussian-process prediction from the others (after Andersson and Sotiropoulos, "
        "2016), and the mean of each shell to the b = 0 image by local correlation. The "
        "gradient directions were rotated to match (Leemans and Jones, 2009), and framewise "
        "displacement was computed (Power et al., 2012)."
    )
    if record.parameters["replace_slices"]:
        text += (
            " Any slice with signal dropout was replaced by its prediction (after Andersson et al., 2016)."
        )
    return text


STEP = Step(
    name="motion",
    title="Motion and eddy currents",
    corrects="head motion",
    phase=Phase.GEOMETRY,
    options=MotionOptions,
    sidecar_keys=_sidecar_keys,
    objection=lambda parts, _: against_registration(parts),
    run=_run,
    measures=(NEIGHBOUR_CORRELATION, SHELL_INFORMATION, SLICE_STEPS, PART_INFORMATION),
    confounds=(_FRAMEWISE, *_POSE, _EDDY, _DROPPED),
    summary=_summary,
    figure=_figure,
    sentence=_sentence,
    references={
        "Andersson and Sotiropoulos, 2016": "Andersson JLR, Sotiropoulos SN (2016). An integrated approach "
        "to correction for off-resonance effects and subject movement in diffusion MR imaging. NeuroImage "
        "125:1063–1078.",
        "Andersson et al., 2016": "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). "
        "Incorporating outlier detection and replacement into a non-parametric framework for movement and "
        "distortion correction of diffusion MR images. NeuroImage 141:556–572.",
        "Leemans and Jones, 2009": "Leemans A, Jones DK (2009). The B-matrix must be rotated when "
        "correcting for subject motion in DTI data. Magnetic Resonance in Medicine 61:1336–1349.",
        "Power et al., 2012": "Power JD, Barnes KA, Snyder AZ, Schlaggar BL, Petersen SE (2012). Spurious "
        "but systematic correlations in functional connectivity MRI networks arise from subject motion. "
        "NeuroImage 59:2142–2154.",
    },
)
