"""Refusing work that would not fit in memory, before anything is allocated."""

import contextlib
import math
from pathlib import Path

import psutil

from dpsolve.support.errors import TooLarge

INSTEAD = "Make the instance smaller, or run `dpsolve compare`, which simulates rules at any size."
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """The bytes that this process can still use, within its container's limit if it has one."""
    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return int(free)


def count_text(count: int) -> str:
    """A count with separators, or in powers of ten once it is too long to read."""
    if count < 10**15:
        return f"{count:,}"
    exponent = int(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"


def bytes_text(size: int) -> str:
    if size < 10**9:
        return f"{max(size / 1e6, 1):.0f} MB"
    return f"{size / 1e9:.1f} GB" if size < 10**12 else f"{count_text(size // 10**9)} GB"


def require(size: int, what: str, instead: str = INSTEAD) -> None:
    """Raise `TooLarge` unless `size` more bytes fit. `what` is the subject of the sentence."""
    if size > 50e6 and size > (free := available()):
        raise TooLarge(
            f"{what} would need about {bytes_text(size)} of memory, "
            f"and {bytes_text(free)} is free. {instead}"
        )
