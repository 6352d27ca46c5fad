"""The participant level: run the plan's jobs, write the reports, and sum up."""

import logging
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..bids.files import write_text
from ..bids.locks import discard_idle_locks
from ..core.wording import count, gigabytes
from ..execution.executor import Job, Outcome, Resources, jobs_at_once, run_jobs
from ..fod.methods import METHODS
from ..records.dataset import describe_dataset
from ..records.stages import FieldMapVerdict
from .inputs.scheme import describe_shells, joint_gradients
from .plan import Plan, RunPlan
from .reports import refresh_citation, refresh_report, report_is_due
from .run import RunResult, process_run

log = logging.getLogger(__name__)


@dataclass
class Summary:
    """What became of each selected run, by name."""

    skipped: dict[str, str]
    failed: dict[str, str]
    processed: list[str] = field(default_factory=list)
    up_to_date: list[str] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)

    @property
    def succeeded(self) -> bool:
        """Whether nothing failed, and there are results."""
        return not self.failed and bool(self.processed or self.up_to_date)

    def lines(self) -> list[str]:
        """The closing summary."""
        counts = len(self.processed), len(self.up_to_date), len(self.skipped), len(self.failed)
        return [
            "Summary: {} processed, {} up to date, {} skipped, {} failed".format(*counts),
            *(f"  warning  {name}: {text}" for name in sorted(self.warnings) for text in self.warnings[name]),
            *(f"  skipped  {name}: {reason}" for name, reason in sorted(self.skipped.items())),
            *(f"  FAILED   {name}: {cause}" for name, cause in sorted(self.failed.items())),
        ]


def _job(run: RunPlan, output_dir: Path, report: bool) -> RunResult:
    result = process_run(run, output_dir)
    if report:
        with suppress(Exception):  # The run is done. The closing round of reports tries again, and tells.
            refresh_report(output_dir, run.subject)
    return result


def _jobs(plan: Plan, output_dir: Path) -> list[Job]:
    last = {run.subject: run for run in plan.runs}
    return [
        Job(run.source, _job, (run, output_dir, last[run.subject] is run), run.memory) for run in plan.runs
    ]


def _verdict_row(verdict: FieldMapVerdict) -> tuple[str, str]:
    return "field map" if verdict.used else "not used", f"{verdict.file}: {verdict.reason}"


def _input_rows(run: RunPlan) -> list[tuple[str, str]]:
    """How the input is understood, for the dry run and the log alike."""
    return [
        *map(_verdict_row, run.fieldmap_verdicts),
        ("sign rule", run.sign_rule),
        *(("note", note) for note in run.notes),
    ]


def _describe_run(run: RunPlan) -> list[str]:
    grid = " × ".join(map(str, run.parts[0].header.shape[:3]))
    has_prior = any(METHODS[name].has_prior for name in run.settings.methods)
    prior = f" ({run.settings.fod.prior} prior)" if has_prior else ""
    rows = [
        *(("input", part.name) for part in run.parts),
        *_input_rows(run),
        ("volumes", f"{describe_shells(joint_gradients(run.parts))}; {grid} voxels"),
        ("mask", str(run.mask or "estimated")),
        ("steps", ", ".join(step.name for step in run.steps if step.run) or "none"),
        *(("left out", f"{step.name}: {step.reason}") for step in run.steps if not step.run),
        *([("output", run.space.describe())] if run.space else []),
        ("model", f"{run.tissue_model} with {', '.join(run.tissues)}: {run.tissue_reason}"),
        ("methods", ", ".join(run.settings.methods) + prior),
        ("memory", f"about {gigabytes(run.memory)}"),
        *(("warning", warning) for warning in run.warnings),
    ]
    return [run.source, *(f"  {label:<10} {text}" for label, text in rows)]


def _describe_load(plan: Plan, resources: Resources) -> str:
    if resources.scheduler:
        return f"{count(len(plan.runs), 'run')} on the Dask cluster at {resources.scheduler}"
    width = jobs_at_once(_jobs(plan, Path()), resources)
    return f"{count(len(plan.runs), 'run')}, {width} at a time, on {count(resources.cpus, 'thread')} in all"


def describe_plan(plan: Plan, resources: Resources) -> list[str]:
    """The lines of `--dry-run`."""
    return [
        *(line for run in plan.runs for line in _describe_run(run)),
        f"Plan: {_describe_load(plan, resources)}; "
        f"{len(plan.skipped)} skipped, {count(len(plan.problems), 'problem')}",
        *(f"  warning  {warning}" for warning in plan.warnings),
        *(f"  not used {verdict.file}: {verdict.reason}" for verdict in plan.idle_fieldmaps),
        *(f"  skipped  {name}: {reason}" for name, reason in sorted(plan.skipped.items())),
        *(f"  PROBLEM  {name}: {cause}" for name, cause in sorted(plan.problems.items())),
    ]


def _note(outcome: Outcome, output_dir: Path, summary: Summary) -> bool:
    """Keep a failure's traceback in a log file, or remove an earlier one. Returns whether it succeeded."""
    path = output_dir / "logs" / f"{outcome.name}_error.log"
    if outcome.error is None:
        path.unlink(missing_ok=True)
        return True
    summary.failed[outcome.name] = outcome.error
    log.error("%s: %s", outcome.name, outcome.error)
    with suppress(OSError):  # The disk may be what failed.
        write_text(path, f"{outcome.error}\n\n{outcome.details or ''}")
        summary.failed[outcome.name] += f" (details in {path})" if outcome.details else ""
    return False


def run_participant(plan: Plan, bids_dir: Path, output_dir: Path, resources: Resources) -> Summary:
    """Process every planned run. A run that fails is listed, and the others go on."""
    summary = Summary(plan.skipped, {})
    for warning in plan.warnings:
        log.warning("%s", warning)
    describe_dataset(output_dir, bids_dir)
    for name, cause in plan.problems.items():
        _note(Outcome(name, error=cause), output_dir, summary)
    log.info("%s", _describe_load(plan, resources))
    for run in plan.runs:
        log.info(
            "%s: %s with %s: %s", run.source, run.tissue_model, ", ".join(run.tissues), run.tissue_reason
        )
        for label, text in _input_rows(run):
            log.info("%s: %s: %s", run.source, label, text)
        for warning in run.warnings:
            log.warning("%s: %s", run.source, warning)
    for verdict in plan.idle_fieldmaps:
        log.info("%s: %s", *_verdict_row(verdict))
    with closing(run_jobs(_jobs(plan, output_dir), resources)) as outcomes:
        for number, outcome in enumerate(outcomes, 1):
            if _note(outcome, output_dir, summary):
                (summary.processed if outcome.result.computed else summary.up_to_date).append(outcome.name)
                summary.warnings[outcome.name] = outcome.result.warnings
                state = "done" if outcome.result.computed else "up to date"
                log.info("%s: %s (%d of %d)", outcome.name, state, number, len(plan.runs))
    memory = {run.subject: run.memory for run in plan.runs}
    reports = [
        Job(f"sub-{subject}_report", refresh_report, (output_dir, subject), memory[subject])
        for subject in memory
        if report_is_due(output_dir, subject)
    ]
    with closing(run_jobs(reports, resources)) as outcomes:
        for outcome in outcomes:
            _note(outcome, output_dir, summary)
    refresh_citation(output_dir)
    discard_idle_locks(output_dir)
    return summary
