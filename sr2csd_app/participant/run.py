"""One run as a job: under the scan's lock, do the stages that are not up to date, then record the run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ..bids.locks import locked
from ..core.errors import InputError
from ..fod.methods import METHODS, PRIOR_SETTINGS
from ..fod.priors import PRIORS
from ..records.runs import Run, assemble_run
from ..records.stages import RunData, StageData
from ..records.store import Store, fingerprint
from .other_names import remove_former_names, unlist_overlapping
from .plan import RunPlan
from .stages import STAGE_KINDS
from .stages.stage import Stage, stage_of
from .stages.work import Work


@dataclass(frozen=True)
class RunResult:
    """Whether anything had to be computed, and the run's warnings."""

    computed: bool
    warnings: list[str]


def process_run(plan: RunPlan, output_dir: Path) -> RunResult:
    """Bring the results of one scan up to date."""
    store = Store(output_dir / plan.folder, plan.source)
    with locked(output_dir, plan.source):
        store.discard_drafts()
        stages = declare_stages(plan)
        due = [stage for stage in stages if not store.current(stage.name, stage.fingerprint)]
        with _naming_the_input(plan):
            Work(plan, store, stages, due).run()
        run = _record_run(plan, output_dir, store, stages)
    remove_former_names(plan, output_dir)
    return RunResult(bool(due), run.warnings)


def declare_stages(plan: RunPlan, shared: Sequence[Stage] = ()) -> list[Stage]:
    """The stages of a run in running order. Those that all fits share are declared anew, unless given."""
    stages = list(shared)
    for kind in STAGE_KINDS:
        if not any(stage.kind == kind.name for stage in shared):
            stages += kind.declare(plan, stages)
    # Each fit is finished before the next begins, so that only its FODs are held.
    fits = [None, *(stage.fit_key for stage in stages)]
    return sorted(stages, key=lambda stage: fits.index(stage.fit_key))


@contextmanager
def _naming_the_input(plan: RunPlan) -> Iterator[None]:
    """Array code knows no paths, so the scan's is put in front of its messages."""
    try:
        yield
    except InputError as error:
        path = plan.parts[0].header.path
        if Path(str(error).partition(": ")[0]).is_absolute():
            raise
        raise InputError(f"{path}: {str(error).removeprefix(f'{path.name}: ')}") from error


def _every_fit(
    plan: RunPlan, store: Store, stages: Sequence[Stage]
) -> tuple[dict[str, list[Stage]], list[str]]:
    """The stages of the fits asked for now and of earlier ones that still match; and the keys of the others.

    An earlier fit keeps the weight and strength of its own prior, which mean nothing to another prior.
    """
    shared = [stage for stage in stages if stage.fit_key is None]

    def fit_stages(method: str, **changes: object) -> list[Stage]:
        fod = plan.settings.fod.model_copy(update=changes)
        settings = plan.settings.model_copy(update={"methods": (method,), "fod": fod})
        return declare_stages(replace(plan, settings=settings), shared)[len(shared) :]

    fits: dict[str, list[Stage]] = {}
    stale = []
    for method in METHODS.values():
        for prior in PRIORS if method.has_prior else [plan.settings.fod.prior]:
            first = fit_stages(method.name, prior=prior)[0]
            key = str(first.fit_key)
            if asked := [stage for stage in stages if stage.fit_key == key]:
                fits[key] = asked
            elif record := store.read(first.name):
                stored = record.content(StageData).settings
                own = {name: stored[f"fod.{name}"] for name in PRIOR_SETTINGS if f"fod.{name}" in stored}
                earlier = fit_stages(method.name, **own)
                if all(store.current(stage.name, stage.fingerprint) for stage in earlier):
                    fits[key] = earlier
                else:
                    stale.append(key)
    return fits, stale


def _record_run(plan: RunPlan, output_dir: Path, store: Store, stages: Sequence[Stage]) -> Run:
    fits, stale = _every_fit(plan, store, stages)
    every = [stage for stage in stages if stage.fit_key is None]
    every += [stage for own in fits.values() for stage in own]
    left = f"The files of {', '.join(stale)} are from other input or settings, and are not part of this run."
    data = RunData(
        source=plan.source,
        variant=plan.variant,
        inputs=[part.name for part in plan.parts],
        tissue_model=plan.tissue_model,
        tissue_model_reason=plan.tissue_reason,
        preproc=stage_of(stages, "preproc").name,
        tensor=stage_of(stages, "tensor").name,
        response=stage_of(stages, "response").name,
        fits={key: (stage_of(own, "fit").name, stage_of(own, "peaks").name) for key, own in fits.items()},
        stages={stage.name: stage.fingerprint for stage in every},
        warnings=[*plan.warnings, left] if stale else plan.warnings,
        fieldmap_verdicts=plan.fieldmap_verdicts,
        sign_rule=plan.sign_rule,
        notes=plan.notes,
    )
    name = plan.stage_name("run", plan.tissue_model)
    run = assemble_run(output_dir, store.record_path(name), data, fingerprint(data))
    if run is None:
        raise InputError(f"{store.folder}: files were changed or removed while this job ran; run it again")
    data = replace(data, methods=methods_paragraphs(run))
    unlist_overlapping(plan, store)
    if not store.current(name, fingerprint(data)):
        with store.write(name, fingerprint(data)) as draft:
            draft.data = data
    return run


def methods_paragraphs(run: Run) -> list[str]:
    """The methods text: a paragraph on preprocessing, and one on all that follows."""
    first, *others = (kind.sentences(run) for kind in STAGE_KINDS)
    return [" ".join(first), " ".join(sentence for sentences in others for sentence in sentences)]
