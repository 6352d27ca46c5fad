"""Where each part of a scan lies against the first, how bright it is, and how the field distorts it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.gradients import SHELL_GAP, Shell, image_axes
from ..core.grid import Grid, move
from .acquisition import Acquisition, Protocol, are_opposed
from .checks import Check
from .checks.alignment import OPPOSED_INFORMATION, PART_INFORMATION, Detail, check_pair
from .fieldmaps.blips import Blip, Field, estimate_field
from .head import Head
from .motion.rigid import register_rigid
from .motion.series import Motion
from .resample import Placement, mean_image


@dataclass(eq=False)
class Part:
    """A series, the head in it, and its motion."""

    series: Acquisition
    head: Head
    motion: Motion
    _means: dict[float, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        """The grid it was acquired on."""
        return self.head.grid

    @property
    def shells(self) -> list[Shell]:
        """The b0s, if any, then the weighted shells."""
        gradients = self.series.gradients
        return [shell for shell in (gradients.b0_shell, *gradients.shells) if len(shell.volumes)]

    def mean(self, shell: Shell | None = None) -> np.ndarray:
        """The motion-corrected mean of a shell, by default the lowest."""
        shell = shell or self.shells[0]
        if shell.b not in self._means:
            self._means[shell.b] = mean_image(self.series.dwi, self.grid, self.motion.warps, shell.volumes)
        return self._means[shell.b]


@dataclass(frozen=True, eq=False)
class Distortion:
    """The field of two opposed series, in mm of displacement in the first."""

    first: Part
    second: Part
    field: Field
    turn: np.ndarray
    """A rotation (3, 3) of the stated phase encodings; the identity, unless another axis is being tried."""
    _poses: dict[Part, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def estimate(cls, first: Part, second: Part, across: bool = False) -> "Distortion":
        """Estimate it from their b0s; `across` the stated phase encoding, to see whether that fits better."""
        normal = image_axes(first.grid.affine)[:, first.series.protocol.slice_axis]
        turn = Rotation.from_rotvec(across * np.pi / 2 * normal).as_matrix()
        one, other = (Blip(part.mean(), part.grid, turn @ _shift(part, first)) for part in (first, second))
        return cls(first, second, estimate_field(one, other, first.head), turn)

    @cached_property
    def reduction(self) -> float:
        """The share of the squared difference between the two b0s that the field explains."""
        images, inside = self.comparison, self.first.head.mask
        before, after = (np.sum((a - b)[inside] ** 2, dtype=float) for a, b in (images[:2], images[2:]))
        return float(1 - after / before) if before else 0.0

    @property
    def mm_per_hz(self) -> float | None:
        """What 1 Hz displaces the first series by, if its readout time is known."""
        return _mm_per_hz(self.first.series.protocol)

    def corrected(self, part: Part, pose: np.ndarray) -> np.ndarray:
        """The lowest shell of `part`, undistorted on the grid of the first series."""
        values = self.field.values.resample(self.first.grid)
        shift = self.turn @ _shift(part, self.first)
        return Placement(self.first.grid, pose, values, shift).apply(part.mean(), part.grid)

    @cached_property
    def comparison(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The two b0s at equal brightness on the grid of the first: as acquired, then corrected."""
        first, second, gain = self.first, self.second, self.field.gain
        acquired = Placement(first.grid, np.eye(4), gain=gain).apply(second.mean(), second.grid)
        return (
            first.mean(),
            acquired,
            self.corrected(first, np.eye(4)),
            self.corrected(second, self.field.pose) / gain,
        )

    def place(self, parts: Sequence[Part]) -> list[Placement]:
        """Each part's placement on the grid of `parts[0]`, with the field."""
        for part in parts:
            if part not in self._poses:
                self._poses[part] = self._pose(part)
        back, target = np.linalg.inv(self._poses[parts[0]]), parts[0].grid
        values = self.field.values.resample(target, back)
        return [
            Placement(target, self._poses[part] @ back, values, _shift(part, self.first)) for part in parts
        ]

    def check(self, part: Part) -> Check | None:
        """Whether the field brings `part` closer to the opposite encoding than a rigid movement does.

        It compares their highest shells, since the field was fitted to the b0s.
        """
        protocol = part.series.protocol
        opposed = [one for one in (self.first, self.second) if are_opposed(one.series.protocol, protocol)]
        if not opposed:
            return None
        both = [part, opposed[0]]

        def details(placements: Sequence[Placement]) -> tuple[Detail, Detail]:
            first, second = (
                Detail.of(placement.apply(one.mean(one.shells[-1]), one.grid), part.grid, part.head)
                for one, placement in zip(both, placements, strict=True)
            )
            return first, second

        rigid = [Placement(part.grid, np.eye(4)), align_part(*both)]
        shared = replace(part.head, mask=_covered(part, both[1], rigid[1]))
        unmoved = np.eye(4), np.eye(4)
        return check_pair(OPPOSED_INFORMATION, details(rigid), details(self.place(both)), unmoved, shared)

    def _pose(self, part: Part) -> np.ndarray:
        if part is self.first or part is self.second:
            return np.eye(4) if part is self.first else self.field.pose
        template, grid = np.add(*self.comparison[2:]), self.first.grid
        pose = _rough_pose(self.first, part)
        for near in (False, True, True):  # The field moves with the head, so its pose matters.
            corrected = self.corrected(part, pose)
            pose = pose @ register_rigid(template, grid, corrected, grid, self.first.head, near=near)
        return pose


