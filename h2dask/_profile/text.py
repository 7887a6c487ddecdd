"""A call in words, and as a table for the terminal."""

from collections import defaultdict

from h2dask._profile.records import Cost
from h2dask._profile.summary import Summary, gflops, gigabytes
from h2dask._runtime.devices import CPU


def duration(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 0.9995 else (1e3 * seconds, "ms")
    return f"{value:,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f} {unit}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(summary: Summary) -> str:
    run, tasks = summary.run, counted(sum(summary.run.planned.values()), "task")
    if run.seconds is None:
        state = f"running, {len(summary.records):,} of {tasks} after {duration(summary.seconds)}"
    elif run.ending:
        state = f"{run.ending} at {len(summary.records):,} of {tasks}"
    elif not summary.records:
        return f"{run.kind}: {duration(summary.seconds)}"
    else:
        state = f"{tasks} in {duration(summary.seconds)}"
    busy = "" if run.seconds is None else f", {summary.busy:.0%} busy"  # tasks count once they end
    card = "" if run.device == CPU else f" and {run.device}"
    return f"{run.kind}: {state} on {counted(run.threads, 'thread')}{card}{busy}"


_WHY_IDLE = {
    "imbalance": "for each other, since there is too little work in parallel",
    "scheduler": "for Dask's scheduler, since the tasks are short",
    "transfer": "for data from other workers",
    "client": "for the caller's own thread, which plans, probes and checks between the graphs",
    "loss": "for what a lost worker had",
}


def findings(summary: Summary) -> list[str]:
    """Sentences on what matters more than any phase."""
    run, found = summary.run, []
    if run.losses:
        found.append(
            f"{counted(len(run.losses), 'worker')} lost at {duration(run.losses[0] - run.start)}"
            f": computing {counted(len(run.again), 'task')} again took "
            f"{duration(sum(record.seconds for record in run.again))}."
        )
    if run.seconds is None or run.ending:
        return found
    if not run.planned:
        found.append("It ran in the caller's own thread, with no tasks.")
    elif not summary.records:
        found.append(
            "Its tasks left no records, as those of a pool of processes cannot; for a profile, use "
            "threads or a Client."
        )
    elif summary.busy < 0.5:
        cause = max(idle := summary.waits.idle, key=idle.__getitem__)
        found.append(
            f"The threads were idle for {1 - summary.busy:.0%} of the time, mostly waiting "
            f"{_WHY_IDLE[cause]}."
        )
    return found


def contents(summary: Summary) -> list[str]:
    """Sentences on what the call was made of."""
    runs, seconds = summary.call.runs, defaultdict[str, list[float]](list)
    for run in runs:
        seconds[run.kind].append(run.seconds or 0.0)
    parts = (f"{len(own)} × {kind}, {duration(sum(own))}" for kind, own in seconds.items())
    graphs = [f"graphs: {'; '.join(parts)}"] * bool(runs)
    return [f"{text[0].upper()}{text[1:]}." for text in (*summary.call.remarks, *graphs)]


def serial_time(summary: Summary) -> str:
    """A sentence on the time that more threads cannot shorten."""
    seconds = summary.call.evaluating
    entries = f" ({duration(seconds)} of it on entries)" * (seconds > summary.seconds / 100)
    return (
        f"On one core at a time: {duration(summary.between_graphs)} between graphs{entries}, and "
        f"{duration(summary.in_python)} of Python in tasks."
    )


def table(summary: Summary) -> str:
    """One row for each level, with its milliseconds or seconds in each phase."""
    if not summary.records:
        return "\n".join([headline(summary), *findings(summary), *contents(summary)])
    scale, unit = (1, "seconds") if summary.total.seconds >= 10 else (1e3, "milliseconds")
    digits = 2 if scale * summary.total.seconds < 100 or scale == 1 else 1

    def times(costs: list[Cost | None], whole: Cost) -> list[str]:
        cells = [f"{scale * c.seconds:.{digits}f}" if c else "-" for c in [*costs, whole]]
        return [*cells, f"{gflops(whole):.1f}", f"{gigabytes(whole):.1f}"]

    facts = ["clusters", "sparsity", "colors", "rank"] if summary.run.levels else []
    blank, phases = [""] * len(facts), summary.phases
    rows = [["level", *facts, *phases, "total", "Gflop/s", "GB/s"]]
    for level in summary.levels:
        costs = [summary.costs.get((level, phase)) for phase in phases]
        shape = map(str, summary.run.levels.get(level, blank))
        rows.append([str(level), *shape, *times(costs, summary.level(level))])
    rows.append(["all", *blank, *times([*phases.values()], summary.total)])
    rows.append(["share", *blank, *(f"{summary.share(c):.0%}" for c in phases.values())])
    widths = [max(len(row[c]) for row in rows if c < len(row)) for c in range(len(rows[0]))]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    words = *findings(summary), *contents(summary), serial_time(summary)
    return "\n".join([f"{headline(summary)}; task time in {unit}", *lines, *words])
