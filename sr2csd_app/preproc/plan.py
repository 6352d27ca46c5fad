"""Which preprocessing steps run on a scan and why, decided from headers, tables and metadata alone.

Sizes are judged in voxels, never in mm, so that a mouse's brain is treated as a person's is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .acquisition import Protocol, opposed_pair
from .settings import STEPS, PreprocSettings, Step

MIN_SLICES = 8
"""Voxels that every axis needs before a volume can be registered in three dimensions."""
MIN_SLAB_VOXELS = 10
"""A thinner slab, counted in the voxel's shortest side, holds too little to show a tilt of the head."""
MIN_MATRIX = 24
"""A narrower slice is taken for a crop of a larger image: scanners acquire 32 lines or more."""
MIN_DENOISE_VOLUMES = 6
MIN_GIBBS_VOXELS = 10

_ENCODING_KEYS = ("PhaseEncodingDirection", "PhaseEncodingAxis")
_KEYS_READ: dict[Step, tuple[str, ...]] = {
    "gibbs": ("SliceEncodingDirection",),
    "motion": (*_ENCODING_KEYS, "SliceEncodingDirection", "SliceThickness", "SpacingBetweenSlices"),
    "sdc": (*_ENCODING_KEYS, "TotalReadoutTime", "EffectiveEchoSpacing", "EchoTime"),
}
"""The sidecar keys that a step reads, but can do without."""


@dataclass(frozen=True)
class Decision:
    """Whether a step runs. `reason` is a clause such as "the scan is a crop"; `warn` marks a wish unmet."""

    name: Step
    run: bool
    reason: str
    warn: bool = False


@dataclass(frozen=True)
class _Objection:
    reason: str
    binding: bool = False  # The step cannot run, even if asked for.
    faulty: bool = False  # The cause is a value that the user can mend, so it is worth a warning.


def plan_steps(
    parts: Sequence[Protocol],
    fieldmaps: Sequence[Protocol],
    settings: PreprocSettings,
    preprocessed: bool = False,
) -> list[Decision]:
    """A decision for each step, in running order. `preprocessed` input gets only steps that are named."""
    return [_decide(name, _OBJECTIONS[name](parts, fieldmaps), settings, preprocessed) for name in STEPS]


def why_no_sdc(parts: Sequence[Protocol], settings: PreprocSettings, preprocessed: bool) -> str | None:
    """Why `sdc` would not run whatever the field map, if that is so."""
    decision = _decide("sdc", _first(parts, _too_few_slices), settings, preprocessed)
    return None if decision.run else decision.reason


def unusable_values(
    parts: Sequence[Protocol], fieldmaps: Sequence[Protocol], steps: Sequence[Decision]
) -> list[str]:
    """A warning for each sidecar value that a running step would have read, but that cannot be used."""
    readers: dict[str, list[str]] = {}
    for step in (step for step in steps if step.run):
        for series in (*parts, *fieldmaps) if step.name == "sdc" else parts:
            for fault in series.faults(*_keys_read(step.name, series)):
                readers.setdefault(f"{series.name}: {fault}", []).append(step.name)
    return [f"{fault}, so it is ignored by {' and '.join(names)}." for fault, names in readers.items()]


def _keys_read(step: Step, series: Protocol) -> list[str]:
    """Those of `_KEYS_READ`, and the keys that stand in for them where they are absent."""
    keys = list(_KEYS_READ.get(step, ()))
    if "PhaseEncodingDirection" in series.stated and "PhaseEncodingAxis" in keys:
        keys.remove("PhaseEncodingAxis")
    if "SliceEncodingDirection" in keys and "SliceEncodingDirection" not in series.stated:
        keys.append("SliceTiming")
    if step == "gibbs" and not {"PartialFourier", "PartialFourierEnabled"} & set(series.stated):
        keys.append("ScanOptions")
    if "TotalReadoutTime" in keys and "TotalReadoutTime" in series.stated:
        keys.remove("EffectiveEchoSpacing")
    if "TotalReadoutTime" in keys and series.readout_time is None:
        keys += ["EstimatedTotalReadoutTime", "EstimatedEffectiveEchoSpacing"]
    return keys


