"""The three methods: their names and sources, and the settings that each reads."""

from dataclasses import dataclass

from .equations import PENALTY_SETTINGS
from .priors import PRIORS
from .settings import FodSettings

_CSD_PAPER = "https://doi.org/10.1016/j.neuroimage.2007.02.016"
PRIOR_SETTINGS = ("rho", "prior", "strength")
"""Those of Eq. 8."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to deconvolve. `name` is the value of `--methods`, and `title` is for readers."""

    name: str
    title: str
    long_title: str
    citation: str
    url: str
    lmax_setting: str
    has_prior: bool = False

    @property
    def cited(self) -> str:
        """As the methods text names it."""
        return f"{self.long_title} ({self.title}; {self.citation})"

    def reads(self, settings: FodSettings, multi_tissue: bool) -> FodSettings:
        """Those of `settings` that shape this method's fit. The fit is given no others."""
        names = [self.lmax_setting, "solver"]
        if not multi_tissue:
            names += PENALTY_SETTINGS
        if self.has_prior:
            names += [*PRIOR_SETTINGS, *PRIORS[settings.prior].reads]
        return settings.only(names)


CSD = Method(
    name="csd",
    title="CSD",
    long_title="constrained spherical deconvolution",
    citation="Tournier et al., 2007",
    url=_CSD_PAPER,
    lmax_setting="lmax",
)
SUPER_CSD = Method(
    name="supercsd",
    title="Super-CSD",
    long_title="super-resolved constrained spherical deconvolution",
    citation="Tournier et al., 2007",
    url=_CSD_PAPER,
    lmax_setting="super_lmax",
)
SR2_CSD = Method(
    name="sr2csd",
    title="SR²-CSD",
    long_title="spatially regularised super-resolved constrained spherical deconvolution",
    citation="Taskin et al., 2026",
    url="https://doi.org/10.1016/j.neuroimage.2025.121656",
    lmax_setting="super_lmax",
    has_prior=True,
)
METHODS = {method.name: method for method in (CSD, SUPER_CSD, SR2_CSD)}
