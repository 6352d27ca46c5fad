import shutil
from contextlib import contextmanager

import pytest

from sr2csd_app.validation.datasets import write_phantom_dataset
from sr2csd_app.validation.geometry import default_geometry
from sr2csd_app.validation.phantom import scheme
from tests.datasets import run_app


@contextmanager
def short_subject_reports():
    """The subjects' reports have their own tests, and would take most of the time of these."""

    def write(out, subject):
        (out / f"sub-{subject}.html").write_text(f"<h1>sub-{subject}</h1>")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sr2csd_app.report.subject.page.write_subject_report", write)
        yield


@pytest.fixture(autouse=True)
def _short_reports():
    with short_subject_reports():
        yield


@pytest.fixture(scope="session")
def six(tmp_path_factory):
    """Six subjects, scanned twice, after both levels: the dataset and the output. Do not change them."""
    root = tmp_path_factory.mktemp("six")
    bids, out = root / "bids", root / "out"
    write_phantom_dataset(bids, default_geometry(), scheme((3000,), 32), subjects=6, sessions=2, size=16)
    for level in ("participant", "group"):
        with short_subject_reports():
            result = run_app(bids, out, "--preproc", "none", level=level)
        assert result.code == 0, result.text
    return bids, out


@pytest.fixture
def copy_of_six(six, tmp_path):
    return six[0], shutil.copytree(six[1], tmp_path / "out")
