"""What the experiments share: the conditions of one case, and the app's steps from a scan to four fits."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.gradients import Gradients
from ..core.voxels import gather
from ..fod.deconvolution import Deconvolution, Fit
from ..fod.responses.estimation import choose_tissues, estimate_responses
from ..fod.settings import FodSettings
from ..preproc.denoise.mppca import denoise
from .geometry import Geometry, read_geometry
from .phantom import GM_DIFFUSIVITY, Phantom, add_noise, centred_grid, scheme, simulate, voxelise

Row = dict[str, Any]
SHELLS = {"single-shell": (3000.0,), "multi-shell": (1000.0, 2000.0, 3000.0)}
METHODS = ("csd", "supercsd", "sr2csd-tv", "sr2csd-fibre")


@dataclass(frozen=True)
class Case:
    """One noise draw of one condition. The first four fields are its columns in the tables."""

    acquisition: str
    data: str
    snr: float | None
    draw: int
    seed: int = 0
    geometry: Path | None = None
    size: int | None = None
    gm_diffusivity: float = GM_DIFFUSIVITY
    seeds: int | None = None
    files: tuple[Path, ...] = ()
    """Images and tables that stand in for the simulation."""
    settings: FodSettings = field(default_factory=FodSettings)

    @property
    def rng(self) -> np.random.Generator:
        """The source of this draw's noise, which is the same for raw and denoised data."""
        return np.random.default_rng([self.seed, self.draw, round(1000 * (self.snr or 0))])

    def tubes(self, built_in: Geometry) -> tuple[Geometry, Phantom]:
        """The case's geometry, or else the `built_in` one, and the phantom that it gives."""
        geometry = read_geometry(self.geometry) if self.geometry else built_in
        return geometry, voxelise(geometry, *centred_grid(geometry, self.size))

    def scan(self, phantom: Phantom) -> "Scan":
        """A noisy scan of `phantom`."""
        gradients = scheme(SHELLS[self.acquisition])
        dwi = add_noise(simulate(phantom, gradients, self.gm_diffusivity), self.snr or np.inf, self.rng)
        return Scan(dwi, phantom.mask, phantom.affine, gradients)


@dataclass(frozen=True, eq=False)
class Scan:
    """A raw image (x, y, z, n), with the mask of the voxels to fit."""

    dwi: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    gradients: Gradients


def prepare(scan: Scan, case: Case) -> Deconvolution:
    """Denoise if the case says so, and estimate the responses, as the app does."""
    signal, raw = gather(scan.dwi, scan.mask), None
    if case.data == "denoised":
        signal, raw = gather(denoise(scan.dwi, mask=scan.mask).dwi, scan.mask), signal
    tissues = choose_tissues(scan.gradients, "ssst" if case.acquisition == "single-shell" else "msmt")
    responses = estimate_responses(
        signal, scan.mask, scan.gradients, tissues, case.settings.response
    ).responses
    return Deconvolution(signal, scan.mask, scan.affine, scan.gradients, responses, case.settings, raw)


def all_fits(deconvolution: Deconvolution) -> Iterator[tuple[Row, Fit]]:
    """Each of `METHODS` in turn, with its columns. The priors calibrate themselves."""
    yield {"method": "csd"}, deconvolution.fit("csd")
    yield {"method": "supercsd"}, deconvolution.fit("supercsd")
    for prior in ("tv", "fibre"):
        fit = deconvolution.with_prior(prior).fit("sr2csd")
        yield {"method": f"sr2csd-{prior}", "strength": fit.parameters["strength"]}, fit
