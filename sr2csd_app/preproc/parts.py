"""Where each part of a scan lies against the first, how bright it is, and how the field distorts it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ..gradients import SHELL_GAP, Shell
from .acquisition import Acquisition, Protocol
from .head import Head
from .motion import Motion
from .resample import Placement
from .rigid import register_rigid
from .sdc import Blip, Field, estimate_field
from .spline import Grid, move

_MEAN_VOLUMES = 32  # More would add nothing to an image that is only registered.


@dataclass(eq=False)
class Part:
    """A series, the head in it, and its motion."""

    series: Acquisition
    head: Head
    motion: Motion
    _means: dict[float, np.ndarray] = field(default_factory=dict)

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
            volumes = shell.volumes[:: -(-len(shell.volumes) // _MEAN_VOLUMES)]
            here, warps = Placement(self.grid, np.eye(4)), self.motion.warps
            total = sum(here.apply(self.series.dwi[..., v], self.grid, warps[v]) for v in volumes)
            self._means[shell.b] = np.asarray(total / len(volumes))
        return self._means[shell.b]


@dataclass(frozen=True, eq=False)
class Distortion:
    """The field of two opposed series, in mm of displacement in the first."""

    first: Part
    second: Part
    field: Field

    @classmethod
    def estimate(cls, first: Part, second: Part) -> "Distortion":
        """Estimate it from their b0s."""
        one, other = (Blip(part.mean(), part.grid, _shift(part, first)) for part in (first, second))
        return cls(first, second, estimate_field(one, other, first.head))

    @property
    def mm_per_hz(self) -> float | None:
        """What 1 Hz displaces the first series by, if its readout time is known."""
        return _mm_per_hz(self.first.series.protocol)

    def corrected(self, part: Part, pose: np.ndarray) -> np.ndarray:
        """The lowest shell of `part`, undistorted on the grid of the first series."""
        values = self.field.values.resample(self.first.grid)
        return Placement(self.first.grid, pose, values, _shift(part, self.first)).apply(
            part.mean(), part.grid
        )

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
        poses = [self._pose(part) for part in parts]
        back, target = np.linalg.inv(poses[0]), parts[0].grid
        values = self.field.values.resample(target, back)
        return [
            Placement(target, pose @ back, values, _shift(part, self.first))
            for part, pose in zip(parts, poses, strict=True)
        ]

    def _pose(self, part: Part) -> np.ndarray:
        if part is self.first or part is self.second:
            return np.eye(4) if part is self.first else self.field.pose
        template, grid = np.add(*self.comparison()[2:]), self.first.grid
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


def match_brightness(
    first: Part, anchor: Placement, other: Part, placement: Placement
) -> tuple[Placement, float | None]:
    """`placement` with the gain that makes `other` as bright as `first`, and the correlation of the two.

    Without a b-value in common, the gain stays 1 and there is no correlation.
    """
    shells = _common_shells(first, other)
    inside = first.head.mask.copy()
    inside[first.head.mask] = other.grid.reaches(
        move(placement.pose @ first.grid.affine, np.argwhere(inside))
    )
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
