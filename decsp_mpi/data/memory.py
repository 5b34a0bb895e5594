"""The memory that a run on some data needs, and how much there is."""

from __future__ import annotations

import math
import re
import resource
from pathlib import Path

from decsp_mpi.errors import InputError

UNCHECKED_BYTES = 128 << 20  # Below this, looking costs more than it could save.
# What a run's states, messages and readings take for each feature, as measured on a million features.
LEAST_FEATURE_BYTES = 500
USUAL_FEATURE_BYTES = 1200  # for robust-logistic under the paper's methods
_BYTES_A_ROW = 24


def matrix_bytes(rows: int, width: int, nonzeros: int | None) -> int:
    """`nonzeros` is None for dense rows."""
    return rows * _BYTES_A_ROW + (8 * rows * width if nonzeros is None else 12 * nonzeros)


def run_bytes(shard_bytes: float, state_bytes: int) -> int:
    """The least that a rank needs. It holds its shard twice while it puts the rows in order."""
    return int(shard_bytes + max(shard_bytes, state_bytes))


def require(rank_bytes: int, host_bytes: int, name: str, rows: int, width: int) -> None:
    """`host_bytes` is the sum over the ranks that share this one's memory."""
    for need, free, who in ((rank_bytes, _process_room(), "a rank"), (host_bytes, _host_room(), "a host")):
        if need > free:
            remedy = (
                "renumber or hash the features, since every index up to the highest takes memory"
                if 4 * LEAST_FEATURE_BYTES * width > rank_bytes
                else "spread the ranks over more hosts, or use fewer rows"
            )
            raise InputError(
                f"{name} has {rows:,} rows and {width:,} features, for which {who} needs at least "
                f"{need / 1e9:.2g} GB of memory, but has {max(free, 0) / 1e9:.2g} GB; {remedy}"
            )


def _process_room() -> float:
    limits = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    soft = {used: resource.getrlimit(limit)[0] for used, limit in limits.items()}
    rooms = [most - _stated("/proc/self/status", used) for used, most in soft.items() if most >= 0]
    return min(rooms, default=math.inf)


def _host_room() -> float:
    """What Linux can give, within the limits of the job's control group. Other systems do not say."""
    rooms = [_stated("/proc/meminfo", "MemAvailable") + _stated("/proc/meminfo", "SwapFree") or math.inf]
    for controller, group in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _text("/proc/self/cgroup")):
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            if (most := _text(Path("/sys/fs/cgroup", controller, folder, name)).strip()).isdigit():
                rooms.append(int(most))
    return min(rooms)


def _stated(path: str, key: str) -> int:
    found = re.search(rf"(?m)^{key}:\s*(\d+) kB", _text(path))
    return 1024 * int(found[1]) if found else 0


def _text(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""
