"""Settings of the group level."""

from typing import Literal

from pydantic import Field

from ..core.section import Section


class GroupSettings(Section):
    """docs/group.md explains them."""

    fa_threshold: float = Field(default=0.3, ge=0, lt=1)
    """Scans are compared where the mean of their FA exceeds this."""
    registration: Literal["nonlinear", "rigid", "none"] = "nonlinear"
    """`nonlinear` starts with a rigid step; `none` trusts the scanner coordinates."""
    template: str | None = Field(default=None, pattern=r"^[A-Za-z0-9]+$")
    """The TemplateFlow space of the group's mean maps, such as MNI152NLin2009cAsym."""
