"""Which runs may be pooled, and which of them repeat each other."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ..bids.names import join_entities, join_words
from ..core.gradients import SHELL_GAP
from ..records.runs import Run

_OCCASION = ("ses", "run")
_SHELLS = "shells"


def protocol_entities(run: Run) -> dict[str, str]:
    """The entities, such as `acq` and `dir`, that repeated scans have in common."""
    return {key: value for key, value in run.entities.items() if key not in ("sub", *_OCCASION)}


def occasion(run: Run) -> dict[str, str]:
    """The entities that tell repeated scans apart."""
    return {key: value for key, value in run.entities.items() if key in _OCCASION}


def run_name(run: Run) -> str:
    """A run's name in messages, which tells its variants apart."""
    remarks = ", ".join(
        word for word in (run.tissue_model * (run.tissue_model != "ssst"), run.variant) if word
    )
    return f"{run.source} ({remarks})" if remarks else run.source


def _recipe(run: Run) -> dict[str, Any]:
    """What must not differ between runs that are pooled."""
    fits = {
        f"{key} of {name}": value for name, fit in run.fits.items() for key, value in fit.settings.items()
    }
    shells = [round(shell.b) for shell in run.gradients.shells]
    # Only runs with `--response` have that setting, so the others need a value to differ from it.
    implied = {_SHELLS: shells, "preprocessed by": run.preprocessed_by, "response": "estimated"}
    return implied | run.settings | fits


def _conflicts(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """Where two recipes differ. A method that only one of them has is no conflict."""

    def same(key: str) -> bool:
        a, b = first[key], second[key]
        return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=SHELL_GAP) if key == _SHELLS else a == b

    return [f"{key}: {first[key]} against {second[key]}" for key in first if key in second and not same(key)]


@dataclass(frozen=True)
class Pair:
    """Two scans of one subject with one protocol."""

    first: Run
    second: Run

    @property
    def subject(self) -> str:
        return self.first.subject

    @property
    def across(self) -> str:
        """`sessions` or `runs`."""
        return "runs" if self.first.entities.get("ses") == self.second.entities.get("ses") else "sessions"

    @property
    def models(self) -> list[str]:
        """The fits that both scans have."""
        return [model for model in self.first.fits if model in self.second.fits]

    @property
    def name(self) -> str:
        """Such as `sub-01_acq-hi_pair-ses1+ses2_desc-ssstDirs45`."""
        sides = ("".join(map("".join, occasion(run).items())) for run in (self.first, self.second))
        rest = {"pair": "+".join(sides), "desc": join_words(self.first.tissue_model, self.first.variant)}
        return join_entities({"sub": self.subject, **protocol_entities(self.first), **rest})


@dataclass(eq=False)
class Cohort:
    """Runs of one protocol that were processed alike. Tables call it an analysis."""

    kind: tuple[str, str, str]
    """The tissue model, the variant and the protocol's entities."""
    runs: list[Run] = field(default_factory=list)
    recipe: dict[str, Any] = field(default_factory=dict)
    label: str = ""

    @property
    def variant(self) -> str:
        return self.kind[1]

    @cached_property
    def by_subject(self) -> dict[str, list[Run]]:
        subjects = defaultdict(list)
        for run in self.runs:
            subjects[run.subject].append(run)
        return dict(subjects)

    @cached_property
    def pairs(self) -> list[Pair]:
        """For each subject, every pair across sessions or, if there is none, across runs."""
        pairs = []
        for runs in self.by_subject.values():
            candidates = [Pair(a, b) for a, b in combinations(runs, 2) if not set(a.inputs) & set(b.inputs)]
            usable = [pair for pair in candidates if pair.models]
            pairs += [pair for pair in usable if pair.across == "sessions"] or usable
        return pairs


def form_cohorts(runs: list[Run]) -> list[Cohort]:
    """Sort runs into cohorts, labelled such as `ssst`, `msmtDirs45` or `ssstAcqHiSet2`."""
    cohorts: list[Cohort] = []
    for run in runs:
        kind, recipe = (run.tissue_model, run.variant, join_entities(protocol_entities(run))), _recipe(run)
        home = next((c for c in cohorts if c.kind == kind and not _conflicts(c.recipe, recipe)), None)
        if home is None:
            cohorts.append(home := Cohort(kind))
        home.runs.append(run)
        home.recipe = recipe | home.recipe
    cohorts.sort(key=lambda cohort: (cohort.kind, -len(cohort.runs)))
    stems = [join_words(*re.findall("[A-Za-z0-9]+", " ".join(cohort.kind))) for cohort in cohorts]
    for index, (cohort, stem) in enumerate(zip(cohorts, stems, strict=True)):
        earlier = stems[:index].count(stem)
        cohort.label = f"{stem}Set{earlier + 1}" if earlier else stem
    return cohorts


def _differences(first: Cohort, second: Cohort) -> str:
    names = ("tissue model", "variant", "entities")
    one, other = (
        {name: value or "none" for name, value in zip(names, cohort.kind, strict=True)} | cohort.recipe
        for cohort in (first, second)
    )
    return "; ".join(_conflicts(one, other))


def pooling_warnings(cohorts: list[Cohort]) -> list[str]:
    """What keeps like runs apart, and what differs between those that are pooled."""
    largest = {cohort.kind: cohort for cohort in reversed(cohorts)}
    warnings = [
        f"The analyses {a.label} and {b.label} were not made alike and are kept apart ({_differences(a, b)})."
        for b in cohorts
        if (a := largest[b.kind]) is not b
    ]
    for cohort in cohorts:
        traits = {
            "numbers of weighted volumes": {str((~run.gradients.b0s).sum()) for run in cohort.runs},
            "voxel sizes": {_voxel_size(run) for run in cohort.runs},
            "kinds of repeat": {pair.across for pair in cohort.pairs},
        }
        warnings += [
            f"The analysis {cohort.label} pools different {name}: {'; '.join(sorted(values))}."
            for name, values in traits.items()
            if len(values) > 1
        ]
    return warnings


def _voxel_size(run: Run) -> str:
    return " × ".join(f"{side:.1f}" for side in sorted(np.linalg.norm(run.affine[:3, :3], axis=0))) + " mm"


def _why_unpaired(run: Run, cohort: Cohort, cohorts: list[Cohort]) -> str:
    if len(cohort.by_subject[run.subject]) > 1:
        return "the subject's other scans have no method in common with it, or hold the same series"
    for other in sorted(cohorts, key=lambda other: other.kind[:2] != cohort.kind[:2]):
        for candidate in other.by_subject.get(run.subject, []):
            if candidate.source != run.source:
                return (
                    f"{candidate.source} was not acquired or processed alike ({_differences(cohort, other)})"
                )
    return "it is the subject's only finished scan"


def unpaired_runs(cohorts: list[Cohort]) -> dict[str, str]:
    """Why each run that is in no pair is in none, by name."""
    reasons = {}
    for cohort in cohorts:
        paired = {run for pair in cohort.pairs for run in (pair.first, pair.second)}
        for run in cohort.runs:
            if run not in paired:
                reasons[run_name(run)] = _why_unpaired(run, cohort, cohorts)
    return reasons
