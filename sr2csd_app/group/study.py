"""Everything that one run of the group level found, for its tables and its report."""

from dataclasses import dataclass, field
from pathlib import Path

from ..settings.group import GroupSettings
from .analysis import Analysis
from .quality import Measure
from .template import Template


@dataclass(eq=False)
class Study:
    """It holds numbers and paths but no images, so it stays small for any number of subjects."""

    settings: GroupSettings
    template: Template | None
    analyses: list[Analysis]
    failed_pairs: dict[str, str]
    unpaired: dict[str, str]
    unfinished: dict[str, str]
    """Like the two above, a reason by name."""
    warnings: list[str]
    quality: dict[str, list[Measure]] = field(default_factory=dict)
    responses: dict[str, list[Path]] = field(default_factory=dict)
    mean_maps: dict[str, dict[str, Path]] = field(default_factory=dict)
    """Like the two above, by the label of the analysis."""