def _decide(name: Step, objection: _Objection | None, settings: PreprocSettings, done: bool) -> Decision:
    if settings.steps == "auto":
        if done:
            return Decision(name, False, "the input is already preprocessed")
        if objection:
            return Decision(name, False, objection.reason, warn=objection.faulty)
        return Decision(name, True, "default")
    if name not in settings.steps:
        return Decision(name, False, "not requested")
    if objection and objection.binding:
        return Decision(name, False, objection.reason, warn=True)
    if objection or done:
        reason = objection.reason if objection else "the input is already preprocessed"
        return Decision(name, True, f"requested, although {reason}", warn=True)
    return Decision(name, True, "requested")


def _crop(part: Protocol) -> _Objection | None:
    if (width := np.delete(part.shape[:3], part.slice_axis).min()) < MIN_MATRIX:
        return _Objection(f"the slices are only {width} voxels wide, which looks like a crop")
    return None


def _narrow(part: Protocol) -> _Objection | None:
    if (width := np.delete(part.shape[:3], part.slice_axis).min()) < MIN_GIBBS_VOXELS:
        return _Objection(f"the slices are only {width} voxels wide", True)
    return None


def _too_few_slices(part: Protocol) -> _Objection | None:
    if min(part.shape[:3]) < MIN_SLICES:
        return _Objection(f"the scan has only {min(part.shape[:3])} slices; {MIN_SLICES} are needed", True)
    return None


def _slab(part: Protocol) -> _Objection | None:
    slices = part.shape[part.slice_axis]
    if round(slices * part.voxel_size[part.slice_axis] / part.voxel_size.min()) < MIN_SLAB_VOXELS:
        return _Objection(f"the scan is a slab only {slices} slices thick")
    return None


def _gaps(part: Protocol) -> _Objection | None:
    thickness = part.stated.get("SliceThickness")
    spacing = part.stated.get("SpacingBetweenSlices")
    if thickness and spacing and spacing > 2 * thickness:
        return _Objection(f"the slices are not adjacent ({thickness:g} mm thick, {spacing:g} mm apart)")
    return None


def _partial_fourier(part: Protocol) -> _Objection | None:
    if evidence := part.partial_fourier_evidence:
        return _Objection(
            f"the scan has partial Fourier ({evidence}), whose ringing the method does not model"
        )
    if part.partial_fourier is None and (faults := part.faults("PartialFourier", "PartialFourierEnabled")):
        return _Objection(f"{part.name} may have partial Fourier: {faults[0]}", faulty=True)
    return None


def can_register(parts: Sequence[Protocol]) -> bool:
    """Whether every part shows enough of the head to be registered unasked."""
    return _motion(parts, ()) is None


def _first(parts: Sequence[Protocol], *checks: Callable[[Protocol], _Objection | None]) -> _Objection | None:
    found = [objection for check in checks for part in parts if (objection := check(part))]
    return max(found, key=lambda objection: objection.binding, default=None)


def _denoise(parts: Sequence[Protocol], _: Sequence[Protocol]) -> _Objection | None:
    if (most := max(len(part.gradients) for part in parts)) < MIN_DENOISE_VOLUMES:
        return _Objection(f"{most} volumes are too few to tell signal from noise", True)
    return None


def _gibbs(parts: Sequence[Protocol], _: Sequence[Protocol]) -> _Objection | None:
    return _first(parts, _narrow, _crop, _partial_fourier)


def _motion(parts: Sequence[Protocol], _: Sequence[Protocol]) -> _Objection | None:
    return _first(parts, _too_few_slices, _slab, _crop, _gaps)


def _sdc(parts: Sequence[Protocol], fieldmaps: Sequence[Protocol]) -> _Objection | None:
    if unknown := [part for part in parts if part.phase_encoding is None]:
        reason = f"{unknown[0].why_no_polarity(unknown[0].name)}, so distortion is uncorrected"
        return _Objection(reason, True, faulty=bool(unknown[0].polarity_fault))
    if thin := _first(parts, _too_few_slices):
        return _Objection(f"{thin.reason}, so distortion is uncorrected", True)
    if opposed_pair(parts, fieldmaps) is None:
        return _Objection(
            "there is no b0 with the opposite phase encoding, so distortion is uncorrected", True
        )
    return None


def _bias(parts: Sequence[Protocol], _: Sequence[Protocol]) -> _Objection | None:
    return _first(parts, _crop)


_OBJECTIONS = {"denoise": _denoise, "gibbs": _gibbs, "motion": _motion, "sdc": _sdc, "bias": _bias}
