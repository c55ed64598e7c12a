"""The limits that Docker, Slurm or systemd have set for this process, in both kinds of cgroup."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MEMBERSHIP, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Its own and all above it. In a container only the upper ones may exist."""
    homes = {ROOT: "", ROOT / controller: ""}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                homes[ROOT / controller if controllers else ROOT] = own.strip("/")
    for home, own in homes.items():
        yield from (home / part for part in (Path(own), *Path(own).parents))


def _numbers(*files: Path) -> list[int]:
    """None for a file that is missing, or that says "max" or −1."""
    try:
        found = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return found if min(found, default=0) > 0 else []


def cores() -> float:
    limit = math.inf
    for group in _groups("cpu"):
        older = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        match _numbers(group / "cpu.max") or _numbers(*older):
            case [quota, period]:
                limit = min(limit, quota / period)
    return limit


def memory() -> list[int]:
    """Each limit, in bytes."""
    files = "memory.max", "memory.limit_in_bytes"
    return [n for group in _groups("memory") for file in files for n in _numbers(group / file)]
