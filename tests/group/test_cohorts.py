from types import SimpleNamespace

import numpy as np
import pytest

from sr2csd_app.bids.names import parse_entities
from sr2csd_app.bids.responses import format_response, read_response
from sr2csd_app.compare.scores import ACC
from sr2csd_app.core.gradients import Gradients
from sr2csd_app.core.response import Response
from sr2csd_app.group.cohorts import form_cohorts, pooling_warnings, unpaired_runs
from sr2csd_app.group.responses import mean_response
from sr2csd_app.records.group.analysis import Analysis


class Run:
    """What pairing needs to know of a finished run."""

    def __init__(
        self, source, *, b=1000, variant="", rho=1, models=("csd", "sr2csd"), voxel=2, inputs=None, steps=()
    ):
        self.name = source
        self.source, self.entities, self.variant = source, parse_entities(source), variant
        self.subject, self.inputs = self.entities["sub"], inputs or [source]
        self.tissue_model, self.preprocessed_by, self.settings = "ssst", None, {"preproc.steps": list(steps)}
        self.gradients = Gradients(np.array([0, b, b]), np.eye(3))
        self.affine = np.diag([voxel, voxel, voxel, 1])
        self.fits = {m: SimpleNamespace(settings={"fod.rho": rho} if m == "sr2csd" else {}) for m in models}


def paired(*runs):
    return [pair.name.removesuffix("_desc-ssst") for cohort in form_cohorts(runs) for pair in cohort.pairs]


def test_sessions_are_paired_before_runs():
    names = ["sub-1_ses-a_run-1", "sub-1_ses-a_run-2", "sub-1_ses-b", "sub-01_run-01", "sub-01_run-02"]
    expected = ["sub-1_pair-sesarun1+sesb", "sub-1_pair-sesarun2+sesb", "sub-01_pair-run01+run02"]
    assert paired(*map(Run, names)) == expected
    assert "pools different kinds of repeat" in pooling_warnings(form_cohorts(list(map(Run, names))))[0]


def test_a_pair_in_t1w_space_has_its_own_name_and_leaves_the_space_entity_to_the_template():
    runs = [Run(f"sub-1_ses-{session}{space}") for session in (1, 2) for space in ("", "_space-T1w")]
    assert paired(*runs) == ["sub-1_pair-ses1+ses2", "sub-1_pair-ses1+ses2_desc-ssstSpaceT1w"]


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (Run("sub-1_ses-2_acq-hi"), "entities: none against acq-hi"),
        (Run("sub-1_ses-2", b=2000), "shells: 1000 against 2000"),
        (
            Run("sub-1_ses-2", steps=["denoise", "gibbs", "bias"]),
            "steps: none against denoise, gibbs and bias)",
        ),
        (Run("sub-1_ses-2", rho=2), "fod.rho of sr2csd: 1 against 2"),
        (Run("sub-1_ses-2", variant="dirs20"), "variant: none against dirs20"),
        (Run("sub-1_ses-2", models=["supercsd"]), "no method in common"),
        (Run("sub-1_ses-2", inputs=["sub-1_ses-1", "sub-1_ses-2"]), "the same series"),
        (Run("sub-2_ses-2"), "only finished scan"),
    ],
)
def test_what_is_no_repeat_is_not_paired_and_says_why(other, reason):
    runs = [Run("sub-1_ses-1"), other]
    assert not paired(*runs)
    assert reason in unpaired_runs(form_cohorts(runs))["sub-1_ses-1"]


def test_small_differences_of_a_protocol_are_paired_and_announced():
    runs = [Run("sub-1_ses-1", b=995), Run("sub-1_ses-2", b=1010, voxel=2.5, models=["csd"])]
    assert paired(*runs) == ["sub-1_pair-ses1+ses2"]
    assert "different voxel sizes" in pooling_warnings(form_cohorts(runs))[0]


def test_other_settings_make_another_analysis_and_the_larger_keeps_the_name():
    cohorts = form_cohorts([Run(f"sub-{s}_ses-{i}", rho=1 + (s == 1)) for s in (1, 2, 3) for i in (1, 2)])
    assert {c.label: list(c.by_subject) for c in cohorts} == {"ssst": ["2", "3"], "ssstSet2": ["1"]}
    assert "fod.rho of sr2csd: 1 against 2" in pooling_warnings(cohorts)[0]


def test_statistics_take_the_common_methods_and_name_what_they_leave_out():
    models = {1: ["csd"], 2: ["csd", "sr2csd"], 3: ["csd", "sr2csd"], 4: ["csd", "sr2csd", "sr2csd-fibre"]}
    (cohort,) = form_cohorts([Run(f"sub-{s}_ses-{i}", models=m) for s, m in models.items() for i in (1, 2)])

    def result(pair):
        scores = {model: {ACC.name: int(pair.subject)} for model in pair.models}
        evidence = SimpleNamespace(correlation=0.3 if pair.subject == "3" else 0.9, overlap=0.9)
        return SimpleNamespace(pair=pair, data=SimpleNamespace(scores=scores, registration=evidence))

    analysis = Analysis(cohort, list(map(result, cohort.pairs)))
    assert analysis.values(ACC).tolist() == [[2, 2], [3, 3], [4, 4]]
    lacking, poor, extra = analysis.warnings()
    assert lacking.startswith("sub-1") and "lacks sr2csd" in lacking
    assert poor.startswith("sub-3") and "match poorly" in poor
    assert "sr2csd-fibre for only some pairs" in extra


def test_the_mean_response_equals_responsemean(mrtrix, tmp_path):
    rng = np.random.default_rng(0)
    responses = [Response(scale * rng.uniform(1, 2, (2, 4)), [0, 1000]) for scale in (1, 3, 40)]
    for index, response in enumerate(responses):
        (tmp_path / f"{index}.txt").write_text(format_response(response))
    mrtrix("responsemean", "0.txt", "1.txt", "2.txt", "mean.txt", cwd=tmp_path)
    assert mean_response(responses).coefficients == pytest.approx(
        read_response(tmp_path / "mean.txt").coefficients
    )
