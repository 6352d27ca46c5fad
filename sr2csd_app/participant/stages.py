"""The stages of a run, and a fingerprint of all that each depends on. Equal fingerprint, equal result."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._version import __version__
from ..bids.names import join_entities, join_words
from ..bids.series import Series
from ..fod.settings import FodSettings, Method
from ..records.store import fingerprint
from ..settings.config import flatten
from .plan import RunPlan

PRIOR_KEYS = {"rho", "prior", "strength"}
_PENALTY_KEYS = {"k1", "k2", "tau"}


@dataclass(frozen=True)
class Stage:
    """The name of a stage's record, its fingerprint, and the settings, by dotted key, that went into it."""

    name: str
    fingerprint: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class Model:
    """A method as it appears in names, with its two stages."""

    method: Method
    name: str
    desc: str
    fit: Stage
    peaks: Stage

    @property
    def key(self) -> str:
        """What tells this fit from the others of its run."""
        return "-".join(filter(None, [self.name, self.desc]))


def stage_name(plan: RunPlan, kind: str, model: str = "", desc: str = "") -> str:
    """The name of a record, such as `model-csd_desc-dirs45_fit`."""
    entities = join_entities({"model": model, "desc": join_words(desc, plan.variant)})
    return "_".join(filter(None, [entities, kind]))


def _stage(name: str, settings: dict[str, Any], *inputs: Any) -> Stage:
    return Stage(name, fingerprint(name, settings, inputs), settings)


def _digest(path: Path) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _content(series: Series) -> list[Any]:
    """Tables and metadata count as they were understood, so saving them in another way redoes nothing."""
    gradients = series.gradients
    table = [series.table.volumes, gradients.bvals, gradients.directions + 0.0]
    return [series.name, _digest(series.header.path), table, series.acquisition, series.preprocessed_by]


def preproc_stage(plan: RunPlan) -> Stage:
    """Reads every input image once, to know it by its content."""
    ran = [step.name for step in plan.steps if step.run]
    options = plan.settings.preproc.model_dump(exclude={"steps"}) if "motion" in ran else {}
    settings = {"version": __version__, "directions": plan.settings.directions}
    settings |= flatten({"steps": ran, **options}, "preproc.")
    series = [[_content(one) for one in group] for group in (plan.parts, plan.fieldmaps)]
    mask = plan.mask and [plan.mask.name, _digest(plan.mask)]
    steps = [asdict(step) for step in plan.steps]
    # Not among the settings, which decide what the group level pools: a mended table is a right table.
    fix_gradients = plan.settings.fix_gradients
    return _stage(stage_name(plan, "preproc"), settings, series, mask, steps, fix_gradients)


def tensor_stage(plan: RunPlan, preproc: Stage) -> Stage:
    """The tensor has no settings."""
    return _stage(stage_name(plan, "tensor"), {}, preproc.fingerprint)


def response_stage(plan: RunPlan, preproc: Stage) -> Stage:
    """Given responses count by their values."""
    if plan.responses:
        settings = {"response": fingerprint([r.coefficients for r in plan.responses.values()])}
    else:
        used = None if len(plan.tissues) > 1 else {"voxels", "shape"}
        settings = flatten(plan.settings.fod.response.model_dump(include=used), "fod.response.")
    name = stage_name(plan, "response", plan.tissue_model)
    return _stage(name, {"tissues": list(plan.tissues), **settings}, preproc.fingerprint)


def model_stages(plan: RunPlan, response: Stage, method: Method, fod: FodSettings) -> Model:
    """The fit and the peaks of `method` under the settings `fod`."""
    multi_tissue = plan.tissue_model == "msmt"
    name = "msmt" + method if multi_tissue else method
    desc = fod.prior if method == "sr2csd" and fod.prior != "tv" else ""
    unused = {"response", "peaks", "super_lmax" if method == "csd" else "lmax"}
    unused |= (set() if method == "sr2csd" else PRIOR_KEYS) | (_PENALTY_KEYS if multi_tissue else set())
    settings = flatten(fod.model_dump(exclude=unused), "fod.") | {"normalise": plan.settings.normalise}
    fit = _stage(stage_name(plan, "fit", name, desc), settings, response.fingerprint)
    peak_settings = flatten(fod.peaks.model_dump(), "fod.peaks.")
    return Model(
        method, name, desc, fit, _stage(stage_name(plan, "peaks", name, desc), peak_settings, fit.fingerprint)
    )
