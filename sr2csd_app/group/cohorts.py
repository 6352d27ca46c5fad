"""Sorts runs into cohorts, and says what keeps runs apart or unpaired."""

import re

import numpy as np

from ..bids.names import join_entities, join_words
from ..core.gradients import SHELL_GAP
from ..core.wording import listed
from ..records.group.cohorts import Cohort, CohortKind, Pair, protocol_entities
from ..records.runs import Run
from ..records.stages import SettingValues

_SHELLS = "shells"


def _recipe(run: Run) -> SettingValues:
    """What must not differ between runs that are pooled."""
    fits = {
        f"{key} of {name}": value for name, fit in run.fits.items() for key, value in fit.settings.items()
    }
    shells = [round(shell.b) for shell in run.gradients.shells]
    # Only runs with `--response` have that setting, so the others need a value to differ from it.
    implied = {_SHELLS: shells, "preprocessed by": run.preprocessed_by, "response": "estimated"}
    return implied | run.settings | fits


def _in_words(value: object) -> str:
    """A setting's value as a message gives it, such as `denoise and gibbs`."""
    if isinstance(value, list | tuple):
        return listed([_in_words(item) for item in value]) or "none"
    if isinstance(value, dict):
        return listed([f"{key} {_in_words(item)}" for key, item in value.items()]) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else str(value)


def _conflicts(first: SettingValues, second: SettingValues) -> list[str]:
    """Where two recipes differ. A method that only one of them has is no conflict."""

    def same(key: str) -> bool:
        if key != _SHELLS:
            return first[key] == second[key]
        return len(first[key]) == len(second[key]) and np.allclose(
            first[key], second[key], rtol=0, atol=SHELL_GAP
        )

    return [
        f"{key}: {_in_words(first[key])} against {_in_words(second[key])}"
        for key in first
        if key in second and not same(key)
    ]


def form_cohorts(runs: list[Run]) -> list[Cohort]:
    """Sort runs into cohorts, labelled such as `ssst`, `msmtDirs45` or `ssstAcqHiSet2`."""
    cohorts: list[Cohort] = []
    for run in runs:
        kind = CohortKind(run.tissue_model, run.variant, join_entities(protocol_entities(run)))
        recipe = _recipe(run)
        home = next((c for c in cohorts if c.kind == kind and not _conflicts(c.recipe, recipe)), None)
        if home is None:
            home = Cohort(kind)
            cohorts.append(home)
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
    own = cohort.by_subject[run.subject]
    if pieces := [other.source for other in own if other is not run and Pair(run, other).are_pieces]:
        return f"{pieces[0]} has other directions, and looks like a part of the same scan (see --merge-runs)"
    if len(own) > 1:
        return "the subject's other scans have no method in common with it, or hold the same series"
    for other in sorted(
        cohorts, key=lambda other: (other.kind != cohort.kind, other.kind[:2] != cohort.kind[:2])
    ):
        for candidate in other.by_subject.get(run.subject, []):
            if candidate.inputs != run.inputs:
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
                reasons[run.name] = _why_unpaired(run, cohort, cohorts)
    return reasons
