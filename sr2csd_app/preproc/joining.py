"""The geometric steps: motion, and the joining of parts in one interpolation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.gradients import Gradients
from ..core.grid import Grid, move
from .acquisition import Acquisition
from .checks import Check
from .head import Head
from .mask import brain_mask, head_scale
from .motion.dropout import Dropouts, motion_and_dropouts
from .motion.series import Motion, framewise_displacement, pose_parameters, rotate_directions
from .parts import Part, align_part, check_part, match_brightness
from .prediction import fill_missing
from .resample import Placement, resample_series
from .result import Preprocessed, StepRecord
from .settings import PreprocSettings

_MUCH_MOTION_MM = 2.0  # Mean framewise displacement.
_MANY_DROPOUTS = 0.05  # Of the slices judged.
_POOR_CORRELATION = 0.7
_MOST_UNSEEN = 1 / 3  # Of the volumes.
_UNMOVED = 0.25  # Voxels. Without `motion`, a part that lies this close is not interpolated.


def as_part(series: Acquisition, mask: np.ndarray | None = None) -> Part:
    """`series` with its head, and no motion yet."""
    mask = brain_mask(series.dwi, series.gradients, series.affine) if mask is None else mask
    grid = Grid(series.dwi.shape[:3], series.affine)
    return Part(series, Head.of(mask if mask.any() else ~mask, grid), Motion.still(len(series.gradients)))


def find_motion(parts: Sequence[Part], settings: PreprocSettings, scan: Preprocessed) -> list[Dropouts]:
    """Give each part its motion, and mend its dropouts."""
    found = []
    for part in parts:
        part.motion, dropouts = motion_and_dropouts(
            part.series, part.head, settings.dropout_threshold, settings.replace_slices
        )
        found.append(dropouts)
        for check in (*part.motion.checks, *dropouts.checks):
            scan.judge(of_part(check, part, parts))
    return found


def of_part(check: Check | None, part: Part, parts: Sequence[Part]) -> Check | None:
    """`check` with the name of its part, if the scan has several."""
    if check is None or len(parts) == 1:
        return check
    return replace(check, subject=", ".join(filter(None, [part.series.name, check.subject])))


def place_rigidly(
    parts: Sequence[Part], register: bool, exactly: bool, scan: Preprocessed
) -> list[Placement]:
    """Place the parts on the first: by their images if `register`, else by their headers."""
    first, unmoved = parts[0], Placement(parts[0].grid, np.eye(4))
    placements = [unmoved]
    for part in parts[1:]:
        placement = align_part(first, part) if register else unmoved
        close = first.head.distance(placement.pose, np.eye(4)) < _UNMOVED * first.grid.spacing.min()
        wanted = placement is not unmoved and (exactly or not close)
        placements.append(placement if wanted and scan.judge(check_part(first, part, placement)) else unmoved)
        one, other = first.series.protocol.phase_direction, part.series.protocol.phase_direction
        if one is not None and other is not None and one @ other < 0.9:
            scan.warnings.append(
                f"{part.series.name} and {first.series.name} differ in phase encoding and were joined "
                "without distortion correction, so their shapes may differ."
            )
    if len(parts) > 1 and not register:
        scan.warnings.append(
            "The parts of this scan were joined as their headers place them, without registration."
        )
    return placements


def match_parts(parts: Sequence[Part], placements: list[Placement], scan: Preprocessed) -> None:
    """Give each placement the gain of its part, and warn of parts that do not belong together."""
    first = parts[0].series
    for index, part in enumerate(parts[1:], 1):
        placements[index], correlation = match_brightness(parts[0], placements[0], part, placements[index])
        both = f"{part.series.name} and {first.name}"
        if correlation is None:
            scan.warnings.append(
                f"{both} share no b-value or no signal, so their intensities were not matched."
            )
        elif correlation < _POOR_CORRELATION:
            scan.warnings.append(
                f"{both} look unlike each other even as joined (correlation {correlation:.2f})."
            )
        own, other = (one.metadata.get("EchoTime") for one in (part.series, first))
        if isinstance(own, float) and isinstance(other, float) and abs(own - other) > 0.02 * other:
            scan.warnings.append(
                f"{both} differ in echo time, which one factor cannot make up for in all tissues."
            )


def join(parts: Sequence[Part], placements: Sequence[Placement]) -> tuple[np.ndarray, Gradients]:
    """All volumes corrected, and their table. A lone part is overwritten; several are freed one by one."""
    counts = [len(part.series.gradients) for part in parts]
    dwi = parts[0].series.dwi
    if len(parts) > 1:
        dwi = np.empty((*parts[0].grid.shape, sum(counts)), np.float32, order="F")
    for part, placement, end, count in zip(parts, placements, np.cumsum(counts), counts, strict=True):
        resample_series(part.series.dwi, part.grid, part.motion.warps, placement, dwi[..., end - count : end])
        part.series.dwi = np.empty((*part.grid.shape, 0), np.float32)
    tables = [part.series.gradients for part in parts]
    gradients = Gradients(
        np.concatenate([t.bvals for t in tables]), np.vstack([t.directions for t in tables])
    )
    return dwi, rotate_directions(gradients, _poses(parts, placements))


def _poses(parts: Sequence[Part], placements: Sequence[Placement]) -> np.ndarray:
    return np.concatenate(
        [part.motion.poses @ placement.pose for part, placement in zip(parts, placements, strict=True)]
    )


def fill_unseen(
    parts: Sequence[Part], placements: Sequence[Placement], scan: Preprocessed, mask: np.ndarray
) -> np.ndarray:
    """Predict what a volume's field of view missed of `mask`. Returns the voxels that too many missed."""
    voxels = np.argwhere(mask)
    points = move(scan.affine, voxels)
    views = [
        (part.grid, part.motion.matrices @ placed.pose)
        for part, placed in zip(parts, placements, strict=True)
    ]
    near = np.zeros(len(points), bool)
    for grid, matrices in views:
        furthest = 3 * parts[0].head.distance(matrices, matrices[0]).max()
        near |= grid.depth(move(matrices[0], points)) < furthest
    voxels, points = voxels[near], points[near]
    missing = np.array(
        [~grid.reaches(move(matrix, points)) for grid, matrices in views for matrix in matrices]
    ).T
    voxels, missing = voxels[missing.any(1)], missing[missing.any(1)]
    signal = scan.dwi[tuple(voxels.T)]
    fill_missing(signal, missing, scan.gradients)
    scan.dwi[tuple(voxels.T)] = signal
    lost = np.zeros_like(mask)
    lost[tuple(voxels.T)] = missing.mean(1) > _MOST_UNSEEN
    return lost


