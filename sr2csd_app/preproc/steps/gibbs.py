"""The step `gibbs`: removal of ringing in each slice."""

from collections.abc import Sequence

from ..acquisition import Protocol
from ..checks import Check
from ..checks.signal import DIFFUSIVITY_DIPS, check_unringing
from ..gibbs import MIN_SIZE, remove_ringing
from ..gibbs.partial_fourier import MAX_FRACTION, MIN_FRACTION, ZeroFilling
from ..gibbs.spectrum import looks_zero_filled, one_sided_power
from ..objections import Objection, crop, slice_width, strongest
from ..parts import Part
from ..pictures import Figure, Pictures, before_and_after, removed
from ..result import StepRecord
from ..workspace import Workspace
from .step import NoOptions, Phase, Step

_FOURIER_KEYS = ("PartialFourier", "PartialFourierEnabled")
_PLAIN = "subvoxel_shifts"
_RPG = "rpg"
_TIE = 0.02
"""Dips that differ by a smaller share are equal. Else chance would choose the method for each subject."""


def _sidecar_keys(series: Protocol) -> list[str]:
    is_stated = any(key in series.stated for key in _FOURIER_KEYS)
    keys = series.slice_axis_keys + ([] if is_stated else ["ScanOptions"])
    return keys + (series.phase_encoding_keys if series.partial_fourier_evidence else [])


def _narrow(part: Protocol) -> Objection | None:
    if (width := slice_width(part)) < MIN_SIZE:
        return Objection(f"the slices are only {width} voxels wide", binding=True)
    return None


def _unmodelled(part: Protocol) -> Objection | None:
    """Why the period or the axis of the part's wider ringing is not known, if it may have any."""
    evidence = part.partial_fourier_evidence
    if not evidence:
        if part.partial_fourier is None and (faults := part.faults(*_FOURIER_KEYS)):
            return Objection(f"{part.name} may have partial Fourier: {faults[0]}", faulty=True)
        return None
    if part.partial_fourier is None:
        lack = "no PartialFourier gives the fraction"
    elif not MIN_FRACTION <= part.partial_fourier <= MAX_FRACTION:
        lack = "only the ringing of 5/8 to 7/8 is modelled"
    elif part.phase_axis in (None, part.slice_axis):
        lack = "no PhaseEncodingDirection gives its axis in the slices"
    else:
        return None
    return Objection(f"the scan has partial Fourier ({evidence}), but {lack}")


def _filling(part: Part) -> ZeroFilling:
    protocol = part.series.protocol
    assert protocol.partial_fourier and protocol.phase_axis is not None
    return ZeroFilling(protocol.partial_fourier, protocol.phase_axis)


def _one_sided_power(part: Part) -> float:
    protocol = part.series.protocol
    image = part.series.dwi[..., part.shells[0].volumes[0]]
    return one_sided_power(image, protocol.voxel_size, protocol.slice_axis, _filling(part))


def _why_not_zero_filled(parts: Sequence[Part], record: StepRecord) -> str | None:
    """Why the parts do not all have the wider ringing of one known fraction, as a clause."""
    protocols = [part.series.protocol for part in parts]
    if objection := strongest(protocols, _unmodelled):
        return objection.reason
    if len({protocol.partial_fourier_evidence for protocol in protocols}) > 1:
        return "the scan's series differ in partial Fourier"
    powers = [_one_sided_power(part) for part in parts]
    record.evidence["one_sided_power"] = powers
    if not all(map(looks_zero_filled, powers)):
        return "the scan's spectrum does not show that the missing lines were filled with zeros"
    return None


def _choose_method(parts: Sequence[Part], record: StepRecord) -> tuple[str, Check | None]:
    """The method that suits the scan, and its check. The evidence for the choice goes into `record`."""
    # Parts are fitted together, so they must be treated alike: the first is checked for all.
    first = parts[0]
    plain = check_unringing(first.series, first.head)
    if not any(part.series.protocol.partial_fourier_evidence for part in parts):
        return _PLAIN, plain
    if reason := _why_not_zero_filled(parts, record):
        record.evidence["why_not_rpg"] = reason
        return _PLAIN, plain
    rpg = check_unringing(first.series, first.head, _filling(first))
    if plain and rpg:
        record.evidence["diffusivity_dips"] = {_PLAIN: plain.after, _RPG: rpg.after}
        if rpg.after > (1 + _TIE) * plain.after:
            record.evidence["why_not_rpg"] = "that would leave deeper dips in diffusivity"
            return _PLAIN, plain
    return _RPG, rpg


def _run(work: Workspace, record: StepRecord, _: NoOptions) -> None:
    first = work.parts[0]
    method, check = _choose_method(work.parts, record)
    if not work.scan.judge(check):
        record.back_off("it does not fill the dips in diffusivity that ringing leaves")
        return
    with work.showing("gibbs", first, first.shells[0].volumes[0]):
        for part in work.parts:
            filling = _filling(part) if method == _RPG else None
            remove_ringing(part.series.dwi, part.series.protocol.slice_axis, filling, in_place=True)
    protocol = first.series.protocol
    record.parameters = {"slice_axis": protocol.slice_axis}
    if (share := protocol.partial_fourier) and share < 1:
        record.parameters["partial_fourier"] = share
    if record.evidence:  # Without partial Fourier there was no choice.
        record.parameters["method"] = method
    if method == _RPG:
        record.parameters["phase_axis"] = protocol.phase_axis


def _summary(record: StepRecord) -> str:
    parameters = record.parameters
    plain = (
        f"Local subvoxel shifts, in the slices stacked along image axis {'ijk'[parameters['slice_axis']]}."
    )
    if parameters.get("method") == _RPG:
        return (
            f"{plain} The wider ringing of zero-filled partial Fourier ({parameters['partial_fourier']:g}) "
            f"was removed too, along axis {'ijk'[parameters['phase_axis']]}."
        )
    if reason := record.evidence.get("why_not_rpg"):
        return f"{plain} No wider ringing of partial Fourier was removed, since {reason}."
    return plain


def _figure(_: StepRecord, pictures: Pictures) -> Figure:
    panels = [*before_and_after(pictures, "gibbs"), removed(pictures, "gibbs")]
    return Figure(panels, "An unweighted slice. What was removed should be fine ripples along sharp edges.")


def _sentence(record: StepRecord) -> str:
    plain = "Gibbs ringing was removed by local subvoxel shifts in the slice plane (Kellner et al., 2016)."
    if record.parameters.get("method") != _RPG:
        return plain
    return (
        f"{plain} The wider ringing of zero-filled partial Fourier was removed by a second set of shifts "
        "along the phase encoding (after Lee et al., 2021), modified to preserve edges and with a slight "
        "compensating sharpening."
    )


STEP = Step(
    name="gibbs",
    title="Gibbs ringing",
    corrects="Gibbs ringing",
    phase=Phase.ACQUIRED,
    options=NoOptions,
    sidecar_keys=_sidecar_keys,
    objection=lambda parts, _: strongest(parts, _narrow, crop, _unmodelled),
    run=_run,
    measures=(DIFFUSIVITY_DIPS,),
    summary=_summary,
    figure=_figure,
    sentence=_sentence,
    references={
        "Kellner et al., 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact "
        "removal based on local subvoxel-shifts. Magnetic Resonance in Medicine 76:1574–1581.",
        "Lee et al., 2021": "Lee HH, Novikov DS, Fieremans E (2021). Removal of partial Fourier-induced "
        "Gibbs (RPG) ringing artifacts in MRI. Magnetic Resonance in Medicine 86:2733–2750.",
    },
)
