"""The cores, memory, address space and descriptors that this process may use."""

import ctypes
import os
import resource
from collections.abc import Iterator

_CGROUPS = "/sys/fs/cgroup"
_MEMBERSHIP = "/proc/self/cgroup"
_PAGE = resource.getpagesize()
_MAPPED_AT_START = 40 << 20  # where /proc does not tell
_M_ARENA_MAX = -8


def _words(path: str) -> list[str]:
    try:
        with open(path, encoding="utf-8", errors="surrogateescape") as file:
            return file.read().split()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> Iterator[str]:
    """The process's cgroups and their ancestors, whose limits bind as well (versions 1 and 2)."""
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            parts = path.rstrip("/").split("/")
            for depth in range(len(parts), 0, -1):
                yield f"{_CGROUPS}/{controllers}" + "/".join(parts[:depth])


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _cgroup_folders("cpu"):
        share = _words(f"{folder}/cpu.max") or (
            _words(f"{folder}/cpu.cfs_quota_us") + _words(f"{folder}/cpu.cfs_period_us")
        )
        if len(share) == 2 and all(map(str.isdigit, share)):
            limits.append(max(1, -(-int(share[0]) // int(share[1]))))
    return min(limits)


def available_memory() -> int:
    """Past this, the process is killed."""
    physical = os.sysconf("SC_PHYS_PAGES") * _PAGE
    return min([physical, *_memory_limits("memory.max", "memory.limit_in_bytes")])


def unthrottled_memory() -> int | None:
    """Past this, the process is only slowed down."""
    return min(_memory_limits("memory.high"), default=None)


def _memory_limits(*names: str) -> Iterator[int]:
    for folder in _cgroup_folders("memory"):
        for name in names:
            yield from (int(word) for word in _words(f"{folder}/{name}") if word.isdigit())


def free_address_space() -> int | None:
    """What `ulimit -v` and `ulimit -d` still let the process map, if either is set."""
    room = []
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _words("/proc/self/statm")
            room.append(limit - (int(pages[column]) * _PAGE if pages else _MAPPED_AT_START))
    return max(min(room), 0) if room else None


def share_one_heap() -> None:
    """glibc would set 64 MiB of address space aside for each thread."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def most_open_files() -> int:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 1 << 30 if limit == resource.RLIM_INFINITY else limit
