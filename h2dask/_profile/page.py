"""The page as Bokeh models. It is built once, empty; `frames` says what goes into it."""

import json
from collections.abc import Sequence
from html import escape
from typing import Any

from bokeh.document import Document
from bokeh.embed import file_html
from bokeh.layouts import column, row
from bokeh.model import Model
from bokeh.models import (
    ColumnDataSource,
    CustomJS,
    CustomJSTickFormatter,
    Div,
    FactorRange,
    HoverTool,
    InlineStyleSheet,
    Legend,
    Range1d,
    Select,
)
from bokeh.plotting import figure
from bokeh.resources import Resources
from bokeh.transform import dodge

from h2dask._profile.frames import FACTS, VOLUMES, Frame, columns, frame
from h2dask._profile.records import Ceilings
from h2dask._profile.summary import Summary
from h2dask._profile.text import duration
from h2dask._profile.words import INK, PALE, SLATE, STYLE

_SMALL = {"text_font_size": "11px", "text_color": INK}
_CENTERED = {"text_align": "center", "text_baseline": "middle", **_SMALL}
_COLORED = {"fill_color": "color", "line_color": None}
_WHERE = [("phase", "@phase"), ("level", "@level"), ("task time", "@time")]
_PLAIN_NUMBER = "return String(Number(tick.toPrecision(3)))"
_SHOW = """
for (const [name, properties] of Object.entries(JSON.parse(frames[Number(cb_obj.value)])))
    models[names.indexOf(name)].setv(properties)
"""
_REMEMBER = "sessionStorage.setItem(location.pathname, cb_obj.value)"
_RECALL = """
const kept = sessionStorage.getItem(location.pathname)
if (choice.options.some(([value]) => value === kept)) choice.value = kept
"""
_CLOSED = """
if (!choice.disabled)
    lead.text = "<p><b>The cluster has closed, or cannot be reached. This is the last that it " +
        "showed.</b></p>" + lead.text
choice.disabled = true
"""


