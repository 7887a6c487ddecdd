"""Pickles hold records by the names of their fields, and some of those have changed."""

from typing import Any

_RENAMED = {
    "home": "worker",
    "homes": "assignments",
    "truth": "exact",
    "turns": "det_phase",
    "waits": "deferred",
}


class WithFormerNames:
    """A base for records that the pickles of earlier releases hold."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update((_RENAMED.get(name, name), value) for name, value in state.items())
