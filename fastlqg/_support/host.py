"""What the process and the machine allow."""

import contextlib
import ctypes
import functools
import multiprocessing
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_UNKNOWN_MEMORY = 16 << 30


def forked_from_openmp() -> bool:
    """Whether GNU OpenMP came to this process by a fork. Using it would then end the process."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        return (
            bool(flags & _FORKED_WITHOUT_EXEC)
            and b"libgomp" in Path("/proc/self/maps").read_bytes()
        )
    except (OSError, ValueError, IndexError):
        return False


@contextlib.contextmanager
def start_method_left_open() -> Iterator[None]:
    """Making a lock fixes multiprocessing's start method, which is the program's to choose."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if chosen is None:
            multiprocessing.set_start_method(None, force=True)


@functools.cache
def usable_memory() -> int:
    """In bytes: the machine's, or less in a container or a batch job."""
    return min([_physical_memory(), *_cgroup_limits(Path("/"))])


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _UNKNOWN_MEMORY
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (OSError, ValueError):
        return _UNKNOWN_MEMORY


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's group and of every group above it, in both versions of the hierarchy."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                yield int((top / folder / name).read_text())