class Page:
    """The views of one call at a time, and a `choice` of calls that the caller wires."""

    def __init__(self) -> None:
        self.models: dict[str, Model] = {}
        self.choice = Select(title="Call", width=270, name="choice")
        self._level_rows = self._named("level_rows", FactorRange())
        self._level_columns = self._named("level_columns", FactorRange())
        wide: dict[str, Any] = {"sizing_mode": "stretch_width", "spacing": 14}
        levels = row(self._facts(), self._progress(), self._times(), self._volumes(), **wide)
        rates = (
            self._rates("gflops", "Arithmetic, and the GEMM ceiling (dashed)", "Gflop/s"),
            self._rates("gigabytes", "Memory traffic, and its ceiling (dashed)", "GB/s"),
        )
        views = column(
            row(self._text("phases"), self._roofline(), **wide),
            self._named("levels", levels),
            row(*rates, **wide),
            self._timeline(),
            visible=False,
            **wide,
        )
        styles = {"background": "white", "padding": "10px", "box-sizing": "border-box"}
        top = row(self._text("lead"), self.choice, **wide)
        self.root = column(top, self._named("views", views), styles=styles, **wide)
        self.choice.js_on_change("value", CustomJS(code=_REMEMBER))

    def add_to(self, document: Document, root: Any = None) -> None:
        """The browser keeps the choice over a reload, and says if the server is gone."""
        document.add_root(root or self.root)
        given = {"choice": self.choice, "lead": self.models["lead"]}
        document.js_on_event("document_ready", CustomJS(args=given, code=_RECALL))
        document.js_on_event("connection_lost", CustomJS(args=given, code=_CLOSED))

    def show(self, frame: Frame) -> None:
        for name, properties in frame.items():
            self.models[name].update(**properties)

    def _named(self, name: str, model: Any) -> Any:
        model.name, self.models[name] = name, model
        return model

    def _source(self, name: str, like: str | None = None) -> ColumnDataSource:
        return self._named(name, ColumnDataSource(columns(like or name)))

    def _text(self, name: str) -> Div:
        style = InlineStyleSheet(css=STYLE)
        text = Div(sizing_mode="stretch_width", disable_math=True, stylesheets=[style])
        return self._named(name, text)

    def _by_level(self, title: str, x_range: Any, **options: Any) -> Any:
        """One of the plots that share a row for each level."""
        options = {"sizing_mode": "stretch_both", **options}
        plot = _plot(title, x_range=x_range, y_range=self._level_rows, **options)
        plot.ygrid.visible = False
        plot.yaxis.major_tick_line_color = plot.yaxis.axis_line_color = None
        return plot

    def _facts(self) -> Any:
        narrow = {"sizing_mode": "stretch_height", "width": 250}
        plot = self._by_level("Levels, leaves first", FactorRange(*FACTS), **narrow)
        plot.text("fact", "level", "text", source=self._source("facts"), **_CENTERED)
        plot.yaxis.axis_label, plot.xgrid.visible = "level", False
        plot.xaxis.major_tick_line_color = None
        return plot

    def _progress(self) -> Any:
        plot = self._by_level("Progress by level and color", Range1d(0, 1))
        cells = {"y": "level", "height": 0.86, "left": "left", "source": self._source("progress")}
        planned = plot.hbar(right="right", fill_color=PALE, line_color="white", **cells)
        plot.hbar(right="reached", fill_color=SLATE, line_color="white", **cells)
        plot.text("middle", "level", "label", source=cells["source"], **_CENTERED)
        plot.xaxis[0].update(ticker=[], axis_line_color=None)
        plot.xaxis.axis_label = "each color or stage fills as its tasks end"
        plot.xgrid.visible = False
        tips = [("stage", "@stage"), ("level", "@level"), ("done", "@tasks tasks")]
        _hover(plot, [planned], tips)
        return plot

    def _times(self) -> Any:
        plot = self._by_level(" ", self._named("times_range", Range1d(0, 1)))
        self._named("times_title", plot.title)
        source = self._source("times")
        bars = plot.hbar("level", 0.86, "right", "left", source=source, **_COLORED)
        _hover(plot, [bars], _WHERE)
        return plot

    def _volumes(self) -> Any:
        plot = self._by_level(" ", self._named("volumes_range", Range1d(0, 1)))
        self._named("volumes_title", plot.title)
        bars = {}
        for what, color in VOLUMES.items():
            offset, height = (-0.3, 0.26) if what == "transferred" else (0.15, 0.56)
            y, source = dodge("level", offset, self._level_rows), self._source(what, "volume")
            bars[what] = plot.hbar(
                y, height, "size", fill_color=color, line_color=None, source=source
            )
        items = [(what, [bar]) for what, bar in bars.items()]
        legend = Legend(items=items, location="center", orientation="horizontal")
        legend.update(padding=0, margin=0, spacing=8, border_line_color=None)
        legend.update(glyph_width=12, label_text_font_size="11px")
        plot.add_layout(legend, "below")
        tips = [("level", "@level"), ("results", "@what"), ("size", "@text")]
        _hover(plot, list(bars.values()), tips)
        return plot

    def _rates(self, rate: str, title: str, unit: str) -> Any:
        points, lines, ceilings = (
            self.models.get(name) or self._source(name)
            for name in ("rates", "rate_lines", "rate_ceilings")
        )
        y_range = self._named(f"{rate}_range", Range1d(0, 1))
        plot = _plot(title, x_range=self._level_columns, y_range=y_range, height=235)
        plot.xaxis.axis_label = "level, from the leaves to the root"
        plot.yaxis.axis_label, plot.xgrid.visible = f"{unit} per thread", False
        plot.hspan(y=rate, line_color=INK, line_dash="dashed", source=ceilings)
        plot.multi_line("levels", rate, line_color="color", line_width=2, source=lines)
        dots = plot.scatter("level", rate, color="color", size=7, source=points)
        _hover(plot, [dots], [*_WHERE, (unit, f"@{rate}{{0.0}}")])
        return plot

    def _roofline(self) -> Any:
        plot = _plot(
            "Roofline: each level and phase, sized by its time",
            x_range=self._named("roofline_x", Range1d(0.1, 100)),
            y_range=self._named("roofline_y", Range1d(1, 100)),
            x_axis_type="log",
            y_axis_type="log",
            sizing_mode="fixed",
            width=400,
            height=310,
        )
        plot.xaxis.axis_label, plot.yaxis.axis_label = "flops per byte", "Gflop/s per thread"
        plot.axis.formatter = CustomJSTickFormatter(code=_PLAIN_NUMBER)
        plot.axis.ticker = [digit * 10.0**power for power in range(-4, 6) for digit in (1, 3)]
        plot.line("x", "y", line_color=INK, line_dash="dashed", source=self._source("roof"))
        labels = self._source("roof_labels")
        plot.grid.visible = False  # which would run through the labels
        plot.text("x", "y", "text", y_offset=-3, text_align="align", source=labels, **_SMALL)
        dots = plot.scatter(
            x="intensity",
            y="gflops",
            size="size",
            marker="marker",
            fill_color="color",
            fill_alpha=0.85,
            line_color="white",
            source=self._source("roofline"),
        )
        _hover(plot, [dots], [*_WHERE, ("Gflop/s", "@gflops{0.0}"), ("verdict", "@verdict")])
        return plot

    def _timeline(self) -> Any:
        lanes = self._named("lanes", FactorRange())
        plot = _plot(
            "Timeline: tasks in the color of their longest phase; white is idle, and the line is "
            "the critical path",
            x_range=self._named("timeline_range", Range1d(0, 1)),
            y_range=lanes,
            height=130,
            tools="xbox_zoom,xpan,reset",
            toolbar_location="above",
        )
        plot.toolbar.logo, plot.grid.visible = None, False
        self._named("timeline_axis", plot.xaxis[0])
        above, below = dodge("lane", 0.17, lanes), dodge("lane", -0.26, lanes)
        tasks, spans = self._source("tasks"), self._source("level_spans")
        bars = plot.hbar(above, 0.54, "stop", "start", source=tasks, **_COLORED)
        plot.line("time", above, line_color=INK, line_width=1.5, source=self._source("path"))
        plot.hbar(below, 0.3, "stop", "start", fill_color=PALE, line_color="white", source=spans)
        plot.text("middle", below, "label", source=spans, **_CENTERED)
        tips = [("stage", "@stage"), ("mostly", "@phase"), ("time", "@time"), ("on", "@worker")]
        _hover(plot, [bars], tips)
        return self._named("timeline", plot)


