"""The limits that Linux's control groups, v2 or v1, set on a process.

A limit binds every group below it. Docker sets it on the topmost group that the container sees, whereas SLURM
and systemd set it on a parent of the process's own. So the tightest on the way up counts. See cgroups(7).
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_THIS_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    """Nothing on a system that lacks the file."""
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


@cache
def _groups(controller: str, process: Path) -> list[Path]:
    """The folders of the process's group and of its parents, as far as they are mounted."""
    own = {}
    for line in _lines(process / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            own["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            own["cgroup"] = PurePosixPath(group)
    folders = []
    for line in _lines(process / "mountinfo"):
        mount, _, file_system = line.partition(" - ")
        kind, *_, options = file_system.split(" ")
        if kind not in own or (kind == "cgroup" and controller not in options.split(",")):
            continue
        top_group, mount_point = mount.split(" ")[3:5]
        below = own[kind].relative_to(top_group) if own[kind].is_relative_to(top_group) else PurePosixPath()
        folders += [Path(mount_point, group) for group in (below, *below.parents)]
    return folders


def cpu_quota(process: Path = _THIS_PROCESS) -> float:
    """In CPUs; infinite where there is none."""
    quotas = [math.inf]
    for group in _groups("cpu", process):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # Without a quota, v2 writes "max" and v1 writes -1.
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(quota / period)
    return min(quotas)


def memory_limit(process: Path = _THIS_PROCESS) -> float:
    """In bytes. Where there is none, it is infinite, or under v1 larger than any machine."""
    limits = [math.inf]
    for group in _groups("memory", process):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)
