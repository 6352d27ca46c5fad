"""The checks of preprocessing, summed up to one pair of numbers per run and correction."""

from dataclasses import dataclass
from statistics import fmean

from ..preproc.steps import MEASURES
from ..records.runs import Run


@dataclass(frozen=True)
class Outcome:
    """A measure without its correction and as the scan was fitted, as means over shells and parts."""

    before: float
    after: float
    backed_off: bool
    """Whether the correction made some shell or part clearly worse, and was not applied there."""


def outcomes(run: Run) -> dict[str, Outcome]:
    """By the name of the measure, for those that `run` has."""
    found = {}
    for name in MEASURES:
        if checks := [check for check in run.checks if check.measure.name == name]:
            found[name] = Outcome(
                fmean(check.before for check in checks),
                fmean(check.kept for check in checks),
                any(check.warning for check in checks),
            )
    return found


def measured(runs: list[Run]) -> list[str]:
    """The names of the measures that at least one of `runs` has."""
    present = {check.measure.name for run in runs for check in run.checks}
    return [name for name in MEASURES if name in present]
