"""The finished runs of an output folder, for the group level and the reports.

A run is one scan under one choice of `--directions` and of tissue model. Its own record is written last and
names the fingerprint of each of its stages, so a run that is half done or of mixed origin is not listed.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..bids.names import parse_entities
from ..core.gradients import Gradients
from ..preproc.checks import Check
from .store import Record, Store, read_versioned

_FAULTY_VERSIONS = {
    "0.1.0": "whose motion correction could misalign a still head by millimetres, and which checked neither "
    "the b-values against the image nor the table of each part of a scan"
}


@dataclass(frozen=True)
class FitFiles:
    """One method's results."""

    model: str
    """The `model-` entity: `csd`, `supercsd` or `sr2csd`, prefixed with `msmt` for multi-tissue fits."""
    method: str
    """`csd`, `supercsd` or `sr2csd`."""
    prior: str | None
    """`tv` or `fibre` for `sr2csd`."""
    lmax: int
    fods: dict[str, Path]
    """By tissue: WM, and GM and CSF where they were fitted."""
    peaks: Path
    parameters: dict[str, Any]
    calibration: dict[str, Any] | None
    """`strengths`, `losses` and `chosen`."""
    fallback_voxels: int
    settings: dict[str, Any]
    """The settings that this fit and its peaks depend on, by dotted key, beyond those of its run."""
    qc: dict[str, float | None]
    """`mean_peaks`, `one_peak`, `two_peaks`, `three_or_more_peaks`, `coherence` and `strength`."""
    seconds: dict[str, float]
    fingerprint: str


@dataclass(frozen=True)
class FieldMapVerdict:
    """Whether a `file` of the input is read to estimate a scan's field, and why or why not."""

    file: str
    used: bool
    reason: str


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run. All its images share one grid."""

    output_dir: Path
    record: Path
    source: str
    """The input's entities as spelled, such as `sub-01_ses-1_run-02`."""
    variant: str
    """Empty, or such as `dirs45` under `--directions 45`."""
    tissue_model: str
    """`ssst` or `msmt`."""
    tissue_model_reason: str
    inputs: list[str]
    """The series that were fitted together, relative to the input dataset."""
    preprocessed_by: str | None
    """`QSIPrep`, another tool's name, or `another tool` if it is unnamed; None for raw input."""
    shape: tuple[int, int, int]
    affine: np.ndarray
    gradients: Gradients
    files: dict[str, Path]
    """By role: `dwi`, `mask`, `dwiref` (mean b0), `fa`, `md`, `direction` (unit vectors), `response_voxels`
    (1 WM, 2 GM, 3 CSF), `response_WM` and its kin, and, where made, `confounds` and the steps' maps."""
    steps: list[dict[str, Any]]
    """What each preprocessing step did: `name`, `ran`, `reason`, `parameters`, `evidence`, `seconds`."""
    gradient_check: dict[str, Any]
    """The summary of the search for a flipped or swapped axis in the gradient table."""
    response_method: str
    """How the responses were found; `given` if they came from `--response`."""
    fits: dict[str, FitFiles]
    """By model, with `-fibre` appended for the fibre prior; in the order of the methods."""
    settings: dict[str, Any]
    """The settings that all the fits depend on, by dotted key."""
    qc: dict[str, float | None]
    """`snr`, `mask_ml`, `mean_fa`, `bad_voxels`, `mean_fd`, `max_fd`, `dropped_slices`, `response_l0` and
    `response_l2_ratio`; None where not measured."""
    warnings: list[str]
    fingerprint: str
    """Changes whenever any of the run's results may have."""
    fieldmap_verdicts: list[FieldMapVerdict] = field(default_factory=list)
    sign_rule: str = ""
    """How the input's gradient table was turned into scanner axes, and why so. Empty in older records."""
    notes: list[str] = field(default_factory=list)
    """What was inferred about the input, and is no cause for concern."""
    checks: list[Check] = field(default_factory=list)
    """How each correction was judged. Version 0.1.0 made no checks."""

    @property
    def version(self) -> str:
        """The version of the app that computed the run."""
        return self.settings["version"]

    @property
    def version_warning(self) -> str | None:
        """Why the run should be computed again, if its version is known to give wrong results."""
        fault = _FAULTY_VERSIONS.get(self.version)
        return fault and f"computed by version {self.version}, {fault}. Run the participant level again."

    @property
    def entities(self) -> dict[str, str]:
        """Such as `{"sub": "01", "ses": "1", "run": "02"}`."""
        return parse_entities(self.source)

    @property
    def subject(self) -> str:
        """The label, without `sub-`."""
        return self.entities["sub"]

    def pictures(self) -> dict[str, np.ndarray]:
        """The small arrays that preprocessing kept for the report."""
        with np.load(self.files["pictures"]) as arrays:
            return dict(arrays)

    def is_unchanged(self) -> bool:
        """Whether no job has replaced a file of this run since it was listed. Ask after reading."""
        again = read_run(self.output_dir, self.record)
        return again is not None and again.fingerprint == self.fingerprint