def describe_motion(
    parts: Sequence[Part],
    placements: Sequence[Placement],
    dropouts: Sequence[Dropouts],
    scan: Preprocessed,
    record: StepRecord,
) -> None:
    """Note the confounds, the evidence and the warnings of `motion`."""
    parameters = pose_parameters(_poses(parts, placements), parts[0].head.centre)
    scale = head_scale(parts[0].grid.shape, parts[0].grid.affine)
    displacement = framewise_displacement(parameters, scale)
    eddy = np.concatenate([part.motion.eddy_displacement(part.head) for part in parts])
    scores, dropped = _stack([one.scores for one in dropouts]), _stack([one.dropped for one in dropouts])
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    scan.confounds = {"framewise_displacement": displacement, **dict(zip(names, parameters.T, strict=True))}
    scan.confounds |= {"eddy_displacement": eddy, "dropped_slices": dropped.sum(1)}
    scan.pictures["motion_slices"] = scores.astype(np.float32)
    axis, protocol = parts[0].motion.eddy_axis, parts[0].series.protocol
    record.parameters |= {
        "eddy_axis": axis,
        "eddy_axis_from": "images" if protocol.phase_axis is None else "metadata",
        "slice_axis": protocol.slice_axis,
    }
    mean = float(displacement[1:].mean())
    record.evidence = {
        "mean_fd_mm": mean,
        "max_fd_mm": float(displacement.max()),
        "max_translation_mm": float(np.linalg.norm(parameters[:, :3], axis=1).max()),
        "max_rotation_deg": float(np.degrees(np.linalg.norm(parameters[:, 3:], axis=1).max())),
        "eddy_rms_mm": float(np.sqrt(np.mean(eddy**2))),
        "dropped_slices": np.argwhere(dropped).tolist(),
    }
    for part, found in zip(parts, dropouts, strict=True):
        # Where all fibres run one way, a volume may be rightly dark: then it was judged, and kept.
        if blank := [v for v in part.motion.blank if found.dropped[v].all() or not found.scores[v].any()]:
            scan.warnings.append(
                f"{part.series.name} has almost no signal in volume {', '.join(map(str, blank))} "
                "(counted from 0, among those used)."
            )
    if mean > scale * _MUCH_MOTION_MM:
        scan.warnings.append(
            f"The head moved much: framewise displacement is {mean:.2g} mm on average. "
            "Movement within a volume is not corrected."
        )
    if (share := dropped.sum() / max(np.count_nonzero(scores), 1)) > _MANY_DROPOUTS:
        scan.warnings.append(f"{share:.0%} of the slices dropped out.")


def _stack(tables: list[np.ndarray]) -> np.ndarray:
    width = max(table.shape[1] for table in tables)
    return np.vstack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])
