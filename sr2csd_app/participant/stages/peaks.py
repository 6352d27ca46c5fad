"""The stages that find the peaks of each fit."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...bids.images import read_masked
from ...core.peaks import find_peaks
from ...core.wording import listed
from ...execution.console import step
from ...fod.settings import PeakSettings
from ...records import sidecars
from ...records.fit_names import FitName
from ...records.rounding import VALUE_ROUNDING, round_values
from ...records.runs import Run
from ...records.stages import FitData, FitQuality, PeaksData, Seconds
from ..plan import RunPlan
from .stage import Stage, StageKind
from .work import Work
from .writer import Writer


def _declare(plan: RunPlan, earlier: Sequence[Stage]) -> list[Stage]:
    options = plan.settings.fod.peaks
    return [
        Stage(
            kind="peaks",
            name=fit.name.removesuffix("fit") + "peaks",
            settings={f"fod.peaks.{key}": value for key, value in vars(options).items()},
            after=fit,
            fit_key=fit.fit_key,
            run=partial(_run, fit, options),
        )
        for fit in earlier
        if fit.kind == "fit"
    ]


def _run(fit: Stage, options: PeakSettings, work: Work, writer: Writer) -> PeaksData:
    record = work.record(fit)
    data = record.content(FitData)
    name = FitName(work.plan.tissue_model, data.method, data.prior)
    fods = work.take_fods(name.key)
    if fods is None:
        fods = read_masked(record.files["WM"], work.grid[0])
    timed: Seconds = {}
    with step(f"{name.key} peaks", timed):
        peaks = find_peaks(fods, count=options.count, threshold=options.threshold)
    seconds = {"peaks": sum(timed.values())}
    writer.rows(
        "peaks",
        writer.stem("dwimap", name.desc, model=name.model, param="peaks"),
        round_values(peaks),
        work.grid,
        [writer.uri(writer.stem("dwimap", name.desc, model=name.model, param="fod", label="WM"))],
        Description="Maxima of the WM FOD: xyz triplets scaled by amplitude, strongest first",
        Model=sidecars.model(name, data.parameters),
        Peaks={"Count": options.count, "Threshold": options.threshold},
        Seconds=seconds,
        OrientationEncoding=sidecars.vector_encoding(),
        Rounding=VALUE_ROUNDING,
    )
    counts = peaks.any(-1).sum(-1)
    quality = FitQuality(
        mean_peaks=counts.mean(),
        one_peak=np.mean(counts == 1),
        two_peaks=np.mean(counts == 2),
        three_or_more_peaks=np.mean(counts >= 3),
    )
    return PeaksData(qc=quality, seconds=seconds)


def _sentences(run: Run) -> list[str]:
    rules = dict.fromkeys(
        f"up to {fit.settings['fod.peaks.count']} per voxel above "
        f"{fit.settings['fod.peaks.threshold']:.0%} of the largest"
        for fit in run.fits.values()
    )
    return [f"Their peaks were found, {listed(list(rules), 'or')}."]


KIND = StageKind(name="peaks", declare=_declare, sentences=_sentences)
