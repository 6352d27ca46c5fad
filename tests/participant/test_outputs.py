"""What a run writes, under each model and variant."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout
from numpy.testing import assert_allclose, assert_array_equal

from sr2csd_app.bids.responses import read_response
from sr2csd_app.fod.solver import admm
from sr2csd_app.records.runs import list_runs
from tests.datasets import angular_error, fod, one, run_app, sidecar, simulate, voxels
from tests.needs import missing

METHODS = ("csd", "supercsd", "sr2csd")
SOURCE = "sub-01_ses-a_run-02"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The output of both levels, with all methods, on two repeats."""
    folder = tmp_path_factory.mktemp("whole")
    for seed, source in enumerate([SOURCE, "sub-01_ses-b_run-02"]):
        simulate(seed=seed).write(folder / "bids", source, EchoTime=0.08)
    result = run_app(folder / "bids", folder / "out", "--preproc", "denoise", "motion", "bias")
    assert result.code == 0, result.text
    result = run_app(folder / "bids", folder / "out", level="group")
    assert result.code == 0, result.text
    return folder / "out"


def test_the_expected_files(whole):
    images = ["desc-preproc_dwi", "desc-brain_mask", "dwiref", "model-ssst_param-responsevoxels_dwimap"]
    images += ["model-mppca_param-noise_dwimap", "model-bias_param-bias_dwimap"]
    images += [f"model-tensor_param-{name}_dwimap" for name in ("fa", "md", "direction")]
    images += [f"model-{m}_param-{p}_dwimap" for m in METHODS for p in ("fod_label-WM", "peaks")]
    names = [f"{image}.{ending}" for image in images for ending in ("nii.gz", "json")]
    names += ["desc-preproc_dwi.bval", "desc-preproc_dwi.bvec"]
    names += ["desc-confounds_timeseries.tsv", "desc-confounds_timeseries.json"]
    names += [f"model-{method}_param-fod_label-WM_dwimap.txt" for method in METHODS]
    assert {path.name for path in whole.glob("sub-01/ses-a/dwi/*")} == {f"{SOURCE}_{name}" for name in names}
    for name in ("sub-01.html", "group.html", "logs/CITATION.md", "group/reproducibility.tsv"):
        assert (whole / name).stat().st_size > 100
    assert not list(whole.rglob("*.partial"))


@pytest.mark.parametrize(
    ("method", "lmax", "kind"),
    [("csd", 8, "regularized"), ("supercsd", 12, "regularized"), ("sr2csd", 12, "constrained")],
)
def test_sidecars_describe_their_images(whole, method, lmax, kind):
    stem = f"{SOURCE}_model-{method}_param-fod_label-WM_dwimap"
    described = sidecar(whole, stem)
    assert voxels(whole, stem).shape[3] == (lmax + 1) * (lmax + 2) // 2
    assert described["OrientationEncoding"] == {
        "Type": "sh",
        "EncodingAxis": 3,
        "Reference": "xyz",
        "SphericalHarmonicBasis": "mrtrix3",
        "SphericalHarmonicDegree": lmax,
        "FillValue": 0,
    }
    assert (described["NonNegativity"], described["FormatVersion"]) == (kind, 1)
    assert_array_equal(
        described["ResponseFunction"]["Coefficients"][0], np.loadtxt(one(whole, f"{stem}.txt"))
    )
    assert ("Calibration" in described) == (method == "sr2csd")
    assert described["Seconds"]["fit"] > 0
    for uri in described["Sources"]:
        _, dataset, path = uri.split(":")
        assert (whole.parent / "bids" / path if dataset else whole / path).is_file()


def test_the_confounds_have_a_described_row_per_volume(whole):
    table = np.genfromtxt(one(whole, f"{SOURCE}*timeseries.tsv"), names=True)
    assert len(table) == 31
    assert set(table.dtype.names) <= set(sidecar(whole, f"{SOURCE}*timeseries"))
    assert list_runs(whole).runs[0].qc["max_fd"] == pytest.approx(table["framewise_displacement"].max())