def _plot(title: str, **options: Any) -> Any:
    options = {"tools": "", "toolbar_location": None, "sizing_mode": "stretch_width", **options}
    plot = figure(title=title, outline_line_color=None, **options)
    for axis in plot.axis:
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="12px")
        axis.update(minor_tick_line_color=None, axis_line_color=SLATE, major_tick_line_color=SLATE)
    plot.title.text_color = INK
    return plot


def _hover(plot: Any, renderers: list, tooltips: list[tuple[str, str]]) -> None:
    plot.add_tools(HoverTool(renderers=renderers, tooltips=tooltips, visible=False))


def report(runs: Sequence[tuple[Summary, Ceilings | None]], title: str) -> str:
    """The HTML for these calls. It opens on the longest."""
    page, frames = Page(), [frame(*run) for run in runs]
    body = page.root if runs else Div(text="No calls were recorded.")
    if runs:
        first = max(range(len(runs)), key=lambda number: runs[number][0].seconds)
        page.show(frames[first])
        page.choice.options = [
            (str(number), f"{number + 1}. {summary.run.kind}, {duration(summary.seconds)}")
            for number, (summary, _) in enumerate(runs)
        ]
        page.choice.value = str(first)
        arguments = {
            "names": list(page.models),
            "models": list(page.models.values()),
            "frames": [json.dumps(each, allow_nan=False) for each in frames],
        }
        page.choice.js_on_change("value", CustomJS(args=arguments, code=_SHOW))
    heading = Div(text=escape(title), disable_math=True, name="title", margin=(10, 15, 0, 15))
    heading.styles = {"font-size": "14px", "color": "#555"}
    page.add_to(document := Document(), column(heading, body, sizing_mode="stretch_width"))
    return file_html(document, Resources(mode="inline", log_level="warn"), title)
