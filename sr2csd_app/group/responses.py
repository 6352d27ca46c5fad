"""The mean responses of a cohort, for fitting all its scans with `--response`."""

from pathlib import Path

import numpy as np

from ..bids.files import write_text
from ..bids.responses import format_response, read_response
from ..core.response import Response
from .cohorts import Cohort

_TISSUES = ("WM", "GM", "CSF")


def mean_response(responses: list[Response]) -> Response:
    """The mean of responses with the same shells. As in MRtrix3's `responsemean`, each is first scaled to the
    mean size, so that bright scans do not decide the shape."""
    width = max(response.coefficients.shape[1] for response in responses)
    rows = np.array(
        [np.pad(r.coefficients, ((0, 0), (0, width - r.coefficients.shape[1]))) for r in responses]
    )
    sizes = rows[:, (rows[..., 0] > 0).all(0), 0]
    scales = np.exp(np.log(sizes.mean(0) / sizes).mean(1))
    bvals = [response.bvals for response in responses if response.bvals is not None]
    return Response((rows * scales[:, None, None]).mean(0), np.mean(bvals, axis=0) if bvals else None)


def write_mean_responses(folder: Path, cohort: Cohort, cohorts: list[Cohort]) -> list[Path]:
    """Write a file per tissue, in the order that `--response` takes. Every subject counts once.

    Nothing is written once any scan of this kind, among all `cohorts`, is fitted with given responses: they
    may be these very files, which must then not change.
    """
    if any(run.response_method == "given" for c in cohorts if c.kind == cohort.kind for run in c.runs):
        return []
    paths = []
    for tissue in _TISSUES:
        role = f"response_{tissue}"
        if all(role in run.files for run in cohort.runs):
            subjects = [
                mean_response([read_response(run.files[role]) for run in runs])
                for runs in cohort.by_subject.values()
            ]
            paths.append(folder / f"desc-{cohort.label}_label-{tissue}_response.txt")
            write_text(paths[-1], format_response(mean_response(subjects)))
    return paths
