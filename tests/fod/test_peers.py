"""Agreement with MRtrix3 and OSQP on real scans and the ISBI phantom: the benchmarks' checks, on samples."""

from dataclasses import replace
from functools import cache

import pytest

from benchmarks import multi_tissue, single_shell
from benchmarks.harness import Bench
from benchmarks.scans import default_responses, named_scan
from sr2csd_app.fod.model import Model


@pytest.fixture(scope="module")
def scans(data_dir, tmp_path_factory):
    @cache
    def load(name):
        scan = named_scan(Bench(tmp_path_factory.mktemp("scan")), name)
        return scan, list(default_responses(scan).values())

    return load


@pytest.fixture
def bench(mrtrix, tmp_path):
    return Bench(tmp_path)


def whole(name):
    """A further scan for a check that the quick tests make on one."""
    return pytest.param(name, marks=pytest.mark.real)


def missed(bench):
    assert any(row["target"] for row in bench.rows)
    return [row for row in bench.rows if not row["met"]]


@pytest.mark.parametrize("name", [whole("phantom"), "brain"])
def test_single_shell(bench, scans, name):
    scan, (response,) = scans(name)
    sample = scan.sample(400, single_shell.white_matter(scan))
    for lmax in (8, 12):
        single_shell.against_dwi2fod(bench, name, sample, response, lmax)
    fod = Model(scan.gradients, [response], 12).fit(sample.signal, single_shell.SETTINGS).x
    single_shell.against_sh2peaks(bench, name, sample, fod)
    single_shell.against_osqp(bench, name, scan.slab(3000), [response], 100)
    assert not missed(bench)


@pytest.mark.parametrize("name", ["twoshell", whole("threeshell"), whole("three-shell phantom")])
def test_multi_tissue(bench, scans, name):
    scan, responses = scans(name)
    multi_tissue.against_dwi2fod(bench, name, scan.sample(150), responses, 8)
    multi_tissue.against_dwi2fod(bench, name, scan.sample(25), responses, 12, same_axes=True)
    multi_tissue.against_osqp(bench, name, scan.sample(6), responses, 8)
    assert not missed(bench)


@pytest.mark.parametrize("name", [whole("twoshell"), "threeshell"])
def test_responses_and_normalisation(bench, scans, name):
    scan, responses = scans(name)
    multi_tissue.against_dhollander(bench, name, scan, responses, erode=0)
    if name == "threeshell":  # two slices cannot carry MRtrix3's cubic field
        multi_tissue.against_mtnormalise(bench, name, scan, responses)
    assert not missed(bench)


def test_a_mirrored_table_is_caught(bench, scans):
    scan, (response,) = scans("brain")
    sample = scan.sample(200, single_shell.white_matter(scan))
    mirrored = replace(scan.gradients, directions=scan.gradients.directions * [-1, 1, 1])
    single_shell.against_dwi2fod(bench, "mirrored", replace(sample, gradients=mirrored), response, 8)
    assert missed(bench)
