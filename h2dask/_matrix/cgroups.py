"""The memory limit that Linux's control groups set, as containers and batch systems do."""

import math
from collections.abc import Iterator
from pathlib import PurePosixPath

_MEMBERSHIP, _MOUNT = "/proc/self/cgroup", "/sys/fs/cgroup"
# Past these a process is killed or stalled. `memory.low` and `memory.soft_limit_in_bytes` are
# reservations, which promise memory and limit nothing.
_VERSION_1, _VERSION_2 = ("memory.limit_in_bytes",), ("memory.max", "memory.high")


def _text(path: object) -> str:
    try:
        with open(str(path), errors="surrogateescape") as file:
            return file.read().strip()
    except OSError:
        return ""


def _limit_files() -> Iterator[PurePosixPath]:
    """The files of this process's group and of every group above it. A container may see its own
    group as the root, so that the others do not exist."""
    lines = (line.split(":", 2) for line in _text(_MEMBERSHIP).splitlines())
    groups = {name: line[2] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for controller, names in (("memory", _VERSION_1), ("", _VERSION_2)):
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            yield from (PurePosixPath(_MOUNT, controller, folder, name) for name in names)


def memory_limit() -> float:
    """The lowest limit in bytes, or infinity if there is none."""
    texts = map(_text, _limit_files())
    return min((int(text) for text in texts if text.isdecimal()), default=math.inf)
