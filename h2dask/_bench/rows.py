"""One line of a benchmark's table."""

from typing import NamedTuple


class Row(NamedTuple):
    """A figure and its target, which is a ceiling unless `at_least`."""

    what: str
    value: float
    unit: str = ""
    target: float | None = None
    at_least: bool = False

    def __str__(self) -> str:
        target = verdict = ""
        if self.target is not None:
            met = self.value >= self.target if self.at_least else self.value <= self.target
            target = f"{'>=' if self.at_least else '<='} {self.target:,g}"
            verdict = "met" if met else "MISSED"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"| {self.what:66} | {f'{value} {self.unit}':14} | {target:10} | {verdict:6} |"