@dataclass(frozen=True)
class Listing:
    """The finished runs, and why each of the others, by name, is left out."""

    runs: list[Run]
    unfinished: dict[str, str]


def _fit_files(fit: Record, peaks: Record) -> FitFiles:
    data = fit.data
    return FitFiles(
        **{key: data[key] for key in ("model", "method", "prior", "lmax", "parameters", "calibration")},
        fods={tissue: fit.files[tissue] for tissue in data["tissues"]},
        peaks=peaks.files["peaks"],
        fallback_voxels=data["fallback_voxels"],
        settings=data["settings"] | peaks.data["settings"],
        qc=data["qc"] | peaks.data["qc"],
        seconds=data["seconds"] | peaks.data["seconds"],
        fingerprint=peaks.fingerprint,
    )


def read_run(output_dir: Path, record: Path) -> Run | None:
    """The run that `record` describes, or None if one of its stages is absent or has been replaced."""
    content = read_versioned(record)
    if content is None:
        return None
    data = content["Data"]
    store = Store(record.parent.parent, data["source"])
    stages = {}
    for name, expected in data["stages"].items():
        stage = store.read(name)
        if stage is None or stage.fingerprint != expected:
            return None
        stages[name] = stage
    clean, tensor, response = (stages[data[kind]] for kind in ("preproc", "tensor", "response"))
    return Run(
        output_dir=output_dir,
        record=record,
        **{key: data[key] for key in ("source", "variant", "tissue_model", "tissue_model_reason")},
        **{key: clean.data[key] for key in ("inputs", "preprocessed_by", "steps", "gradient_check")},
        shape=tuple(clean.data["shape"]),
        affine=np.array(clean.data["affine"]),
        gradients=Gradients(np.array(clean.data["bvals"]), np.array(clean.data["directions"])),
        files=clean.files | tensor.files | response.files,
        response_method=response.data["method"],
        fits={key: _fit_files(stages[fit], stages[peaks]) for key, (fit, peaks) in data["fits"].items()},
        settings=clean.data["settings"] | response.data["settings"],
        qc=clean.data["qc"] | tensor.data["qc"] | response.data["qc"],
        warnings=[*data["warnings"], *(w for stage in stages.values() for w in stage.data["warnings"])],
        fingerprint=content["Fingerprint"],
        fieldmap_verdicts=[FieldMapVerdict(**verdict) for verdict in data.get("fieldmap_verdicts", [])],
        sign_rule=data.get("sign_rule", ""),
        notes=data.get("notes", []),
        checks=[Check(**check) for check in clean.data.get("checks", [])],
    )


def _records(output_dir: Path, subjects: Iterable[str] | None, pattern: str) -> list[Path]:
    folders = output_dir.glob("sub-*") if subjects is None else [output_dir / f"sub-{s}" for s in subjects]
    levels = (f"records/{pattern}", f"ses-*/records/{pattern}")
    return sorted(path for folder in folders for level in levels for path in folder.glob(level))


def list_runs(output_dir: Path, subjects: Iterable[str] | None = None) -> Listing:
    """The runs of all or some subjects (labels without `sub-`), sorted by name. No image is read."""
    subjects = None if subjects is None else list(subjects)
    runs, unfinished = [], {}
    for record in _records(output_dir, subjects, "sub-*_run.json"):
        if run := read_run(output_dir, record):
            runs.append(run)
        else:
            name = record.name.removesuffix("_run.json")
            unfinished[name] = (
                "some of its files are missing, or were made again from other input or settings"
            )
    finished = {run.source + (f"_desc-{run.variant}" if run.variant else "") for run in runs}
    listed = finished | {name.replace("_model-ssst", "").replace("_model-msmt", "") for name in unfinished}
    for record in _records(output_dir, subjects, "sub-*_preproc.json"):
        if (name := record.name.removesuffix("_preproc.json")) not in listed:
            unfinished[name] = "it failed, was interrupted, is still running, or is now part of another scan"
    return Listing(runs, unfinished)