def test_pybids_can_query_the_output(whole):
    layout = BIDSLayout(whole, validate=False, is_derivative=True)
    (found,) = layout.get(session="a", model="sr2csd", param="fod", label="WM", extension=".nii.gz")
    assert Path(found.path) == one(whole, f"{SOURCE}_model-sr2csd_param-fod*.nii.gz")
    assert found.get_metadata()["NonNegativity"] == "constrained"


def test_the_output_passes_the_bids_validator(whole):
    command = shutil.which("bids-validator-deno", path=Path(sys.executable).parent) or missing(
        "bids-validator-deno is not installed"
    )
    done = subprocess.run([command, whole, "--format", "json"], capture_output=True, text=True)
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert report["summary"]["subjects"] == ["01"]


def test_quality_numbers_match_what_was_simulated(bids, out, succeed):
    scan = simulate(shape=(16, 16, 16), b0s=8)
    scan.write(bids)
    for steps in ("none", "denoise"):
        succeed("--preproc", steps)
        (run,) = list_runs(out).runs
        assert run.qc["snr"] == pytest.approx(50, rel=0.2)
    assert run.qc["mask_ml"] == pytest.approx(voxels(out, "*brain_mask").sum() * 0.008)
    assert run.qc["mean_fd"] is None
    counts = (
        voxels(out, "*param-peaks_dwimap")[voxels(out, "*brain_mask") > 0].reshape(-1, 5, 3).any(2).sum(1)
    )
    assert run.fits["csd"].qc["mean_peaks"] == pytest.approx(counts.mean())


def test_variants_sit_side_by_side(scan, bids, out, succeed):
    scan.write(bids)
    succeed("--methods", *METHODS, "--preproc", "denoise")
    assert max(angular_error(out, scan, f"*model-{method}_param-peaks_dwimap") for method in METHODS) < 4
    before = fod(out, "sr2csd")
    succeed("--methods", "sr2csd", "--preproc", "denoise", "--prior", "fibre")
    succeed("--methods", "csd", "sr2csd", "--directions", 20, "--prior", "fibre")
    assert_array_equal(fod(out, "sr2csd"), before)
    fits = {run.variant: list(run.fits) for run in list_runs(out).runs}
    assert fits == {"": [*METHODS, "sr2csd-fibre"], "dirs20": ["csd", "sr2csd-fibre"]}
    assert sidecar(out, "*fod_label-WM_desc-fibre_dwimap")["Model"]["Parameters"]["prior"] == "fibre"
    kept = sidecar(out, "*desc-preprocDirs20_dwi")["InputVolumes"][0]["Volumes"]
    assert len(kept) == 21
    assert_array_equal(voxels(out, "*desc-preprocDirs20_dwi"), scan.dwi[..., kept])
    for desc in ("fibre", "fibreDirs20"):
        assert angular_error(out, scan, f"*param-peaks_desc-{desc}_dwimap") < 4


@pytest.mark.parametrize(
    ("shells", "flag", "model", "tissues", "said"),
    [
        (
            (1000, 3000),
            "auto",
            "msmtcsd",
            {"WM", "GM", "CSF"},
            "msmt with WM, GM, CSF: the scan has 2 weighted",
        ),
        ((1000, 3000), "ssst", "csd", {"WM"}, "the highest shell, b=3000, is fitted"),
        ((2000,), "msmt", "msmtcsd", {"WM", "CSF"}, "msmt with WM, CSF: requested"),
        ((2000,), "ss3t", "ss3tcsd", {"WM", "GM", "CSF"}, "ss3t with WM, GM, CSF: requested"),
        ((1000, 3000), "ss3t", "ss3tcsd", {"WM", "GM", "CSF"}, "the highest shell, b=3000, is fitted"),
    ],
)
def test_tissue_models(bids, out, succeed, shells, flag, model, tissues, said):
    scan = simulate(shells=shells)
    scan.write(bids)
    assert said in succeed("--tissue-model", flag)
    assert set(list_runs(out).runs[0].fits[model].fods) == tissues
    assert angular_error(out, scan, f"*model-{model}_param-peaks_dwimap") < 3
    if "CSF" in tissues:
        csf, wm = (voxels(out, f"*fod_label-{tissue}_dwimap")[..., 0] for tissue in ("CSF", "WM"))
        fluid, fibre = scan.dwi[..., 0] > 1600, scan.truth.any(-1)
        assert csf[fluid].sum() > 10 * wm[fluid].sum()
        assert wm[fibre].sum() > 10 * csf[fibre].sum()


