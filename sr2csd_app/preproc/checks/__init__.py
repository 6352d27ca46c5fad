"""How each correction is judged: by a measure that it does not optimise, taken before and after it.

A correction is applied only if its measure improves. `alignment` and `signal` compute the measures.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Measure:
    """A number that a good correction improves. A change by less than the share `tolerance` is no news."""

    name: str
    """Under which records and the group's table hold it."""
    title: str
    correction: str
    description: str
    higher_is_better: bool
    tolerance: float
    least_gain: float = 0.0
    """The share by which it must improve, for a measure that a needless correction can improve by chance."""


@dataclass(frozen=True)
class Check:
    """A `measure` without and with a correction of `subject`, such as a shell or a part."""

    measure: Measure
    before: float
    after: float
    subject: str = ""

    @property
    def gain(self) -> float:
        """The improvement, as a share of the larger of the two values."""
        change = (self.after - self.before) / max(abs(self.before), abs(self.after), 1e-30)
        return change if self.measure.higher_is_better else -change

    @property
    def helps(self) -> bool:
        """Whether the correction is applied."""
        return self.gain > self.measure.least_gain

    @property
    def kept(self) -> float:
        """The measure of the scan as it is handed on."""
        return self.after if self.helps else self.before

    @property
    def warning(self) -> str | None:
        """What to tell the user, if the correction would have made the scan clearly worse."""
        measure = self.measure
        if self.gain >= -measure.tolerance:
            return None
        where = f" ({self.subject})" if self.subject else ""
        return (
            f"{measure.correction}{where} was not applied, since it made the scan worse: "
            f"{measure.title.lower()} went from {self.before:.3g} to {self.after:.3g}."
        )


def passes(check: Check | None) -> bool:
    """Whether a correction is applied. Where a scan allows no check, the correction's own evidence stands."""
    return check is None or check.helps
