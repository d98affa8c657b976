"""How much more memory this process may take.

Linux ends a process that takes too much, with no word, so mdsl asks first. What the machine or the container
has left counts every process in it, and so covers child solvers and workers. Swap does not count. Other
systems say nothing here, and there only a failed allocation is noticed.
"""

from __future__ import annotations

import math
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

ROOT = Path("/")  # of /proc and /sys
_SMALL = 32e6  # bytes, which are not worth a look at what is left
_MARGIN, _MOST_MARGIN = 0.05, 256e6  # of the total, and in bytes: left for what grows between two looks


class Headroom(NamedTuple):
    bytes: float
    within: str  # what sets the limit, to end the sentence "1 GB is left ..."


class Shortage(MemoryError):
    """Memory that was found to be lacking before an allocation failed."""


class _Cgroup(NamedTuple):
    """The names of a control group's files, in one version of that interface."""

    mount: str
    limit: str
    usage: str
    cached: tuple[str, ...]  # keys of `memory.stat` for file pages, which Linux gives up when it must


_CGROUPS = {  # by the controller's name in /proc/self/cgroup: version 2, then version 1
    "": _Cgroup("sys/fs/cgroup", "memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": _Cgroup(
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}


def headroom(pid: int | None = None) -> Headroom:
    """For this process, or for the child `pid`, which has inherited its limits."""
    return min([shared_headroom(), *_own(pid or os.getpid())])


def shared_headroom() -> Headroom:
    """For all processes together: `ulimit` holds for each alone."""
    return min([*_machine(), *_containers()], default=Headroom(math.inf, "on this machine"))


def lacking(needed: float) -> Headroom | None:
    """What is left, if that is less than `needed` bytes."""
    return left if needed > _SMALL and (left := headroom()).bytes < needed else None


def require_some(pid: int | None = None) -> None:
    """Raise `Shortage` if only the margin is left."""
    if (left := headroom(pid)).bytes <= 0:
        raise Shortage(f"next to no memory is left {left.within}")


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _left(total: float, used: float, within: str) -> Headroom:
    return Headroom(max(0.0, total - used - min(_MARGIN * total, _MOST_MARGIN)), within)


def _machine() -> Iterator[Headroom]:
    with suppress(OSError, KeyError, ValueError):
        kilobytes = _figures(ROOT / "proc/meminfo")
        total, available = 1024 * kilobytes["MemTotal:"], 1024 * kilobytes["MemAvailable:"]
        yield _left(total, total - available, "on this machine")


def _containers() -> Iterator[Headroom]:
    for folder, names in _limited_groups(ROOT):
        with suppress(OSError, KeyError, ValueError):
            limit, usage = (int((folder / name).read_text()) for name in (names.limit, names.usage))
            figures = _figures(folder / "memory.stat")
            used = usage - sum(figures[key] for key in names.cached)
            yield _left(limit, used, f"in this container of {format_bytes(limit)}")


@cache
def _limited_groups(root: Path) -> list[tuple[Path, _Cgroup]]:
    """This process's groups, and those above them, that have a limit.

    A container may show its own group at the top of the mount, under a path that is the host's.
    """
    found = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for names in filter(None, map(_CGROUPS.get, controllers.split(","))):
                found += [(root / names.mount / group, names) for group in (own, *own.parents)]
    return [(folder, names) for folder, names in found if _is_limit(folder / names.limit)]


def _is_limit(file: Path) -> bool:
    """No limit reads as `max` in version 2, and as nearly 2^63 in version 1."""
    try:
        return int(file.read_text()) < 2**62
    except (OSError, ValueError):
        return False


def _own(pid: int) -> Iterator[Headroom]:
    if sys.platform != "linux":
        return
    import resource

    for kind, flag, field in ((resource.RLIMIT_AS, "-v", 0), (resource.RLIMIT_DATA, "-d", 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int((ROOT / f"proc/{pid}/statm").read_text().split()[field])
                yield _left(limit, pages * mmap.PAGESIZE, f"under `ulimit {flag}` of {format_bytes(limit)}")


def _figures(file: Path) -> dict[str, int]:
    """From lines of a name and a number."""
    return {name: int(number) for name, number, *_ in map(str.split, file.read_text().splitlines())}
