import math
import os
import threading

import pytest
from threadpoolctl import threadpool_info

from sr2csd_app.core import cgroups
from sr2csd_app.core.threads import (
    available_cpus,
    report_progress,
    thread_count,
    thread_map,
    thread_stream,
    use_threads,
)


@pytest.mark.parametrize(("quota", "expected"), [(math.inf, 64), (100, 64), (2.5, 3), (0.5, 1)])
def test_cpus_follow_affinity_and_cgroup(monkeypatch, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(cgroups, "cpu_quota", lambda: quota)
    assert available_cpus() == expected


def test_threads_run_at_once_and_are_not_multiplied():
    barrier, progress = threading.Barrier(3, timeout=30), []

    def work(item):
        barrier.wait()
        return (
            item,
            thread_count(),
            {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} - {1},
        )

    with use_threads(3), report_progress(lambda *state: progress.append(state)):
        assert thread_map(work, range(3)) == [(item, 1, set()) for item in range(3)]
    assert progress == [(1, 3), (2, 3), (3, 3)]


def test_an_error_reaches_the_caller():
    with use_threads(2), pytest.raises(ZeroDivisionError):
        thread_map(lambda item: 1 / item, range(100))


@pytest.mark.parametrize("threads", [1, 3])
def test_a_stream_keeps_its_order_and_works_only_a_few_items_ahead(threads):
    begun = []
    with use_threads(threads):
        for read, value in enumerate(thread_stream(lambda item: begun.append(item) or -item, range(50), 4)):
            assert value == -read
            assert len(begun) <= read + 4
    assert sorted(begun) == list(range(50))
