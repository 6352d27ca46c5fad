"""One run as a job: under the scan's lock, do the stages that are not up to date, then record the run."""

import glob
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..bids.files import locked
from ..core.errors import InputError
from ..fod.settings import METHODS
from ..records.runs import read_run
from ..records.store import Store, fingerprint, read_versioned
from . import stages
from .plan import RunPlan
from .stages import Model, Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """Whether anything had to be computed, and the run's warnings."""

    computed: bool
    warnings: list[str]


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


def _compute(pipeline: "Pipeline", tensor: Stage, models: list[Model], due: set[str]) -> None:
    if pipeline.preproc.name in due:
        pipeline.run_preproc()
    if tensor.name in due:
        pipeline.run_tensor(tensor)
    if pipeline.response.name in due:
        pipeline.run_response()
    for model in models:
        fods = pipeline.run_fit(model) if model.fit.name in due else None
        if model.peaks.name in due:
            pipeline.run_peaks(model, fods)
        del fods


def _all_models(
    plan: RunPlan, store: Store, response: Stage, asked: list[Model]
) -> tuple[list[Model], list[str]]:
    """The fits asked for now and the earlier ones that still match them; and the keys of the others."""
    fod, models, stale = plan.settings.fod, [], []
    for method, prior in [*((method, "tv") for method in METHODS), ("sr2csd", "fibre")]:
        model = stages.model_stages(plan, response, method, fod.model_copy(update={"prior": prior}))
        if model.key in (other.key for other in asked):
            models.append(model)
        elif fit := store.read(model.fit.name):
            own = {key: fit.data["settings"].get(f"fod.{key}") for key in stages.PRIOR_KEYS}
            model = stages.model_stages(
                plan, response, method, fod.model_copy(update=own) if method == "sr2csd" else fod
            )
            if all(store.current(stage.name, stage.fingerprint) for stage in (model.fit, model.peaks)):
                models.append(model)
            else:
                stale.append(model.key)
    return models, stale


def _retire_overlapping(plan: RunPlan, store: Store) -> None:
    """Unlist runs that hold the same series under another name, so that no series is counted twice."""
    inputs, prefix = {part.name for part in plan.parts}, glob.escape(f"sub-{plan.subject}")
    for path in (store.folder / "records").glob(f"{prefix}_*_run.json"):
        data = (read_versioned(path) or {}).get("Data")
        if (
            data
            and data["source"] != plan.source
            and data["variant"] == plan.variant
            and inputs & {*data["inputs"]}
        ):
            log.warning("replaces %s, which was fitted from the same series", data["source"])
            path.unlink(missing_ok=True)


def _record_run(plan: RunPlan, store: Store, shared: dict[str, Stage], asked: list[Model]) -> Path:
    models, stale = _all_models(plan, store, shared["response"], asked)
    every = [*shared.values(), *(stage for model in models for stage in (model.fit, model.peaks))]
    left = f"The files of {', '.join(stale)} are from other input or settings, and are not part of this run."
    data = {
        "source": plan.source,
        "variant": plan.variant,
        "inputs": [part.name for part in plan.parts],
        "tissue_model": plan.tissue_model,
        "tissue_model_reason": plan.tissue_reason,
        **{kind: stage.name for kind, stage in shared.items()},
        "fits": {model.key: [model.fit.name, model.peaks.name] for model in models},
        "stages": {stage.name: stage.fingerprint for stage in every},
        "warnings": [*plan.warnings, *([left] if stale else [])],
        "fieldmap_verdicts": [asdict(verdict) for verdict in plan.fieldmap_verdicts],
        "sign_rule": plan.sign_rule,
        "notes": plan.notes,
    }
    name = stages.stage_name(plan, "run", plan.tissue_model)
    _retire_overlapping(plan, store)
    if not store.current(name, fingerprint(data)):
        with store.write(name, fingerprint(data)) as draft:
            draft.data |= data
    return store.record_path(name)


def process_run(plan: RunPlan, output_dir: Path) -> RunResult:
    """Bring the results of one scan up to date."""
    store = Store(output_dir / plan.folder, plan.source)
    with locked(output_dir, plan.source):
        store.discard_drafts()
        preproc = stages.preproc_stage(plan)
        tensor, response = stages.tensor_stage(plan, preproc), stages.response_stage(plan, preproc)
        models = [stages.model_stages(plan, response, m, plan.settings.fod) for m in plan.settings.methods]
        wanted = [preproc, tensor, response, *(stage for m in models for stage in (m.fit, m.peaks))]
        due = {stage.name for stage in wanted if not store.current(stage.name, stage.fingerprint)}
        if due:
            from .pipeline import (
                Pipeline,
            )  # Loads the compiler, which a run that is up to date does not need.

            fibre = any(model.desc == "fibre" and model.fit.name in due for model in models)
            with _naming_the_input(plan):
                _compute(Pipeline(plan, store, preproc, response, fibre), tensor, models, due)
        record = _record_run(
            plan, store, {"preproc": preproc, "tensor": tensor, "response": response}, models
        )
        run = read_run(output_dir, record)
    if run is None:
        raise InputError(f"{store.folder}: files were changed or removed while this job ran; run it again")
    return RunResult(bool(due), run.warnings)
