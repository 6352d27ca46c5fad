"""Head motion and eddy currents within one series.

Each shell is registered in itself (shell_motion.py), and its mean is then registered to the mean of the shell
below, down to the b0s. Eddy currents shift, stretch, shear and bend a volume along the phase-encoding axis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import fdtrc

from ...core.gradients import Gradients, image_axes
from ...core.grid import move
from ...core.spline import Spline, smooth_spline
from ...core.threads import thread_map
from ..acquisition import Acquisition, Protocol
from ..checks import Check, passes
from ..checks.alignment import SHELL_INFORMATION, Detail, check_pair, check_shell
from ..head import Head
from ..resample import Warp, mean_image
from .rigid import register_rigid
from .shell import ShellMotion


class _Level(NamedTuple):
    scale: float  # In units of `Head.finest_scale`.
    points: int
    iterations: int


_COARSE, _MIDDLE, _FINE = _Level(4.0, 2000, 8), _Level(2.0, 5000, 6), _Level(1.0, 20000, 6)
_MIN_EDDY_VOLUMES, _MIN_BEND_VOLUMES = 6, 12
_MAX_GROUP = 128  # The joint step's cost grows with the cube of the number of volumes.
_BLANK = 0.3  # Of the signal of the shell's median volume.
_STILL = 0.05  # Voxels, RMS.
_FD_RADIUS_MM = 50.0


@dataclass(frozen=True, eq=False)
class Motion:
    """How a point of the first b0 got to where it lies in each volume.

    The head moved by `poses`. Eddy currents then distorted it by `eddies`, and by `bends` along `direction`,
    the image's `eddy_axis`. All three are (n, 4, 4), in mm and scanner axes. `blank` volumes had too little
    signal to be registered. Movements that failed their `checks` are left out.
    """

    poses: np.ndarray
    eddies: np.ndarray
    bends: np.ndarray
    eddy_axis: int | None = None
    direction: np.ndarray | None = None
    blank: tuple[int, ...] = ()
    checks: tuple[Check, ...] = ()

    @classmethod
    def still(cls, count: int) -> "Motion":
        """No movement and no distortion."""
        return cls(
            np.tile(np.eye(4), (count, 1, 1)), np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 4, 4))
        )

    @property
    def matrices(self) -> np.ndarray:
        """The movement and the linear distortion together."""
        return self.eddies @ self.poses

    @property
    def is_still(self) -> bool:
        """Whether nothing is moved."""
        return not (self.bends.any() or (self.matrices - np.eye(4)).any())

    @property
    def warps(self) -> list[Warp]:
        """Everything, volume by volume."""
        each = zip(self.matrices, self.bends, strict=True)
        return [Warp(matrix, bend if bend.any() else None, self.direction) for matrix, bend in each]

    def eddy_displacement(self, head: Head) -> np.ndarray:
        """The root mean square distance (n,) in mm by which eddy currents moved the head."""
        points = head.scatter(2000, 0)[0]
        shifts = [
            warp.locate(points) - move(pose, points)
            for warp, pose in zip(self.warps, self.poses, strict=True)
        ]
        return np.sqrt(np.square(shifts).sum(-1).mean(-1))


def volume_groups(gradients: Gradients) -> list[np.ndarray]:
    """The volumes of the b0s, if any, and of each shell. A very large shell is dealt out into several."""
    shells = [shell.volumes for shell in (gradients.b0_shell, *gradients.shells)]
    counts = [-(-len(volumes) // _MAX_GROUP) for volumes in shells]
    return [
        volumes[start::count] for volumes, count in zip(shells, counts, strict=True) for start in range(count)
    ]


def estimate_motion(series: Acquisition, head: Head) -> Motion:
    """The motion in `series`. Without a stated phase encoding, the images tell the eddy currents' axis."""
    protocol = series.protocol
    groups = [_lit(series.dwi, volumes, head) for volumes in volume_groups(series.gradients)]
    axis = protocol.phase_axis
    motion = Motion.still(len(series.gradients))
    checks: list[Check | None] = []
    # The largest shell goes first: it tells the axis best.
    for volumes in sorted(groups, key=len)[::-1]:
        own, check, axis = _register_shell(series, volumes, head, axis)
        checks.append(check)
        if passes(check):
            motion.poses[volumes] = own.poses
            motion.eddies[volumes] = own.eddies
            motion.bends[volumes] = own.bends
    direction = None if axis is None else image_axes(series.affine)[:, axis]
    motion = replace(motion, eddy_axis=axis, direction=direction)
    checks += _link_shells(series, groups, motion, head)
    # A blank volume takes the pose of the nearest in time.
    known = np.sort(np.concatenate(groups))
    nearest = known[np.abs(np.subtract.outer(np.arange(len(motion.poses)), known)).argmin(1)]
    poses = motion.poses[nearest] @ np.linalg.inv(motion.poses[groups[0][0]])
    blank = tuple(np.setdiff1d(np.arange(len(poses)), known).tolist())
    motion = replace(motion, poses=poses, blank=blank, checks=tuple(filter(None, checks)))
    if not _negligible(motion, head):
        return motion
    unchanged = tuple(replace(one, after=one.before) if one.helps else one for one in motion.checks)
    return replace(Motion.still(len(poses)), eddy_axis=axis, blank=blank, checks=unchanged)


