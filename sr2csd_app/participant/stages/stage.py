"""What a stage declares. A stage is a set of files that are made together, and made again together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ...records.runs import Run
from ...records.stages import SettingValues, StageData
from ...records.store import fingerprint
from ..plan import RunPlan

if TYPE_CHECKING:
    from .work import Work
    from .writer import Writer


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    """A stage of one run. Equal fingerprint, equal result."""

    kind: str
    name: str
    """Of its record."""
    settings: SettingValues
    """Those that it reads. The group level pools only runs that agree in them."""
    inputs: Sequence[object] = ()
    """What else it reads, apart from earlier stages."""
    after: "Stage | None" = None
    """The stage whose results it builds on."""
    fit_key: str | None = None
    """The fit that it belongs to, such as `sr2csd-fibre`; None if all the fits share it."""
    needs_raw: bool = False
    """Whether it wants the signal from before denoising."""
    run: Callable[["Work", "Writer"], StageData]
    """Computes it, writes its files, and returns the content of its record."""

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that it reads."""
        return fingerprint(self.name, self.settings, self.inputs, self.after and self.after.fingerprint)


@dataclass(frozen=True, kw_only=True)
class StageKind:
    """All that the app knows of a kind of stage."""

    name: str
    """The `kind` of its stages."""
    declare: Callable[[RunPlan, Sequence[Stage]], list[Stage]]
    """Its stages in a run, given the earlier ones."""
    sentences: Callable[[Run], list[str]] = lambda run: []
    """For the methods text. They hold no name and no figure that differs between subjects."""


def stage_of(stages: Sequence[Stage], kind: str) -> Stage:
    """The only one of `stages` that is of this kind."""
    (stage,) = (stage for stage in stages if stage.kind == kind)
    return stage
