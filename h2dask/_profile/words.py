"""The parts of the page that are text: the headline, and the table of phases with their colors."""

from html import escape

from h2dask._profile.records import COMPILE, OVERHEAD, Ceilings
from h2dask._profile.summary import FAR_BELOW, HOST_PHASES, Summary, gflops, gigabytes, judge
from h2dask._profile.text import contents, counted, duration, findings, headline, serial_time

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
    "again": "#e58f8f",
    COMPILE: "#4d4d4d",
    OVERHEAD: "#b0b0b0",
}
INK, PALE, SLATE, DARK_SLATE = "#222222", "#e9edf1", "#a9b8c6", "#50657a"
STYLE = """
:host, .bk-clearfix { display: block !important; width: 100%; color: #222; font-size: 13px; }
h2 { font-size: 17px; margin: 0 0 4px; }
h3 { font-size: 13px; margin: 4px 0 6px; }
p { margin: 0 0 4px; }
small { color: #555; font-size: 12px; }
table { border-collapse: collapse; width: 100%; }
th { color: #555; font-weight: normal; }
th, td { padding: 5px 7px; text-align: left; white-space: nowrap; }
tr { border-bottom: 1px solid #e4e4e4; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
.verdict { white-space: normal; }
.bar { width: 16%; padding-left: 0; }
i { display: inline-block; height: 12px; width: 12px; vertical-align: -1px; }
td:first-child i, span i { margin-right: 6px; }
span { margin-right: 14px; display: inline-block; }
.split { display: flex; margin: 6px 0 4px; }
"""
_CAUSES = {  # of idle time, each with its words and its color
    "imbalance": ("waiting for other threads", "#d5dde5"),
    "scheduler": ("for the scheduler", "#e8b9a0"),
    "transfer": ("for transfers", "#a5cfe3"),
    "client": ("for the client", "#cdbfe0"),
    "loss": ("for a lost worker's results", "#e58f8f"),
}
_LITTLE_ROOM = 1.25


def color_of(phase: str) -> str:
    return _COLORS.get(phase, DARK_SLATE)


def lead(summary: Summary, ceilings: Ceilings | None, *, compiling: bool = False) -> str:
    """The call's state, and the one thing to know about its time."""
    first = ["The workers are compiling kernels, once."] * compiling + findings(summary)
    words = [f"<b>{escape(sentence)}</b>" for sentence in first]
    if summary.phases:
        phase, cost = max(summary.phases.items(), key=lambda item: item[1].seconds)
        verdict = judge(phase, cost, ceilings)
        if phase in HOST_PHASES:
            what = f": {verdict.reason}"
        else:
            what = "" if verdict.limit == "unknown" else f", which is <b>{verdict.words}</b>"
            if (verdict.room or 0) >= _LITTLE_ROOM:
                what += f", with room to be <b>{verdict.room:.1f} times as fast</b>"
        words.append(
            f"The largest share of task time, {summary.share(cost):.0%}, goes to "
            f"<b>{escape(phase)}</b>{what}."
        )
    ended = summary.run.seconds and summary.records  # tasks count only once they end
    split = _idle_split(summary) if ended else ""
    small = f"<p><small>{escape(' '.join(contents(summary)))}</small></p>"
    return f"<h2>{escape(headline(summary))}</h2><p>{' '.join(words)}</p>{split}{small}"


def _idle_split(summary: Summary) -> str:
    """The threads' time as one bar, and the critical path in words."""
    waits, available = summary.waits, summary.seconds * summary.run.threads
    parts = [("in tasks", summary.busy, DARK_SLATE)]
    parts += [(words, waits.idle[c] / available, color) for c, (words, color) in _CAUSES.items()]
    bar = "".join(f'<i style="background:{color};width:{x:.1%}"></i>' for _, x, color in parts)
    legend = "".join(
        f'<span><i style="background:{color}"></i>{words} <b>{share:.0%}</b></span> '
        for words, share, color in parts
        if share > 0
    )
    path = f"{counted(len(waits.path), 'task')} that take {duration(waits.seconds['imbalance'])}"
    return (
        f'<div class="split">{bar}</div><p>{legend}<span>The critical path has {path}.</span> '
        f"<span>{serial_time(summary)}</span></p>"
    )


def phase_table(summary: Summary, ceilings: Ceilings | None) -> str:
    """Each phase's share, rates and verdict. It is also the legend of the plots."""
    rows = []
    largest = max((cost.seconds for cost in summary.phases.values()), default=0) or 1
    for phase, cost in summary.phases.items():
        verdict, paint = judge(phase, cost, ceilings), f"background:{color_of(phase)}"
        rates = (gflops(cost), cost.flops), (gigabytes(cost), cost.bytes)
        rows.append(
            f'<tr><td><i style="{paint}"></i>{escape(phase)}</td>'
            f'<td class="number">{duration(cost.seconds)}</td>'
            f'<td class="number">{summary.share(cost):.0%}</td>'
            f'<td class="bar"><i style="{paint};width:{cost.seconds / largest:.1%}"></i></td>'
            + "".join(f'<td class="number">{f"{r:.1f}" if n else "–"}</td>' for r, n in rates)
            + f'<td class="number">{f"{verdict.room:.1f}×" if verdict.room else "–"}</td>'
            + f'<td class="verdict"><b>{verdict.words}</b> '
            + f"<small>{verdict.reason}</small></td></tr>"
        )
    titles = "task time", "share", "Gflop/s", "GB/s", "room"
    numbers = [f'<th class="number">{title}</th>' for title in titles]
    return (
        "<h3>Phases, and what limits each</h3><table><tr><th>phase</th>"
        f"{''.join(numbers[:2])}<th></th>{''.join(numbers[2:])}<th>verdict</th></tr>"
        f"{''.join(rows)}</table><p></p><p><small>{_method(ceilings)}</small></p>"
    )


def _method(ceilings: Ceilings | None) -> str:
    counting = (
        "Seconds are measured. Flops and bytes are counted from block shapes, and bytes leave out "
        "each task's scratch. Task time adds up over threads; rates are per thread. "
    )
    if ceilings is None:
        return counting + "There are no ceilings yet: workers are probed only while they are idle."
    if ceilings.is_card:
        return (
            "A phase's seconds are those of a thread's stream on the GPU, and phases that run "
            "together share them by their flops and bytes. Streams overlap, and a rate is one "
            f"stream's. Ceilings of the whole {escape(ceilings.place)}: "
            f"{ceilings.flops_per_second / 1e9:,.0f} Gflop/s (double-precision GEMM) and "
            f"{ceilings.bytes_per_second / 1e9:,.0f} GB/s (a copy, read and written)."
        )
    doubt = (
        f" <b>The probes got only {ceilings.cpu_share:.0%} of a core each, so these ceilings may "
        "be too low.</b>"
    )
    return counting + (
        f"Ceilings, measured on {escape(ceilings.place)} with "
        f"{counted(ceilings.threads, 'thread')} at once: "
        f"{ceilings.flops_per_second / 1e9:.1f} Gflop/s (double-precision GEMM) and "
        f"{ceilings.bytes_per_second / 1e9:.1f} GB/s (reading memory), or more where a phase "
        "reached more. "
        f"Room is the speed-up to the nearer one. "
        f"A phase below {FAR_BELOW:.0%} of both is overhead-bound.{doubt * ceilings.disturbed}"
    )
