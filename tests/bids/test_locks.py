"""Locks exclude each other, and leave nothing behind."""

import errno
import fcntl
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sr2csd_app.bids import locks
from sr2csd_app.bids.locks import discard_idle_locks, locked


def without_flock(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


@pytest.mark.parametrize(("flock", "rounds"), [(fcntl.flock, 100), (without_flock, 5)])
def test_rivals_lose_no_update_and_leave_no_file(tmp_path, monkeypatch, flock, rounds):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_POLL_S", 0.0002)
    totals = {"a": 0, "b": 0}

    def count(name):
        for _ in range(rounds):
            with locked(tmp_path, name):
                seen = totals[name]
                time.sleep(0.0002)
                totals[name] = seen + 1

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(count, "aaabbb"))
    assert totals == {"a": 3 * rounds, "b": 3 * rounds}
    assert not list(tmp_path.iterdir())


def test_a_file_that_was_removed_after_it_was_opened_is_no_lock(tmp_path, monkeypatch):
    path = tmp_path / ".locks/a.lock"
    flock = fcntl.flock

    def overtaken(descriptor, operation):
        """Just before the first attempt, one job lets go and another makes a new file."""
        monkeypatch.undo()
        path.unlink()
        path.touch()
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", overtaken)
    with locked(tmp_path, "a"), path.open() as rival, pytest.raises(BlockingIOError):
        flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_only_idle_locks_are_discarded(tmp_path):
    with locked(tmp_path, "held"):
        (tmp_path / ".locks/idle.lock").touch()
        discard_idle_locks(tmp_path)
        assert [path.name for path in tmp_path.glob(".locks/*")] == ["held.lock"]
    assert not list(tmp_path.iterdir())


def test_a_failure_frees_the_lock(tmp_path):
    with pytest.raises(ZeroDivisionError), locked(tmp_path, "a"):
        raise ZeroDivisionError
    assert not list(tmp_path.iterdir())


def test_a_broken_link_is_an_error_and_not_waited_for(tmp_path):
    (tmp_path / "out").symlink_to(tmp_path / "absent")
    with pytest.raises(FileNotFoundError), locked(tmp_path / "out", "a"):
        pass
