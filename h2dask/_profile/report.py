"""The page as one file, with Bokeh's scripts inside."""

import json
from collections.abc import Sequence
from html import escape

from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.models import CustomJS, Div
from bokeh.resources import Resources

from h2dask._profile.frames import frame
from h2dask._profile.page import Page
from h2dask._profile.summary import Summary
from h2dask._profile.text import duration
from h2dask._runtime.records import Ceilings

_SHOW = """
for (const [name, properties] of Object.entries(JSON.parse(frames[Number(cb_obj.value)])))
    models[names.indexOf(name)].setv(properties)
"""


def report(runs: Sequence[tuple[Summary, Ceilings | None]], title: str) -> str:
    """The HTML for these runs. It opens on the latest factorization."""
    page, frames = Page(), [frame(*run) for run in runs]
    body = page.root if runs else Div(text="No runs were recorded.")
    if runs:
        kinds = [summary.run.kind for summary, _ in runs]
        first = max(range(len(runs)), key=lambda number: (kinds[number] == "factor", number))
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
    root = column(heading, body, sizing_mode="stretch_width")
    return file_html(root, Resources(mode="inline", log_level="warn"), title)
