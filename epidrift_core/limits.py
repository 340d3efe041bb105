"""Sizes past which a scenario is refused, and the check that a run fits in memory."""

import os
from pathlib import Path

import psutil

from epidrift_core.errors import UnsupportedError

MAX_AGENTS = 50_000_000
MAX_FRAMES = 100_000_000
MAX_REPORTS = 1_000_000
MAX_REPLICATES = 1_000_000_000
# Above this many reports × agents, per-agent output is kept only on request.
DEFAULT_PER_AGENT_VALUES = 50_000_000
# What one weight costs a run: the timeline's copy, its scratch space and a back end's copy.
BYTES_PER_EDGE = 48
_ALWAYS_FITS = 2**26


def available_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    available = int(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limit = int(Path("/sys/fs/cgroup", name).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(available, 0)


def available_cores() -> int:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def format_bytes(size: float) -> str:
    """A size in the unit that suits it, such as "2.15 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require_memory(need: float, what: str, fix: str) -> None:
    """Refuse, before anything is allocated, work that needs more bytes than are free."""
    if need > _ALWAYS_FITS and need > (free := available_memory()):
        raise UnsupportedError(
            f"{what} needs {format_bytes(need)} of memory, and {format_bytes(free)} is free. {fix}"
        )
