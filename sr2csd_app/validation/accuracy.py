"""Peaks against the phantom's truth: the counterparts of the paper's Tables S1 to S4 and its curve over K."""

import numpy as np

from ..compare.metrics import peak_errors, strong_peaks
from ..core.peaks import find_peaks
from ..fod.deconvolution import Fit
from .geometry import default_geometry
from .phantom import Phantom
from .study import Case, Row, all_fits, prepare

CURVES = {"tv": (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5), "fibre": (0, 0.5, 1, 1.5, 2, 3)}
"""The strengths on the curves: K, and the length in voxel widths."""


def score_peaks(truth: np.ndarray, found: np.ndarray) -> Row:
    """Mean AE and PNE of the peaks `found` (..., n, 3) where there is any fibre, and where fibres cross."""
    count = strong_peaks(truth).sum(-1)
    ae, pne = peak_errors(truth[count > 0], found[count > 0])
    crossing = count[count > 0] > 1
    scores = {"ae": ae, "pne": pne, "ae_crossing": ae[crossing], "pne_crossing": pne[crossing]}
    return {name: float(values.mean()) if len(values) else None for name, values in scores.items()}


def _score(fit: Fit, phantom: Phantom, case: Case) -> Row:
    fibre, wanted = phantom.wm[phantom.mask] > 0, case.settings.peaks
    found = find_peaks(fit.tissues["WM"][fibre], wanted.count, wanted.threshold)
    return score_peaks(phantom.peaks[phantom.mask][fibre], found)


def accuracy(case: Case) -> list[Row]:
    """The errors of each method."""
    _, phantom = case.tubes(default_geometry())
    return [row | _score(fit, phantom, case) for row, fit in all_fits(prepare(case.scan(phantom), case))]


def strength_curves(case: Case) -> list[Row]:
    """The errors of each method as calibrated, and of both priors at fixed strengths."""
    _, phantom = case.tubes(default_geometry())
    deconvolution = prepare(case.scan(phantom), case)
    rows = [row | {"calibrated": True} | _score(fit, phantom, case) for row, fit in all_fits(deconvolution)]
    for prior, strengths in CURVES.items():
        for strength in np.multiply(strengths, phantom.affine[0, 0] if prior == "fibre" else 1).tolist():
            fit = deconvolution.with_prior(prior, strength).fit("sr2csd")
            row = {"method": f"sr2csd-{prior}", "strength": strength, "calibrated": False}
            rows.append(row | _score(fit, phantom, case))
    return rows
