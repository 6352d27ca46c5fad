"""Fixtures that run the app on a tiny dataset."""

import pytest

from sr2csd_app.participant import level
from tests import datasets


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path, request, monkeypatch):
    """Drawing a report takes ten times as long as fitting a tiny scan, so tests ask for it by `reports`."""
    if "reports" not in request.fixturenames:
        _leave_out_reports(monkeypatch)
    return tmp_path / "out"


@pytest.fixture
def scan():
    return datasets.simulate()


def _leave_out_reports(patch):
    patch.setattr(level, "refresh_report", lambda *_: None)
    patch.setattr(level, "report_is_due", lambda *_: False)


def leave_out_pictures(patch):
    """Reports are written, but their figures are not rendered."""
    patch.setattr("sr2csd_app.report.figures.image_bytes", lambda *_, **__: b"\x89PNG")


@pytest.fixture
def reports():
    """Asks for the subject reports to be written."""


@pytest.fixture(scope="session")
def clean_fod(tmp_path_factory):
    """The CSD result of the `scan` fixture, stored in the plainest way."""
    folder, scan = tmp_path_factory.mktemp("clean"), datasets.simulate()
    scan.write(folder / "bids")
    with pytest.MonkeyPatch.context() as patch:
        _leave_out_reports(patch)
        assert datasets.run_app(folder / "bids", folder / "out", *datasets.QUICK).code == 0
    assert datasets.angular_error(folder / "out", scan) < 3
    return datasets.fod(folder / "out")


@pytest.fixture
def succeed(bids, out):
    """Runs the app, which must succeed, and returns what it printed. Later flags override the quick ones."""

    def run(*flags):
        result = datasets.run_app(bids, out, *datasets.QUICK, *flags)
        assert result.code == 0, result.text
        return result.text

    return run


@pytest.fixture
def refuse(bids, out):
    """Runs the app, which must fail for a cause that it knows, and returns what it printed."""

    def run(*flags):
        result = datasets.run_app(bids, out, *datasets.QUICK, *flags)
        assert result.code == 1, result.text
        assert "unexpected" not in result.text
        return result.text

    return run