def _link_shells(
    series: Acquisition, groups: list[np.ndarray], motion: Motion, head: Head
) -> list[Check | None]:
    """Add to `motion.poses` how each shell's mean lies against that of the first group."""
    if len(groups) < 2:
        return []
    grid, warps, checks = head.grid, motion.warps, []
    below = mean_image(series.dwi, grid, warps, groups[0])
    anchor = np.eye(4)
    for volumes in groups[1:]:
        mean = mean_image(series.dwi, grid, warps, volumes)
        pose = register_rigid(below, grid, mean, grid, head)
        details = Detail.of(below, grid, head), Detail.of(mean, grid, head)
        subject = _shell_name(series, volumes)
        check = check_pair(SHELL_INFORMATION, details, details, (np.eye(4), pose), head.interior, subject)
        checks.append(check)
        pose = pose @ anchor if passes(check) else anchor
        motion.poses[volumes] = motion.poses[volumes] @ pose
        if len(volumes) >= _MIN_EDDY_VOLUMES:  # The mean of fewer is too anisotropic to lead the next shell.
            below, anchor = mean, pose
    return checks


def _shell_name(series: Acquisition, volumes: np.ndarray) -> str:
    return f"b = {series.gradients.bvals[volumes].mean():.0f}"


def _negligible(motion: Motion, head: Head) -> bool:
    """Whether the estimate is as small as its own error, so that applying it would only add that error."""
    points = head.scatter(2000, 0)[0]
    squares = np.square([warp.locate(points) - points for warp in motion.warps]).sum(-1).mean(-1)
    voxels = np.sqrt(squares) / head.grid.spacing.min()
    return bool(np.sqrt(np.mean(voxels**2)) < _STILL and voxels.max() < 2 * _STILL)


def _lit(dwi: np.ndarray, volumes: np.ndarray, head: Head) -> np.ndarray:
    """Those of `volumes` that have signal enough to be registered."""
    inside = head.mask[::2, ::2, ::2]
    levels = np.array([np.abs(dwi[::2, ::2, ::2, volume][inside]).sum(dtype=float) for volume in volumes])
    return volumes[levels >= _BLANK * np.median(levels)]


