"""What will be done, and every problem, found from headers, tables and metadata before any work."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..bids.discovery import Found
from ..bids.masks import read_mask
from ..bids.responses import read_response
from ..bids.series import Series
from ..bids.tables import distinct_axes
from ..config import MIN_DIRECTIONS, Settings
from ..console import count, gigabytes
from ..errors import InputError
from ..executor import Resources
from ..fod.basis import coefficient_count
from ..fod.estimation import choose_tissues
from ..fod.response import Response, fitted_shells
from ..gradients import Gradients
from ..preproc.acquisition import are_opposed
from .preprocess_plan import Decision, plan_steps
from .scans import Scan, find_scans, protocol_of
from .scheme import choose_volumes, joint_gradients

_TISSUES_OF_FILES = {1: ("WM",), 2: ("WM", "CSF"), 3: ("WM", "GM", "CSF")}
_BRAIN_SHARE = 0.25
"""The share of an image that its brain is taken to fill, until a mask is known."""


@dataclass(frozen=True, eq=False)
class RunPlan:
    """All that a job needs to process one scan."""

    source: str
    parts: list[Series]
    fieldmaps: list[Series]
    mask: Path | None
    steps: list[Decision]
    tissues: tuple[str, ...]
    tissue_reason: str
    responses: dict[str, Response] | None
    settings: Settings
    memory: int
    warnings: list[str]

    @property
    def subject(self) -> str:
        """The label, without `sub-`."""
        return self.parts[0].entities["sub"]

    @property
    def folder(self) -> Path:
        """The subject's or session's folder, relative to a dataset."""
        return Path(self.parts[0].name).parent.parent

    @property
    def variant(self) -> str:
        """What `--directions` adds to every name."""
        return f"dirs{self.settings.directions}" if self.settings.directions else ""

    @property
    def tissue_model(self) -> str:
        """`ssst` or `msmt`."""
        return "ssst" if len(self.tissues) == 1 else "msmt"


@dataclass
class Plan:
    """The runs to process; and, by name, the reasons for what is skipped and the causes of what must fail."""

    runs: list[RunPlan] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def read_responses(paths: Sequence[Path], tissue_model: str) -> dict[str, Response] | None:
    """The responses of `--response`, by tissue."""
    if not paths:
        return None
    tissues = _TISSUES_OF_FILES.get(len(paths))
    if tissues is None or tissue_model == ("msmt" if len(paths) == 1 else "ssst"):
        raise InputError(
            f"--response got {count(len(paths), 'file')}, and the tissue model is {tissue_model}: "
            "give WM for ssst, and WM GM CSF or WM CSF for msmt"
        )
    responses = {tissue: read_response(path) for tissue, path in zip(tissues, paths, strict=True)}
    for (tissue, response), path in zip(responses.items(), paths, strict=True):
        if response.coefficients[:, 1:].any() != (tissue == "WM"):
            kind = "isotropic" if tissue == "WM" else "not isotropic"
            raise InputError(f"{path}: stands for {tissue}, but is {kind}; the order is {' '.join(tissues)}")
    left = {tissue: r.coefficients[-1, 0] / r.coefficients[0, 0] for tissue, r in responses.items()}
    if "GM" in left and left["GM"] < left["CSF"]:
        raise InputError(
            f"{paths[1]}: stands for GM, but decays faster than {paths[2]}; the order is WM GM CSF"
        )
    return responses


def _tissues(
    gradients: Gradients, settings: Settings, responses: dict[str, Response] | None
) -> tuple[tuple[str, ...], str]:
    tissues = tuple(responses) if responses else choose_tissues(gradients, settings.tissue_model)
    if settings.tissue_model != "auto":
        reason = "requested"
    elif responses:
        reason = f"{count(len(responses), 'response')} given"
    else:
        reason = f"the scan has {count(len(gradients.shells), 'weighted shell')}"
    if len(tissues) == 1:
        top = gradients.shells[-1]
        reason += f"; the highest shell, b={top.b:.0f}, is fitted" if len(gradients.shells) > 1 else ""
        if distinct_axes(gradients.directions[top.volumes]) < MIN_DIRECTIONS:
            raise InputError(f"the highest shell, b={top.b:.0f}, has fewer than {MIN_DIRECTIONS} directions")
        if settings.normalise:
            raise InputError("--normalise needs a multi-tissue fit; add --tissue-model msmt")
    return tissues, reason


def _for_scan(responses: dict[str, Response], gradients: Gradients) -> dict[str, Response]:
    """The rows that the fit uses. As in MRtrix3, a file without b-values may hold a row for every shell."""
    every = [0.0, *(shell.b for shell in gradients.shells)]
    fitted, chosen = [shell.b for shell in fitted_shells(gradients, len(responses))], {}
    for tissue, response in responses.items():
        if response.bvals is None and len(response.coefficients) == len(every):
            response = response.for_shells(every)
        try:
            chosen[tissue] = response.for_shells(fitted)
        except InputError as error:
            raise InputError(f"--response, {tissue}: {error}") from error
    return chosen


def _image_bytes(series: Sequence[Series]) -> int:
    return sum(4 * math.prod(one.header.shape[:3]) * len(one.gradients) for one in series)


def estimate_memory(scan: Scan, voxels: float | None, settings: Settings) -> int:
    """The peak memory of a run, in bytes, with so many `voxels` in its mask."""
    grid = math.prod(scan.parts[0].header.shape[:3])
    voxels = voxels or _BRAIN_SHARE * grid
    images = _image_bytes([*scan.parts, *scan.fieldmaps])
    joining = max(_image_bytes([part]) for part in scan.parts) if len(scan.parts) > 1 else 0
    signal = 4 * voxels * sum(len(part.gradients) for part in scan.parts)
    raw, noise = (signal, images / 2) if settings.fod.prior == "fibre" else (0, 0)
    preprocessing = images + 200 * grid + max(joining + noise, raw) + signal
    fits = signal + raw + 4 * voxels * 8 * coefficient_count(max(settings.fod.super_lmax, settings.fod.lmax))
    return int(450 * 2**20 + max(preprocessing, fits))


def _check_memory(scan: Scan, needed: int, resources: Resources) -> list[str]:
    if needed <= resources.memory or (resources.scheduler and not resources.mem):
        return []
    limit = "--mem allows" if resources.mem else "this machine grants"
    message = f"it needs about {gigabytes(needed)} of memory, but {limit} {gigabytes(resources.memory)}"
    if resources.mem or _image_bytes(scan.parts) > resources.memory:
        raise InputError(f"{scan.parts[0].header.path}: {message}")
    return [f"This run may be killed: {message}."]


def _plan_run(
    scan: Scan,
    settings: Settings,
    mask: Path | None,
    responses: dict[str, Response] | None,
    resources: Resources,
) -> RunPlan:
    scan.parts, notes = choose_volumes(scan.parts, settings)
    first, gradients = scan.parts[0], joint_gradients(scan.parts)
    tissues, reason = _tissues(gradients, settings, responses)
    protocols = [[protocol_of(series) for series in group] for group in (scan.parts, scan.fieldmaps)]
    steps = plan_steps(protocols[0], protocols[1], settings.preproc, preprocessed=bool(first.preprocessed_by))
    if not any(step.name == "sdc" and step.run for step in steps):
        scan.fieldmaps = []
        if any(are_opposed(protocols[0][0], other) for other in protocols[0]):
            notes.append(
                "Its parts are distorted in opposite directions, and are fitted together without sdc."
            )
    mask = mask or first.mask
    memory = estimate_memory(scan, int(read_mask(mask, first.header).sum()) if mask else None, settings)
    notes += [note for part in scan.parts for note in (part.header.doubt, *part.table.notes) if note]
    return RunPlan(
        source=scan.source,
        parts=scan.parts,
        fieldmaps=scan.fieldmaps,
        mask=mask,
        steps=steps,
        tissues=tissues,
        tissue_reason=reason,
        responses=_for_scan(responses, gradients) if responses else None,
        settings=settings,
        memory=memory,
        warnings=[*scan.warnings, *notes, *_check_memory(scan, memory, resources)],
    )


def make_plan(
    found: Found, settings: Settings, resources: Resources, mask: Path | None, response_files: Sequence[Path]
) -> Plan:
    """Check every selected image, and plan the run of each scan."""
    responses = read_responses(response_files, settings.tissue_model)
    plan = Plan(
        skipped=dict.fromkeys(found.without_dwi, "no diffusion image is selected"), warnings=found.warnings
    )
    folders, epis = defaultdict(list), defaultdict(list)
    for path in found.dwis:
        folders[path.parent].append(path)
    for path in found.epis:
        epis[path.relative_to(found.dataset.root).parts[0]].append(path)
    for folder, dwis in folders.items():
        subject = folder.relative_to(found.dataset.root).parts[0]
        session = find_scans(found.dataset, dwis, epis[subject], settings.preproc)
        plan.skipped |= session.skipped
        plan.problems |= session.problems
        for scan in session.scans:
            try:
                plan.runs.append(_plan_run(scan, settings, mask, responses, resources))
            except InputError as error:
                plan.problems[scan.source] = str(error)
    for series in (series for run in plan.runs for series in run.fieldmaps):
        name = series.header.path.name.partition(".")[0]
        if name in plan.skipped and not plan.skipped[name].endswith("correction"):
            plan.skipped[name] += "; it is used for distortion correction"
    if mask and len({run.subject for run in plan.runs}) > 1:
        plan.warnings.append(f"The one mask {mask} is used for several subjects.")
    return plan
