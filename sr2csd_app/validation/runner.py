"""Running the cases of an experiment, each of them once, and writing its tables."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._version import __version__
from ..bids.files import write_json, write_tsv
from ..core.errors import InputError
from ..execution.executor import Job, Resources, run_jobs
from ..records.store import FORMAT_VERSION, checksum, fingerprint, read_versioned
from .study import Case, Row
from .tables import CONDITIONS, TEST_COLUMNS, compare_methods, summarise

log = logging.getLogger(__name__)

_CASE_BYTES = 2**31


def _described(case: Case) -> dict[str, Any]:
    return asdict(case) | {"settings": case.settings.model_dump()}


def _stored(folder: Path, name: str, case: Case) -> Path:
    """Where the case's rows are kept. Input files count by their content, and not by their place."""
    contents = {
        "geometry": case.geometry and checksum(case.geometry),
        "files": list(map(checksum, case.files)),
    }
    return folder / "cases" / f"{name}-{fingerprint(__version__, _described(case) | contents)}.json"


def _label(case: Case) -> str:
    snr = f", SNR {case.snr:g}" if case.snr else ""
    return f"{case.acquisition}, {case.data}{snr}, draw {case.draw}"


def run_experiment(
    folder: Path, name: str, measure: Callable[[Case], list[Row]], cases: Sequence[Case], resources: Resources
) -> None:
    """Measure the `cases` that `folder` does not hold yet, and write `<name>.tsv` and its companions."""
    paths = {_label(case): _stored(folder, name, case) for case in cases}
    cases = list({_label(case): case for case in cases}.values())
    jobs = [Job(_label(c), measure, (c,), _CASE_BYTES) for c in cases if not read_versioned(paths[_label(c)])]
    log.info("%s: %d cases, of which %d are already done", name, len(cases), len(cases) - len(jobs))
    failures = []
    for number, outcome in enumerate(run_jobs(jobs, resources), 1):
        log.info("%s %d/%d: %s", name, number, len(jobs), outcome.name)
        if outcome.error:
            failures.append(f"{name} ({outcome.name}): {outcome.error}")
        else:
            write_json(paths[outcome.name], {"FormatVersion": FORMAT_VERSION, "Rows": outcome.result})
    if failures:
        raise InputError("\n".join(failures))
    keys = (*CONDITIONS, "draw")
    rows = [
        {key: getattr(case, key) for key in keys} | row
        for case in cases
        for row in (read_versioned(paths[_label(case)]) or {})["Rows"]
    ]
    write_tsv(folder / f"{name}.tsv", rows)
    if name != "strength":
        write_tsv(folder / f"{name}_summary.tsv", summarise(rows))
        write_tsv(folder / f"{name}_statistics.tsv", compare_methods(rows), TEST_COLUMNS)
    shared = {key: value for key, value in _described(cases[0]).items() if key not in keys}
    record = {"FormatVersion": FORMAT_VERSION, "Version": __version__, "Parameters": shared, "Rows": rows}
    write_json(folder / f"{name}.json", record)
