"""Settings of the response estimate, the fits and the peaks."""

from typing import Annotated, Literal

from pydantic import Field

from ..core.section import Section

Method = Literal["csd", "supercsd", "sr2csd"]
METHODS: tuple[Method, ...] = ("csd", "supercsd", "sr2csd")
TissueModel = Literal["ssst", "msmt"]
MAX_LMAX = 16
Degree = Annotated[int, Field(ge=2, le=MAX_LMAX, multiple_of=2, strict=True)]


class ResponseSettings(Section):
    """How responses are estimated when none are given."""

    voxels: int = Field(default=200, ge=1, strict=True)
    """Single-fibre voxels that the WM response is taken from."""
    shape: Literal["zonal", "tensor"] = "zonal"
    """`zonal` fits the signal around the fibre axis freely; `tensor` is the paper's model, from DIPY."""
    tissue_selection: Literal["unsupervised", "thresholds"] = "unsupervised"
    """How multi-tissue fits find their voxels. The thresholds below apply to `thresholds` only."""
    wm_min_fa: float = Field(default=0.7, ge=0, le=1)
    gm_max_fa: float = Field(default=0.3, ge=0, le=1)
    csf_max_fa: float = Field(default=0.15, ge=0, le=1)
    gm_max_md: float = Field(default=0.001, gt=0)
    csf_max_md: float = Field(default=0.0032, gt=0)


class PeakSettings(Section):
    """Which maxima of an FOD count as peaks."""

    count: int = Field(default=5, ge=1, le=10, strict=True)
    threshold: float = Field(default=0.3, ge=0, lt=1)
    """Share of the voxel's largest peak that the others must exceed."""


class FodSettings(Section):
    """The symbols are the paper's; docs/method.md explains them."""

    lmax: Degree = 8
    """Degree of CSD."""
    super_lmax: Degree = 12
    """Degree of Super-CSD and SR²-CSD."""
    k1: float = Field(default=1.0, ge=0)
    k2: float = Field(default=1.0, gt=0)
    tau: float = Field(default=0.0, ge=0, le=1)
    """Amplitudes under this share of the voxel's mean amplitude are penalised in Eq. 5."""
    rho: float = Field(default=1.0, gt=0)
    prior: Literal["tv", "fibre"] = "tv"
    strength: Annotated[float, Field(ge=0)] | Literal["auto"] = "auto"
    """The prior's strength (the paper's K for `tv`), or `auto` to calibrate it on each scan."""
    solver: Literal["fast", "osqp"] = "fast"
    response: ResponseSettings = ResponseSettings()
    peaks: PeakSettings = PeakSettings()
