"""The step `gibbs`: removal of ringing in each slice."""

from ..acquisition import Protocol
from ..checks.signal import DIFFUSIVITY_DIPS, check_unringing
from ..gibbs import MIN_SIZE, remove_ringing
from ..objections import Objection, crop, slice_width, strongest
from ..pictures import Figure, Pictures, before_and_after, removed
from ..result import StepRecord
from ..workspace import Workspace
from .step import NoOptions, Phase, Step

_FOURIER_KEYS = ("PartialFourier", "PartialFourierEnabled")


def _sidecar_keys(series: Protocol) -> list[str]:
    is_stated = any(key in series.stated for key in _FOURIER_KEYS)
    return series.slice_axis_keys + ([] if is_stated else ["ScanOptions"])


def _narrow(part: Protocol) -> Objection | None:
    if (width := slice_width(part)) < MIN_SIZE:
        return Objection(f"the slices are only {width} voxels wide", binding=True)
    return None


def _partial_fourier(part: Protocol) -> Objection | None:
    if evidence := part.partial_fourier_evidence:
        return Objection(
            f"the scan has partial Fourier ({evidence}), whose ringing the method does not model"
        )
    if part.partial_fourier is None and (faults := part.faults(*_FOURIER_KEYS)):
        return Objection(f"{part.name} may have partial Fourier: {faults[0]}", faulty=True)
    return None


def _run(work: Workspace, record: StepRecord, _: NoOptions) -> None:
    first = work.parts[0]
    # Parts are fitted together, so they must be equally sharp: the first decides for all.
    if not work.scan.judge(check_unringing(first.series, first.head)):
        record.back_off("it does not fill the dips in diffusivity that ringing leaves")
        return
    with work.showing("gibbs", first, first.shells[0].volumes[0]):
        for part in work.parts:
            remove_ringing(part.series.dwi, part.series.protocol.slice_axis, in_place=True)
    record.parameters = {"slice_axis": first.series.protocol.slice_axis}
    if (share := first.series.protocol.partial_fourier) and share < 1:
        record.parameters["partial_fourier"] = share


def _summary(record: StepRecord) -> str:
    axis = "ijk"[record.parameters["slice_axis"]]
    return f"Local subvoxel shifts, in the slices stacked along image axis {axis}."


def _figure(_: StepRecord, pictures: Pictures) -> Figure:
    panels = [*before_and_after(pictures, "gibbs"), removed(pictures, "gibbs")]
    return Figure(panels, "An unweighted slice. What was removed should be fine ripples along sharp edges.")


def _sentence(_: StepRecord) -> str:
    return "Gibbs ringing was removed by local subvoxel shifts in the slice plane (Kellner et al., 2016)."


STEP = Step(
    name="gibbs",
    title="Gibbs ringing",
    corrects="Gibbs ringing",
    phase=Phase.ACQUIRED,
    options=NoOptions,
    sidecar_keys=_sidecar_keys,
    objection=lambda parts, _: strongest(parts, _narrow, crop, _partial_fourier),
    run=_run,
    measures=(DIFFUSIVITY_DIPS,),
    summary=_summary,
    figure=_figure,
    sentence=_sentence,
    references={
        "Kellner et al., 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing artifact "
        "removal based on local subvoxel-shifts. Magnetic Resonance in Medicine 76:1574–1581.",
    },
)
