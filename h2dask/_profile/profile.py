"""The calls behind an object, as a table and as files."""

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from h2dask._profile.calls import collecting_calls
from h2dask._profile.ceilings import ceilings_for
from h2dask._profile.records import NO_COLOR, Call, Ceilings, Cost, Record
from h2dask._profile.summary import Summary, judge
from h2dask._profile.text import duration, table

if TYPE_CHECKING:
    import networkx as nx

_BLOCK = "job"  # the name of a `profile` block
_ABOUT = (
    "Seconds are measured; flops and bytes are counted from block shapes. Level 0 is the root. "
    "Task starts are seconds after the run's start, which is a Unix time. Ceilings are per thread. "
    "A task's needs are positions in the run's list of tasks."
)


class Profile:
    """Seconds, flops and bytes by level, color and phase.

    `Factorization.profile` covers the build, the factorization and the latest solve, and prints as
    one table for each. `h2dask.profile` covers a block of your code.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
    >>> "eliminate" in str(F.profile)
    True
    """

    def __init__(self, calls: Iterable[Call]) -> None:
        self._entries = list(calls)

    def __repr__(self) -> str:
        return "\n\n".join(map(table, map(Summary, self._entries))) or "no calls were recorded"

    def to_json(self, path: str | PathLike[str]) -> None:
        """Write every task's record, with the totals and what limits each phase, as JSON.

        The first call of this or `to_html` takes half a second more, to measure the machine's peak
        flops and bandwidth.

        Parameters
        ----------
        path : file name

        Examples
        --------
        >>> import json, pathlib, tempfile, h2dask
        >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     F.profile.to_json(path := pathlib.Path(folder, "profile.json"))
        ...     json.loads(path.read_text())["runs"][-1]["kind"]
        'factor'
        """
        runs = [_described(*each) for each in self._measured()]
        document = {"format": "h2dask-profile", "version": 1, "about": _ABOUT, "runs": runs}
        Path(path).write_text(json.dumps(document) + "\n", encoding="utf-8")

    def to_html(self, path: str | PathLike[str], *, title: str = "h2dask profile") -> None:
        """Write the dashboard's views as one file that opens offline.

        Parameters
        ----------
        path : file name
        title : str
            The heading of the page.

        Examples
        --------
        >>> import tempfile, h2dask
        >>> F = h2dask.factorize(h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     F.profile.to_html(f"{folder}/profile.html", title="200 points on a line")
        """
        from h2dask._profile.page import report

        Path(path).write_text(report(self._measured(), str(title)), encoding="utf-8")

    def task_graph(self) -> "nx.DiGraph":
        """The tasks of the factorization, or of a whole `profile` block, and what each needed.

        Returns
        -------
        networkx.DiGraph
            Tasks are numbered in the order of their starts, and an edge leads from a task to one
            that needed its result. Each node has its ``stage``, ``level``, ``color``, ``shard``
            and ``seconds``. The color is -1 in a stage that has none. If the matrix was factored
            more than once, this is the last attempt. A loaded factorization has no tasks.

        Examples
        --------
        >>> import networkx as nx, h2dask
        >>> A = h2dask.from_kernel(range(500), h2dask.kernels.Exponential(9))
        >>> tasks = h2dask.factorize(A).profile.task_graph()
        >>> nx.is_directed_acyclic_graph(tasks), sorted(tasks.nodes[0])
        (True, ['color', 'level', 'seconds', 'shard', 'stage'])
        """
        import networkx as nx

        from h2dask._profile.graphs import task_graph

        whole = [call.joined() for call in self._entries if call.name == _BLOCK]
        runs = [run for call in self._entries for run in call.runs if run.kind == "factor"] + whole
        return task_graph(runs[-1]) if runs else nx.DiGraph()

    def _measured(self) -> list[tuple[Summary, Ceilings | None]]:
        return [(each, each.under(ceilings_for(each.run))) for each in map(Summary, self._entries)]


def _described(summary: Summary, ceilings: Ceilings | None) -> dict[str, Any]:
    run, records = summary.run, sorted(summary.records, key=lambda record: record.start)
    positions = {(record.stage, record.shard): p for p, record in enumerate(records)}

    def task(record: Record) -> dict[str, Any]:
        stage, needs = record.stage, run.needs.get((record.stage, record.shard), ())
        return {
            "stage": stage.name,
            "level": stage.level,
            "color": None if stage.color == NO_COLOR else stage.color,
            "shard": record.shard,
            "worker": record.worker or None,
            "thread": record.thread,
            "start": record.start - run.start,
            "seconds": record.seconds,
            "result_bytes": record.nbytes,
            "received_bytes": record.received,
            "needs": sorted(positions[need] for need in needs if need in positions),
            "phases": {name: cost._asdict() for name, cost in record.phases.items()},
        }

    def phase(name: str, cost: Cost) -> dict[str, Any]:
        verdict = judge(name, cost, ceilings)
        return {**cost._asdict(), "limit": verdict.limit, "room": verdict.room}

    def level(number: int) -> dict[str, Any]:
        facts, volume = run.levels.get(number), summary.volumes[number]
        return {
            "level": number,
            **(facts._asdict() if facts else {}),
            **{f"{name}_bytes": nbytes for name, nbytes in volume._asdict().items()},
            "phases": {p: c._asdict() for (at, p), c in summary.costs.items() if at == number},
        }

    return {
        "kind": run.kind,
        "start": run.start,
        "seconds": summary.seconds,
        "threads": run.threads,
        "device": run.device,
        "ceilings": ceilings._asdict() if ceilings else None,
        "phases": {name: phase(name, cost) for name, cost in summary.phases.items()},
        "graphs": [{"kind": each.kind, "seconds": each.seconds} for each in summary.call.runs],
        "ending": run.ending or None,
        "remarks": summary.call.remarks,
        "lost_workers": len(run.losses),
        "seconds_again": sum(record.seconds for record in run.again),
        "between_graphs": summary.between_graphs,
        "idle": summary.waits.idle,
        "critical_path": [positions[record.stage, record.shard] for record in summary.waits.path],
        "levels": [level(number) for number in summary.levels],
        "tasks": [task(record) for record in records],
    }


@contextmanager
def profile() -> Iterator[Profile]:
    """Record all that h2dask does in a ``with`` block, on any thread, as one job.

    Returns
    -------
    profile
        As `Factorization.profile`, once the block has ended. It includes the time between graphs.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> with h2dask.profile() as profile:
    ...     x = h2dask.solve(np.arange(999), h2dask.kernels.Exponential(9), np.ones(999))
    >>> "Python in tasks" in str(profile)
    True
    """
    block, result = Call(_BLOCK), Profile([])
    with collecting_calls() as calls:
        try:
            yield result
        finally:
            block.seconds, seconds = time.perf_counter() - block.began, defaultdict(list)
            for call in calls:
                block.runs += call.runs
                block.evaluating += call.evaluating
                seconds[f"{call.name} {call.ending}".strip()].append(call.seconds or 0.0)
            parts = (f"{len(own)} × {name}, {duration(sum(own))}" for name, own in seconds.items())
            remarks = [*dict.fromkeys(text for call in calls for text in call.remarks)][-4:]
            block.remarks = [f"calls: {'; '.join(parts)}", *remarks]
            result._entries += [block] * bool(calls)
