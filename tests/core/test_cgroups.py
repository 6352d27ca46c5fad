"""Stand-ins for /proc/self and the cgroup file systems, laid out as SLURM and Docker leave them."""

import math

import pytest

from sr2csd_app.core.cgroups import cpu_quota, memory_limit

V2_JOB = "system.slice/slurmstepd.scope/job_7"
V1_JOB = "slurm/uid_1000/job_7"
V1_UNLIMITED = 9223372036854771712


@pytest.fixture
def limits(tmp_path):
    """The CPUs and bytes of a process in `groups`. Each mount is its top group, folder, kind and options."""

    def read(groups, mounts, files):
        lines = ["23 1 0:21 / /sys rw shared:7 - sysfs  rw"]
        lines += [
            f"33 23 0:30 {top} {tmp_path / folder} rw,nosuid shared:9 - {kind} cgroup rw,{options}"
            for top, folder, kind, options in mounts
        ]
        for name, text in (files | {"proc/cgroup": groups, "proc/mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return cpu_quota(tmp_path / "proc"), memory_limit(tmp_path / "proc")

    return read


def test_a_slurm_job_under_v2_has_the_tightest_limit_of_its_parents(limits):
    files = {
        "fs/system.slice/memory.max": 9000,
        "fs/system.slice/cpu.max": "250000 100000",
        f"fs/{V2_JOB}/memory.max": 4000,
        f"fs/{V2_JOB}/cpu.max": "800000 100000",
        f"fs/{V2_JOB}/step_batch/user/task_0/memory.max": "max",
        f"fs/{V2_JOB}/step_batch/user/task_0/cpu.max": "max 100000",
        f"fs/{V2_JOB}0/memory.max": 1,
    }
    mounts = [("/", "fs", "cgroup2", "nsdelegate")]
    assert limits(f"0::/{V2_JOB}/step_batch/user/task_0", mounts, files) == (2.5, 4000)


def test_a_slurm_job_under_v1_has_a_group_for_each_controller(limits):
    groups = f"5:cpuset:/other\n4:memory:/{V1_JOB}/step_0\n2:cpu,cpuacct:/user.slice\n0::/"
    files = {
        "memory/memory.limit_in_bytes": V1_UNLIMITED,
        f"memory/{V1_JOB}/memory.limit_in_bytes": 4000,
        f"memory/{V1_JOB}/step_0/memory.limit_in_bytes": V1_UNLIMITED,
        "memory/user.slice/memory.limit_in_bytes": 1,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/user.slice/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/user.slice/cpu.cfs_period_us": 100000,
    }
    mounts = [("/", name, "cgroup", name) for name in ("cpuset", "memory", "cpu,cpuacct")]
    assert limits(groups, [*mounts, ("/", "unified", "cgroup2", "nsdelegate")], files) == (0.5, 4000)


@pytest.mark.parametrize(
    ("group", "expected"), [("/docker/abc", 4000), ("/docker/abc/inner", 3000), ("/elsewhere", 4000)]
)
def test_a_container_under_v1_sees_only_its_own_branch(limits, group, expected):
    files = {"memory/memory.limit_in_bytes": 4000, "memory/inner/memory.limit_in_bytes": 3000}
    mounts = [("/docker/abc", "memory", "cgroup", "memory")]
    assert limits(f"4:memory:{group}", mounts, files) == (math.inf, expected)


def test_a_container_under_v2_is_at_the_top(limits):
    files = {"fs/memory.max": 4000, "fs/cpu.max": "200000 100000"}
    assert limits("0::/", [("/", "fs", "cgroup2", "nsdelegate")], files) == (2, 4000)


def test_a_system_without_cgroups_sets_no_limit(tmp_path):
    assert cpu_quota(tmp_path) == memory_limit(tmp_path) == math.inf