def _register_shell(
    series: Acquisition, volumes: np.ndarray, head: Head, axis: int | None
) -> tuple[Motion, Check | None, int | None]:
    """The motion of `volumes` about their mean position, its check, and the eddy currents' axis."""
    if len(volumes) < 2:
        return Motion.still(len(volumes)), None, axis
    weighted = not series.gradients.b0s[volumes[0]]
    shell = ShellMotion.still(head, series.gradients.directions[volumes] * weighted)
    axes = image_axes(series.affine)

    def smooth(level: _Level) -> list[Spline]:
        return thread_map(
            lambda v: smooth_spline(series.dwi[..., v], head.grid, level.scale * head.finest_scale), volumes
        )

    def refine(splines: list[Spline], level: _Level) -> None:
        shell.refine(
            splines, level.scale * head.finest_scale, level.points, level.iterations, forget=level is _MIDDLE
        )

    refine(smooth(_COARSE), _COARSE)
    splines = smooth(_MIDDLE)
    eddy_currents = weighted and len(volumes) >= _MIN_EDDY_VOLUMES
    if eddy_currents:
        if axis is None:
            shell.set_strains(_symmetric_strains(axes))
            refine(splines, _MIDDLE)
            axis = _likely_axis(shell, series.protocol)
        shell.set_strains(np.array([np.outer(axes[:, axis], other) for other in axes.T]))
    refine(splines, _MIDDLE)
    if eddy_currents and len(volumes) >= _MIN_BEND_VOLUMES:
        shell.add_bends(axes[:, axis])
    splines = smooth(_FINE)
    refine(splines, _FINE)
    if eddy_currents:
        motion = _separate(shell, axes[:, axis])
    else:
        motion = Motion(shell.poses(), shell.eddies(), shell.bends())
    del splines
    details = thread_map(lambda v: Detail.of(series.dwi[..., v], head.grid, head, _FINE.scale), volumes)
    check = check_shell(details, shell.directions, motion.warps, head, _shell_name(series, volumes))
    return motion, check, axis


_PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]


def _symmetric_strains(axes: np.ndarray) -> np.ndarray:
    shears = np.array([np.outer(axes[:, i], axes[:, j]) for i, j in _PAIRS])
    return (shears + shears.mT) / 2


def _likely_axis(shell: ShellMotion, protocol: Protocol) -> int:
    """The axis that takes part in the strains. Unless that is clear, the in-plane one from back to front."""
    energy = shell.eddy_weights.var(0)
    unexplained = np.array(
        [sum(e for e, pair in zip(energy, _PAIRS, strict=True) if axis not in pair) for axis in range(3)]
    )
    forward = np.abs(image_axes(protocol.affine)[1])
    forward[protocol.slice_axis] = -1
    usual = int(forward.argmax())
    return int(unexplained.argmin()) if unexplained.min() < 0.4 * unexplained[usual] else usual


def _separate(shell: ShellMotion, direction: np.ndarray) -> Motion:
    """Tell movement from eddy currents where the images cannot: the latter vanish with the gradient.

    So the shell's mean distortion is what its mean gradient implies, and a shift along the phase-encoding
    axis that follows the gradient is no movement.
    """
    for weights in shell.eddy_weights.T:
        weights += _linear_part(weights, shell.directions).mean()
    poses, eddies = shell.poses(), shell.eddies()
    shifts = np.outer(_linear_part(shell.parameters[:, :3] @ direction, shell.directions), direction)
    poses[:, :3, 3] -= shifts
    eddies[:, :3, 3] += (eddies[:, :3, :3] @ shifts[..., None])[..., 0]
    return Motion(poses, eddies, shell.bends(), direction=direction)


def _linear_part(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The part of `values` that is proportional to the gradient; zero if chance could explain it."""
    centred, values = directions - directions.mean(0), values - values.mean()
    slope = np.linalg.lstsq(centred, values, rcond=1e-2)[0]
    explained, left = np.sum((centred @ slope) ** 2), np.sum((values - centred @ slope) ** 2)
    freedom = len(values) - 4
    chance = fdtrc(3, freedom, explained / 3 / (left / freedom + 1e-30))
    return directions @ slope * (chance < 0.001)


def rotate_directions(gradients: Gradients, poses: np.ndarray) -> Gradients:
    """The table as the head saw it, in the axes that `poses` (n, 4, 4) start from."""
    return Gradients(gradients.bvals, np.einsum("vji,vj->vi", poses[:, :3, :3], gradients.directions))


def pose_parameters(poses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The shift of `centre` in mm and the rotation vector in radians, as (n, 6)."""
    shifts = np.array([move(pose, centre) - centre for pose in poses])
    return np.hstack([shifts, Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()])


def framewise_displacement(parameters: np.ndarray, head_scale: float = 1.0) -> np.ndarray:
    """Power's measure in mm, from `pose_parameters`; zero for the first volume."""
    changes = np.abs(np.diff(parameters, axis=0, prepend=parameters[:1]))
    return changes @ np.repeat([1, head_scale * _FD_RADIUS_MM], 3)
