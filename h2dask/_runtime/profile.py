"""The runs behind an object, as a table and as files."""

import json
from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from h2dask._runtime.records import Cost, Run


def totals(run: Run) -> dict[tuple[int, str], Cost]:
    """A run's cost by level and phase."""
    costs = defaultdict(list)
    for record in run.records.values():
        for phase, cost in record.phases.items():
            costs[record.stage.level, phase].append(cost)
    return {key: Cost(*map(sum, zip(*each, strict=True))) for key, each in costs.items()}


class Profile:
    """Seconds, flops and bytes by level, color and phase: of the build, the factorization and
    the latest solve."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = list(runs)

    def __str__(self) -> str:
        lines = [f"{'run':8}{'level':>6}  {'phase':14}{'seconds':>9}{'Gflop/s':>9}{'GB/s':>7}"]
        for run in self._runs:
            for (level, phase), cost in sorted(totals(run).items(), key=lambda x: -x[0][0]):
                scale = 1e-9 / max(cost.seconds, 1e-9)
                lines.append(
                    f"{run.kind:8}{level:6}  {phase:14}{cost.seconds:9.3f}"
                    f"{cost.flops * scale:9.1f}{cost.bytes * scale:7.1f}"
                )
        return "\n".join(lines)

    def to_json(self, path: str | PathLike[str]) -> None:
        runs = [{"kind": run.kind, "tasks": list(run.records.values())} for run in self._runs]
        Path(path).write_text(json.dumps(runs))