def _mm_per_hz(protocol: Protocol) -> float | None:
    encoding, time = protocol.phase_encoding, protocol.readout_time
    return float(time * protocol.voxel_size[encoding[0]]) if encoding and time else None


def _shift(part: Part, reference: Part) -> np.ndarray:
    """What displaces `reference` by 1 mm displaces `part` by this. Unknown readouts are taken to be alike."""
    direction = part.series.protocol.phase_direction
    assert direction is not None
    own, other = _mm_per_hz(part.series.protocol), _mm_per_hz(reference.series.protocol)
    return direction * (own / other if own and other else 1.0)


def _rough_pose(fixed: Part, moving: Part) -> np.ndarray:
    """The headers' word, unless the heads are so far apart that the table must have moved."""
    apart = moving.head.centre - fixed.head.centre
    return fixed.head.pose(apart * (np.linalg.norm(apart) > 0.25 * fixed.head.radius), np.zeros(3))


def _common_shells(first: Part, other: Part) -> tuple[Shell, Shell] | None:
    pairs = product(first.shells, other.shells)
    return next(
        ((one, two) for one, two in pairs if abs(one.b - two.b) < SHELL_GAP and (one.b == 0) == (two.b == 0)),
        None,
    )


def align_part(first: Part, other: Part) -> Placement:
    """The rigid placement of `other` on the grid of `first`."""
    one, two = _common_shells(first, other) or (first.shells[0], other.shells[0])
    pose = register_rigid(
        first.mean(one), first.grid, other.mean(two), other.grid, first.head, _rough_pose(first, other)
    )
    return Placement(first.grid, pose)


def check_part(first: Part, other: Part, placement: Placement) -> Check | None:
    """Whether `placement` aligns the highest shells of two parts better than their headers do."""
    one, two = (Detail.of(part.mean(part.shells[-1]), part.grid, part.head) for part in (first, other))
    poses = np.eye(4), placement.pose
    return check_pair(PART_INFORMATION, (one, two), (one, two), poses, first.head, other.series.name)


def _covered(first: Part, other: Part, placement: Placement) -> np.ndarray:
    """The voxels of the head in `first` that the field of view of `other` holds."""
    inside = first.head.mask.copy()
    inside[first.head.mask] = other.grid.reaches(
        move(placement.pose @ first.grid.affine, np.argwhere(inside))
    )
    return inside


def match_brightness(
    first: Part, anchor: Placement, other: Part, placement: Placement
) -> tuple[Placement, float | None]:
    """`placement` with the gain that makes `other` as bright as `first`, and the correlation of the two.

    Without a b-value in common, the gain stays 1 and there is no correlation.
    """
    shells = _common_shells(first, other)
    inside = _covered(first, other, placement)
    if shells is None or inside.sum() < 2:
        return placement, None
    one = anchor.apply(first.mean(shells[0]), first.grid)[inside].astype(float)
    two = placement.apply(other.mean(shells[1]), other.grid)[inside].astype(float)
    if min(one.std(), two.std(), one.sum(), two.sum()) <= 0:
        return placement, None
    gain = two.sum() / one.sum()
    # A smaller difference is noise or, between weighted means, the choice of directions.
    gain = gain if abs(gain - 1) > (0.05 if shells[0].b else 0.005) else 1.0
    return replace(placement, gain=float(gain)), float(np.corrcoef(one, two)[0, 1])