@pytest.fixture
def responses(bids, out, succeed, tmp_path):
    """The WM, GM and CSF responses of a two-shell scan, whose results are in `out`."""
    simulate(shells=(1000, 3000)).write(bids)
    succeed()
    return [
        shutil.copy(one(out, f"*{tissue}_dwimap.txt"), tmp_path / tissue) for tissue in ("WM", "GM", "CSF")
    ]


def test_given_responses_are_used_as_they_are(out, succeed, responses):
    estimated = fod(out, "msmtcsd")
    for path in responses:
        np.savetxt(path, 2 * read_response(path).coefficients)
    succeed("--response", *responses)
    assert_allclose(2 * fod(out, "msmtcsd"), estimated, atol=5e-3)
    assert "1 response given" in succeed("--response", responses[0])
    assert_array_equal(np.loadtxt(one(out, "*model-csd*.txt")), np.loadtxt(responses[0])[-1])


def test_mrtrix_fits_the_same_fods_from_our_files(out, responses, mrtrix, tmp_path):
    dwi, bvec, bval = (one(out, f"*preproc_dwi.{ending}") for ending in ("nii.gz", "bvec", "bval"))
    pairs = [word for path in responses for word in (path, out / f"sub-01/dwi/their{path.name}.nii.gz")]
    mrtrix("dwi2fod", "msmt_csd", dwi, "-fslgrad", bvec, bval, "-mask", one(out, "*mask.nii.gz"), *pairs)
    assert_allclose(voxels(out, "theirWM")[..., :6], fod(out, "msmtcsd")[..., :6], atol=0.01)


def test_responses_that_do_not_fit_are_refused(refuse, responses):
    wm, gm, csf = responses
    assert "stands for WM, but is isotropic" in refuse("--response", gm, wm, csf)
    assert "stands for GM, but decays faster" in refuse("--response", wm, csf, gm)
    assert "give WM for ssst" in refuse("--response", wm, "--tissue-model", "msmt")
    wm.write_text("# Shells: 2000\n900 -400 100\n")
    assert "lacks b = 3000" in refuse("--response", wm)


def test_normalisation_removes_the_scale_between_subjects(bids, out, succeed, refuse, responses):
    brighter = simulate(shells=(1000, 3000))
    brighter.dwi *= 3
    brighter.write(bids, "sub-02")
    succeed("--response", *responses, "--normalise")
    assert_allclose(fod(out, "msmtcsd", "sub-02"), fod(out, "msmtcsd", "sub-01"), atol=0.01)
    fields = [voxels(out, f"sub-0{n}*normalisation_dwimap")[brighter.truth.any(-1)] for n in (1, 2)]
    assert_allclose(fields[1] / fields[0], 3, rtol=0.02)
    assert "needs a multi-tissue fit" in refuse("--normalise", "--tissue-model", "ssst")
    succeed()
    assert not list(out.rglob("*normalisation*"))


def test_voxels_that_the_solver_leaves_go_to_the_fallback_and_are_counted(
    scan, bids, out, succeed, clean_fod, monkeypatch
):
    scan.write(bids)
    few = scan.truth.any(-1) & (np.indices(scan.truth.shape[:3])[2] == 5)
    nib.save(nib.Nifti1Image(few.astype(np.uint8), scan.affine), bids / "few.nii")
    succeed()
    response = shutil.copy(one(out, "*WM_dwimap.txt"), bids / "response.txt")
    monkeypatch.setattr(admm, "MAX_ITERATIONS", 10)
    succeed("--mask", bids / "few.nii", "--response", response)
    assert sidecar(out, "*param-fod*")["FallbackVoxels"] > 0
    assert_allclose(fod(out)[few], clean_fod[few], atol=5e-3)
