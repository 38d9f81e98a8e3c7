"""Refuse at once what would not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from countshrink.errors import InputError

#: Above this many draws times units, a fit keeps only its hyperparameters' draws.
MOST_UNIT_DRAWS = 50_000_000
#: Above this many draws times effects, the field sampler thins its chains.
MOST_EFFECT_DRAWS = 100_000_000
#: The size of one chunk of draws, in numbers.
CHUNK = 8_000_000

_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Room(NamedTuple):
    """How many bytes one limit leaves, and words for that limit."""

    free: float
    limit: str


def _left_in_group(folder: Path, limit: str, usage: str, reclaimable: str) -> float:
    """What a control group's limit leaves. Its usage counts cached files, which would give way."""
    figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    most, used = (int((folder / name).read_text()) for name in (limit, usage))
    return most - used + sum(int(figures.get(reclaimable % k, 0)) for k in ("active", "inactive"))


def _container_room() -> Iterator[Room]:
    """Under Linux's control groups, of either version. A parent's limit holds too."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers:
                files = "memory.max", "memory.current", "%s_file"
            elif "memory" in controllers.split(","):
                files = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_%s_file"
            else:
                continue
            own = Path(place.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # It is hidden, or its limit is "max".
                    free = _left_in_group(_CONTROL_GROUPS / controllers / group, *files)
                    yield Room(free, " under the container's limit")


def room() -> Room:
    """The least that the machine, the container and ``ulimit`` leave to this process."""
    import psutil

    rooms, process = [Room(psutil.virtual_memory().available, "")], psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(Room(most - size, " under this process's limit (ulimit)"))
    return min([*rooms, *_container_room()])


def in_words(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def require(numbers: float, what: str, way_out: str) -> None:
    """Raise unless this many eight-byte numbers fit in the memory that is free."""
    need, (free, limit) = 8 * numbers, room()
    if need > 0.8 * free:
        raise InputError(
            f"{what} would take {in_words(need)} of memory, and {in_words(free)} is free{limit}. "
            f"{way_out}"
        )
