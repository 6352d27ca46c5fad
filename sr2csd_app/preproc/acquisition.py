"""One series of volumes, and what its header and metadata say about how it was acquired."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any

import numpy as np

from ..errors import InputError
from ..gradients import Gradients, image_axes

_AXES = {name + sign: (axis, -1 if sign else 1) for axis, name in enumerate("ijk") for sign in ("", "-")}


@dataclass(frozen=True, eq=False)
class Protocol:
    """A series without its voxels: the grid `shape` (x, y, z), and `metadata` with BIDS keys."""

    shape: tuple[int, ...]
    affine: np.ndarray
    gradients: Gradients
    metadata: Mapping[str, Any] = field(default_factory=dict)
    name: str = "dwi"

    def check(self) -> None:
        """Raise `InputError` for metadata that cannot be understood."""
        _ = self.readout_time, self.partial_fourier, self.slice_axis

    @property
    def voxel_size(self) -> np.ndarray:
        """In mm along each image axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def phase_encoding(self) -> tuple[int, int] | None:
        """The image axis and the sign of the phase encoding, if known."""
        return self._axis("PhaseEncodingDirection")

    @property
    def phase_axis(self) -> int | None:
        """The image axis of the phase encoding, if known."""
        encoding = self.phase_encoding
        return None if encoding is None else encoding[0]

    @property
    def phase_direction(self) -> np.ndarray | None:
        """The phase encoding as a unit vector in scanner axes, if known."""
        encoding = self.phase_encoding
        return None if encoding is None else image_axes(self.affine)[:, encoding[0]] * encoding[1]

    @property
    def readout_time(self) -> float | None:
        """The total readout time in seconds, stated or from the effective echo spacing."""
        spacing, encoding = self._positive("EffectiveEchoSpacing"), self.phase_encoding
        derived = spacing * (self.shape[encoding[0]] - 1) if spacing and encoding else None
        return self._positive("TotalReadoutTime") or derived

    @property
    def partial_fourier(self) -> float | None:
        """The share of k-space that was acquired, if stated."""
        return self._positive("PartialFourier")

    @property
    def slice_axis(self) -> int:
        """The image axis along which the slices were stacked.

        Unless stated, it is the one that has as many slices as `SliceTiming`, else the odd one out in voxel
        size, else the short one beside two of equal length, else the last. It is never phase-encoded.
        """
        if stated := self._axis("SliceEncodingDirection"):
            return stated[0]
        encoding, timing = self.phase_encoding, self.metadata.get("SliceTiming")
        possible = [axis for axis in (2, 1, 0) if encoding is None or axis != encoding[0]]
        if isinstance(timing, list):
            possible = [axis for axis in possible if self.shape[axis] == len(timing)] or possible
        for axis in possible:
            own, (first, second) = self.voxel_size[axis], np.delete(self.voxel_size, axis)
            if np.isclose(first, second, rtol=1e-4) and not np.isclose(first, own, rtol=1e-3):
                return axis
        for axis in possible:
            first, second = np.delete(self.shape[:3], axis)
            if self.shape[axis] < first == second:
                return axis
        return possible[0]

    def _axis(self, key: str) -> tuple[int, int] | None:
        value = self.metadata.get(key)
        if value is not None and not (isinstance(value, str) and value in _AXES):
            raise InputError(f"{self.name}: {key} is {value!r}; it must be one of {', '.join(_AXES)}")
        return None if value is None else _AXES[value]

    def _positive(self, key: str) -> float | None:
        value = self.metadata.get(key)
        if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
            raise InputError(f"{self.name}: {key} is {value!r}; it must be a positive number")
        return None if value is None else float(value)


@dataclass(eq=False)
class Acquisition:
    """A series with its voxels: `dwi` is float32 (x, y, z, n), finite, and is corrected in place."""

    dwi: np.ndarray
    affine: np.ndarray
    gradients: Gradients
    metadata: Mapping[str, Any] = field(default_factory=dict)
    name: str = "dwi"

    @property
    def protocol(self) -> Protocol:
        """All but the voxels."""
        return Protocol(self.dwi.shape[:3], self.affine, self.gradients, self.metadata, self.name)


def are_opposed(first: Protocol, second: Protocol) -> bool:
    """Whether two series were phase-encoded in opposite directions, to within 25° in scanner space."""
    one, other = first.phase_direction, second.phase_direction
    return one is not None and other is not None and bool(one @ other < -0.9)


def opposed_pair(parts: Sequence[Protocol], fieldmaps: Sequence[Protocol]) -> tuple[int, int] | None:
    """The two series to estimate the field from, as indices into `[*parts, *fieldmaps]`.

    Two of a kind are preferred, since they share their contrast.
    """
    series, own, others = (
        [*parts, *fieldmaps],
        range(len(parts)),
        range(len(parts), len(parts) + len(fieldmaps)),
    )
    for first, second in (*combinations(own, 2), *combinations(others, 2), *product(own, others)):
        pair = series[first], series[second]
        if are_opposed(*pair) and all(one.gradients.b0s.any() for one in pair):
            return first, second
    return None
