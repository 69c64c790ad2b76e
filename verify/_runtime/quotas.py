"""What Linux's control groups, of either version, leave to this process. That is how a container is limited."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNSET = OSError, ValueError, ZeroDivisionError
# In each version: the files of the limit and of the use, and the prefix of the statistics that include lower groups.
_MEMORY = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


@cache
def cpu_quota() -> float:
    """How many cores' worth of time the process may take."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(*_UNSET):
                time, period = (int(word) for name in files for word in (group / name).read_text().split())
                quotas.append(time / period)
    return min(quota for quota in quotas if quota > 0)


def memory_left() -> float:
    """The bytes below the tightest limit. Other processes of the group count; cached files, which give way, do not."""
    left = math.inf
    for group in _groups("memory"):
        for limit, use, prefix in _MEMORY:
            with suppress(*_UNSET):
                free = int((group / limit).read_text())
                with suppress(*_UNSET):
                    free -= int((group / use).read_text())
                    statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                    free += sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))
                left = min(left, max(free, 0))
    return left


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it. A container may see its own group as the top."""
    with suppress(*_UNSET):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, own = _GROUPS / controller if controllers else _GROUPS, Path(path.lstrip("/"))
                yield from (top / group for group in (own, *own.parents) if ".." not in group.parts)
