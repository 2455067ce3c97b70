"""The cores and the memory that this process may use, in a container, a batch job or a Dask worker too.

Neither psutil, Dask nor loky follows nested control groups of both versions, so they are read here.
"""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")
_SHARE = 0.8  # of a limit on memory; a Dask worker pauses there, and other programs need room too
_HEADROOM = 4e8  # under a cap on address space, for the compiler and the threads' stacks
_LEAST_MEMORY = 5e7  # always worth trying


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those that hold it. Each one's limit applies."""
    places = {"": "/", controller: "/"}  # a container often sees its own group as the root
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                places |= dict.fromkeys((controllers, controllers and controller), path)
    for mount, path in places.items():
        own = PurePosixPath(path.lstrip("/"))
        yield from (_CGROUPS / mount / each for each in (own, *own.parents))


def _dask_worker() -> Any:
    with contextlib.suppress(KeyError, ValueError, AttributeError):
        return sys.modules["distributed"].get_worker()


def available_cores() -> int:
    """`SETUPQ_THREADS` overrides this, and gives each of a sweep's workers its share."""
    share = os.environ.get("SETUPQ_THREADS", "")
    if share.isdecimal() and int(share) > 0:
        return int(share)
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        quota = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(quota) == 2 and all(word.isdecimal() and int(word) for word in quota):  # no limit is "max" or -1
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    if worker := _dask_worker():
        limits.append(worker.state.nthreads)
    return min(limits)


def _held_by(group: Path) -> int:
    """The bytes that a control group cannot give back: its processes' own, shared memory and files on a tmpfs."""
    keys = ("anon", "shmem", "total_rss", "total_shmem")  # the first two are version 2's
    stats = {key: int(size) for key, size in pairwise(_words(group / "memory.stat")) if key in keys}
    if "total_rss" in stats:
        return stats["total_rss"] + stats.get("total_shmem", 0)
    return stats.get("anon", 0) + stats.get("shmem", 0)


def free_memory() -> float:
    """The bytes that this process can safely take on top of those that it has."""
    own = psutil.Process().memory_info()
    limits = [_SHARE * psutil.virtual_memory().available]
    if sys.platform != "win32":
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - own.vms - _HEADROOM)
    for group in _groups("memory"):
        caps = [cap for name in ("max", "high", "limit_in_bytes") for cap in _words(group / f"memory.{name}")]
        held = max(own.rss, _held_by(group))
        limits += [_SHARE * int(cap) - held for cap in caps if cap.isdecimal()]
    if (worker := _dask_worker()) and worker.memory_manager.memory_limit:
        limits.append(_SHARE * worker.memory_manager.memory_limit - own.rss)
    return max(min(limits), _LEAST_MEMORY)
