"""One color for each phase, in every plot and every run."""

from h2dask._runtime.records import COMPILE, OVERHEAD

# Phases that meet in one run differ most. Grays and slate are for what is not a kernel's work.
_COLORS = {
    "evaluate": "#3fa7d6",
    "sketch": "#e9c029",
    "skeletonize": "#b5367a",
    "couple": "#5b8c2a",
    "orthogonalize": "#a0623a",
    "compress": "#f08fb0",
    "multiply": "#3b3f9e",
    "gather": "#1f6fb5",
    "augment": "#f29b1d",
    "project": "#1b9e77",
    "eliminate": "#d6452c",
    "merge": "#9267c5",
    "forward": "#14a3ad",
    "backward": "#c9731a",
    "split": "#7d6b3a",
    "copy": "#8fc7a0",
    "marshal": "#6f7f95",
    "wait": "#d0c8b8",
    COMPILE: "#4d4d4d",
    OVERHEAD: "#b0b0b0",
}
INK, PALE, SLATE, DARK_SLATE = "#222222", "#e9edf1", "#a9b8c6", "#50657a"


def color_of(phase: str) -> str:
    return _COLORS.get(phase, DARK_SLATE)
