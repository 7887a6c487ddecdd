"""Everything that the page shows of one call, as plain data."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from h2dask._profile.records import NO_COLOR, Ceilings, Cost, Record, Stage
from h2dask._profile.summary import Summary, gflops, gigabytes, judge
from h2dask._profile.text import duration
from h2dask._profile.words import DARK_SLATE, INK, SLATE, color_of, lead, phase_table

_BARS = 4000  # about the most in all lanes together
Frame = dict[str, dict[str, Any]]
Row = Sequence[Any] | dict[str, Any]  # of a data source: in the order of `_COLUMNS`, or by name
FACTS = ["clusters", "sparsity\nconstant", "colors", "largest\nrank"]
VOLUMES = {"produced": SLATE, "kept": DARK_SLATE, "transferred": INK}
_COLUMNS = {
    "facts": "level fact text",
    "progress": "level left right reached middle label stage tasks",
    "times": "level phase color left right seconds time",
    "volume": "level what size bytes text",
    "rates": "level phase color gflops gigabytes time",
    "rate_lines": "levels color gflops gigabytes",
    "rate_ceilings": "gflops gigabytes",
    "roofline": "level phase color intensity gflops size marker verdict time",
    "roof": "x y",
    "roof_labels": "x y text align",
    "tasks": "lane start stop color stage phase worker time",
    "level_spans": "lane start stop middle label",
    "path": "lane time",
}
_ROW, _LANE = 21, 46  # pixels
_LETTER = 0.03  # of the progress plot's width
_ROOMY_LANES = 16  # more than these have no room to name their levels


def lanes(records: Sequence[Record]) -> dict[str, list[Record]]:
    """Each thread's tasks in order, under a name for the thread."""
    workers: dict[str, dict[int, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in sorted(records, key=lambda record: record.start):
        workers[record.worker][record.thread].append(record)
    named = {}
    for w, (worker, threads) in enumerate(sorted(workers.items()), 1):
        for t, thread in enumerate(sorted(threads), 1):
            parts = [f"worker {w}"] if worker else []
            parts += [f"thread {t}"] if len(threads) > 1 or not worker else []
            named[", ".join(parts)] = threads[thread]
    return named


class Bar(NamedTuple):
    start: float
    stop: float
    seconds: float  # in tasks
    stage: str
    phase: str  # the one that took longest


def task_bars(records: Sequence[Record], all_lanes: float) -> Iterator[Bar]:
    """A bar for each task of a lane, or for several that are too short to tell apart.
    `all_lanes` is the length of the run times the number of lanes."""
    group: list[Record] = []
    for record in records:
        if group and record.stop - group[0].start > 2 * all_lanes / _BARS:
            yield _bar(group)
            group = []
        group.append(record)
    if group:
        yield _bar(group)


def _bar(group: list[Record]) -> Bar:
    seconds: dict[str, float] = defaultdict(float)
    for record in group:
        for phase, cost in record.phases.items():
            seconds[phase] += cost.seconds
    name, level, color = max(group, key=lambda record: record.seconds).stage
    stage = f"{name}, level {level}" + ("" if color == NO_COLOR else f", color {color}")
    stage += f", and {len(group) - 1} more" if len(group) > 1 else ""
    phase = max(seconds, key=seconds.__getitem__)
    return Bar(group[0].start, group[-1].stop, sum(seconds.values()), stage, phase)


def path_corners(path: Sequence[Record]) -> list[tuple[Record, float]]:
    """Where a line along these tasks enters and leaves each lane: a task there, and the time."""
    corners = []
    for _, stretch in groupby(path, key=lambda record: (record.worker, record.thread)):
        tasks = list(stretch)
        corners += [(tasks[0], tasks[0].start), (tasks[-1], tasks[-1].stop)]
    return corners[:: 1 + len(corners) // _BARS]


def level_spans(records: Sequence[Record]) -> Iterator[tuple[int, float, float]]:
    """The level, start and stop of each stretch of a lane that stays on one level."""
    for level, stretch in groupby(records, key=lambda record: record.stage.level):
        tasks = list(stretch)
        yield level, tasks[0].start, tasks[-1].stop


def columns(name: str, rows: Iterable[Row] = ()) -> dict[str, list[Any]]:
    """A data source's columns, from its rows."""
    names = _COLUMNS[name].split()
    named = [row if isinstance(row, dict) else dict(zip(names, row, strict=True)) for row in rows]
    return {column: [row[column] for row in named] for column in names}


def frame(summary: Summary, ceilings: Ceilings | None, *, compiling: bool = False) -> Frame:
    levels = [str(level) for level in summary.levels]
    return {
        "views": {
            "visible": bool(summary.run.planned)
            and (bool(summary.records) or not summary.run.seconds)
        },
        "phases": {"text": phase_table(summary, ceilings)},
        "level_rows": {"factors": levels[::-1]},
        "level_columns": {"factors": levels},
        "levels": {"height": 85 + _ROW * max(len(levels), 4)},
        **_source("facts", _facts(summary)),
        **_source("progress", _progress(summary)),
        **_times(summary),
        **_volumes(summary),
        **_rates(summary, ceilings),
        **_roofline(summary, ceilings),
        **_timeline(summary),
        # Last, so that the headline never names a call before the plots show it.
        "lead": {"text": lead(summary, ceilings, compiling=compiling)},
    }


def _source(name: str, rows: Iterable[Row]) -> Frame:
    return {name: {"data": columns(name, rows)}}


def _time_unit(seconds: float) -> tuple[float, str]:
    return (1, "seconds") if seconds >= 1 else (1e3, "milliseconds")


def _facts(summary: Summary) -> Iterable[Row]:
    for level in summary.levels:
        facts = summary.run.levels.get(level) or (0,) * len(FACTS)
        for fact, value in zip(FACTS, facts, strict=True):
            yield str(level), fact, f"{value:,}" if value else "–"


def _cells(stages: list[Stage]) -> list[tuple[str, list[Stage]]]:
    """A cell for each color, and one for the rest; without colors, a cell for each stage."""
    plain = [stage for stage in stages if stage.color == NO_COLOR]
    if len(plain) == len(stages):
        return [(stage.name, [stage]) for stage in plain]
    by_label = defaultdict(list)
    colored = [stage for stage in stages if stage.color != NO_COLOR]
    for stage in sorted(colored, key=lambda stage: (stage.name == "backward", stage.color)):
        sweep = stage.name[0] if stage.name in ("forward", "backward") else ""
        by_label[f"{sweep}{stage.color}"].append(stage)
    cells = list(by_label.items())
    return [*cells, ("other", plain)] if plain else cells


def _progress(summary: Summary) -> Iterable[Row]:
    planned, by_level = summary.run.planned, defaultdict(list)
    for stage in planned:
        by_level[stage.level].append(stage)
    for level, stages in by_level.items():
        cells, left = _cells(stages), 0.0
        weights = [
            2 if label[-1].isdigit() else max(len(label), len(cells) / 3) for label, _ in cells
        ]
        longest = max((len(label) for label, _ in cells if label[-1].isdigit()), default=1)
        every = math.ceil(_LETTER * (longest + 0.4) * sum(weights) / 2)  # colors for each label
        for (label, members), weight in zip(cells, weights, strict=True):
            done, tasks = (sum(count[s] for s in members) for count in (summary.done, planned))
            width, color = weight / sum(weights), members[0].color
            fits = width > _LETTER * len(label) if color == NO_COLOR else color % every == 0
            names = [
                s.name + ("" if s.color == NO_COLOR else f", color {s.color}") for s in members
            ]
            yield {
                "level": str(level),
                "left": left,
                "right": left + width,
                "reached": left + width * done / tasks,
                "middle": left + width / 2,
                "label": label if fits else "",
                "stage": ", ".join(names),
                "tasks": f"{done} of {tasks}",
            }
            left += width


def _times(summary: Summary) -> Frame:
    longest = max((summary.level(level).seconds for level in summary.levels), default=0)
    (scale, unit), rows = _time_unit(longest), []
    ends: dict[int, float] = defaultdict(float)
    for (level, phase), cost in summary.costs.items():
        left, ends[level] = ends[level], ends[level] + scale * cost.seconds
        place = left, ends[level], cost.seconds, duration(cost.seconds)
        rows.append((str(level), phase, color_of(phase), *place))
    return {
        **_source("times", rows),
        "times_title": {"text": f"Task time ({unit})"},
        "times_range": {"end": 1.03 * scale * longest or 1},
    }


def _volumes(summary: Summary) -> Frame:
    largest = max((max(volume) for volume in summary.volumes.values()), default=0)
    scale, unit = (1e-9, "GB") if largest >= 1e9 else (1e-6, "MB")
    frames: Frame = {"volumes_title": {"text": f"Memory and transfer ({unit})"}}
    for what in VOLUMES:
        sizes = {level: getattr(volume, what) for level, volume in summary.volumes.items()}
        rows = [(str(at), what, scale * n, n, f"{n / 1e6:,.2f} MB") for at, n in sizes.items()]
        frames[what] = {"data": columns("volume", rows)}
    return {**frames, "volumes_range": {"end": 1.05 * scale * largest or 1}}


def _rates(summary: Summary, ceilings: Ceilings | None) -> Frame:
    rows: list[Sequence[Any]] = [
        (str(level), phase, color_of(phase), gflops(cost), gigabytes(cost), duration(cost.seconds))
        for level, phase, cost in summary.rated()
    ]
    lines = []
    for phase in summary.phases:
        if own := [row for row in rows if row[1] == phase]:
            levels, _, colors, flops, traffic, _ = map(list, zip(*own, strict=True))
            lines.append((levels, colors[0], flops, traffic))
    roofs: list[Sequence[Any]] = []
    if ceilings and summary.levels:
        roofs.append((ceilings.flops_per_second / 1e9, ceilings.bytes_per_second / 1e9))
    tops = [max([r[3 + k] for r in rows] + [r[k] for r in roofs], default=0) for k in range(2)]
    return {
        **_source("rates", rows),
        **_source("rate_lines", lines),
        **_source("rate_ceilings", roofs),
        "gflops_range": {"end": 1.18 * tops[0] or 1},
        "gigabytes_range": {"end": 1.18 * tops[1] or 1},
    }


def _roofline(summary: Summary, ceilings: Ceilings | None) -> Frame:
    points = [point for point in summary.rated() if point[2].flops]
    xs = [cost.flops / cost.bytes for *_, cost in points if cost.bytes]
    ys = [gflops(cost) for *_, cost in points]
    peak, slope = max(ys, default=1), 0.0
    if ceilings:
        peak, slope = ceilings.flops_per_second / 1e9, ceilings.bytes_per_second / 1e9
    ridge = peak / slope if slope else 1
    left, right = min([*xs, ridge / 8]) / 1.6, max([*xs, ridge * 8]) * 1.6
    longest = max((cost.seconds for *_, cost in points), default=1)
    rows = [
        {
            "level": str(level),
            "phase": phase,
            "color": color_of(phase),
            "intensity": cost.flops / cost.bytes if cost.bytes else right / 1.15,  # all in scratch
            "gflops": gflops(cost),
            "size": 5 + 19 * math.sqrt(cost.seconds / longest),
            "marker": "circle" if cost.bytes else "triangle",
            "verdict": judge(phase, cost, ceilings).words,
            "time": duration(cost.seconds),
        }
        for level, phase, cost in sorted(points, key=lambda point: -point[2].seconds)
    ]
    roof, labels, top = [], [], max([*ys, peak])
    if ceilings:
        roof = [(left, left * slope), (ridge, peak), (right, peak)]
        labels = [
            (ridge / 1.2, 1.15 * top, "← bandwidth limits", "right"),
            (ridge * 1.2, 1.15 * top, "arithmetic limits →", "left"),
        ]
    return {
        **_source("roofline", rows),
        **_source("roof", roof),
        **_source("roof_labels", labels),
        "roofline_x": {"start": left, "end": right},
        "roofline_y": {"start": min([*ys, peak / 10]) / 1.5, "end": 1.7 * top},
    }


def _timeline(summary: Summary) -> Frame:
    again = [r._replace(phases={"again": Cost(r.seconds, 0, 0)}) for r in summary.run.again]
    threads = lanes(summary.records + again)
    origin = min([summary.run.start, *(record.start for record in summary.records)])
    end = max([summary.seconds, *(r.start + r.seconds - origin for r in summary.records)])
    (scale, unit), bars, spans = _time_unit(end), [], []
    for lane, records in threads.items():
        for bar in task_bars(records, end * len(threads)):
            start, stop = scale * (bar.start - origin), scale * (bar.stop - origin)
            details = bar.stage, bar.phase, records[0].worker or "this process"
            bars.append((lane, start, stop, color_of(bar.phase), *details, duration(bar.seconds)))
        for level, first, last in level_spans(records):
            if last - first > 0.004 * end:
                start, stop = scale * (first - origin), scale * (last - origin)
                width = (last - first) / end
                label = f"level {level}" if width > 0.045 else str(level) if width > 0.012 else ""
                spans.append((lane, start, stop, (start + stop) / 2, label))
    names = {(own[0].worker, own[0].thread): lane for lane, own in threads.items()}
    corners = path_corners(summary.waits.path) if summary.run.seconds is not None else []
    path = [(names[r.worker, r.thread], scale * (time - origin)) for r, time in corners]
    roomy = len(threads) <= _ROOMY_LANES
    return {
        "lanes": {"factors": list(threads)[::-1]},
        **_source("tasks", bars),
        **_source("path", path),
        **_source("level_spans", spans if roomy else []),
        "timeline": {"height": 80 + (_LANE if roomy else 15) * max(len(threads), 1)},
        "timeline_range": {"start": 0, "end": scale * end or 1, "reset_end": scale * end or 1},
        "timeline_axis": {"axis_label": f"{unit} since the call began"},
    }
