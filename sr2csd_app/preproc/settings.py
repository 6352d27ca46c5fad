"""Settings of the preprocessing."""

from typing import Any, Literal

from pydantic import Field, field_validator

from ..core.section import Section

Step = Literal["denoise", "gibbs", "motion", "sdc", "bias"]
STEPS: tuple[Step, ...] = ("denoise", "gibbs", "motion", "sdc", "bias")


class PreprocSettings(Section):
    """Which corrections run. Their order is fixed: that of `STEPS`."""

    steps: Literal["auto"] | tuple[Step, ...] = "auto"
    """`auto` runs what suits the data and its metadata. A list runs those steps wherever they can run."""
    replace_slices: bool = True
    """Whether `motion` replaces the dropped-out slices that it finds."""
    dropout_threshold: float = Field(default=4.0, ge=2)
    """Standard deviations by which a slice must be darker than its prediction to count as dropped out."""

    @field_validator("steps", mode="before")
    @classmethod
    def _in_order(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list | tuple):
            raise ValueError("give auto, none or a list of steps")
        if list(names) == ["auto"]:
            return "auto"
        if list(names) == ["none"]:
            return ()
        for name in names:
            if name not in STEPS:
                raise ValueError(
                    f"{name!r} is no step: give auto or none alone, or some of {', '.join(STEPS)}"
                )
        return tuple(step for step in STEPS if step in names)
