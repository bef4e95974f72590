"""The memory and the cores that this process may use, which a container may limit."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ASSUMED_MEMORY = 8e9  # Where the system does not say.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def chosen_memory() -> float | None:
    """The bytes that JAXGA_MEMORY_GB grants each device, if it is set."""
    gigabytes = _setting("JAXGA_MEMORY_GB", "a number of gigabytes, such as 16")
    return None if gigabytes is None else gigabytes * 1e9


def host_memory() -> float:
    """The bytes of this machine, or of the container or cluster job that this process is in."""
    limits = [_physical_memory()]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    # Version 1 of Linux's control groups writes "no limit" as a number near 2⁶³.
    return min((limit for limit in limits if 0 < limit < 2**62), default=_ASSUMED_MEMORY)


def usable_cores() -> int:
    """JAXGA_CORES if it is set, or else the cores that this process may keep busy."""
    if (chosen := _setting("JAXGA_CORES", "a number of cores, such as 4")) is not None:
        return math.ceil(chosen)
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _control_groups("cpu"):
        # A quota is so much CPU time in each period.
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for pair in (_numbers(folder / "cpu.max"), older):
            if len(pair) == 2 and min(pair) > 0:
                limits.append(math.ceil(pair[0] / pair[1]))
    return min(filter(None, limits), default=1)


def _setting(name: str, meaning: str) -> float | None:
    if not (text := os.environ.get(name, "").strip()):
        return None
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ValueError(f"{name} must be {meaning}, got {text!r}: correct it, or unset it")


def _physical_memory() -> int:
    """The bytes installed, or 0 if they are unknown."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong(0)
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 0


def _control_groups(resource: str) -> Iterator[Path]:
    """The folders where Linux may limit a resource: of this process's group, and those above."""
    yield from (_GROUPS, _GROUPS / resource)  # A container sees its own group as the root.
    for line in _text(_OWN_GROUPS).splitlines():
        resources, _, path = line.partition(":")[2].partition(":")
        if not resources or resource in resources.split(","):
            root, group = (
                _GROUPS / resource if resources else _GROUPS,
                PurePosixPath(path.strip("/")),
            )
            yield from (root / each for each in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """The whole numbers in a file. "No limit" is written as "max" or -1, and so is left out."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
