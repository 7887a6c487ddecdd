"""Pictures: maps of observations, means and standard deviations, and the variogram."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask._checks import require_library
from h2dask.gp.predict.diagnostics import Variogram

_PIXELS = 500  # along each axis
_WIDTH = 560  # of a panel, on the screen
_MOST_ON_A_LINE = 20_000


class Layer(NamedTuple):
    title: str
    points: Array
    values: Array


class _Panel(NamedTuple):
    """An image over the map's extent; or in one dimension, rows of (x, value)."""

    title: str
    image: Array
    low: float
    high: float
    palette: str


def check_format(path: Path, flag: str) -> None:
    if path.suffix.lower() not in (".html", ".png", ".pdf", ".svg"):
        raise ValueError(f"{flag} is {path}; end its name in .html, .png, .pdf or .svg")
    if path.suffix.lower() != ".html":
        require_library("matplotlib", f"a {path.suffix} picture", "install it, or plot to .html")


def _image(layer: Layer, low: Array, size: Array, *, dots: bool) -> Array:
    """Each pixel takes its nearest point's value, unless that is far. So a grid fills the map,
    and the file's size does not grow with the number of points."""
    if len(low) == 1:
        order = np.argsort(layer.points[:, 0])[:: len(layer.values) // _MOST_ON_A_LINE + 1]
        return np.column_stack([layer.points[order, 0], layer.values[order]])
    points = (layer.points[:, :2] - low) / size * _PIXELS
    tree, reach = KDTree(points), float(np.clip(150 / len(points) ** 0.5, 1, 4))
    if not dots:
        gaps = tree.query(points[:: len(points) // 1000 + 1], [4])[0]
        reach = float(np.clip(0.75 * np.median(gaps), reach, _PIXELS / 20))
    centers = np.stack(np.meshgrid(*[np.arange(_PIXELS) + 0.5] * 2), axis=-1)
    nearest = tree.query(centers, distance_upper_bound=reach)[1]
    return np.append(layer.values, np.nan)[nearest].astype(np.float32)


def _aspect(size: Array) -> float:
    """Height over width: true to scale, unless the axes seem to be in different units."""
    return float(size[1] / size[0]) if len(size) > 1 and 0.2 < size[1] / size[0] < 2.5 else 0.7


def _write_html(path: Path, layout: Any) -> None:
    from bokeh.embed import file_html
    from bokeh.resources import INLINE

    path.write_text(file_html(layout, INLINE, "h2dask krige"), "utf-8")


def _bokeh(path: Path, panels: list[_Panel], low: Array, size: Array, axes: Sequence[str]) -> None:
    from bokeh.layouts import gridplot
    from bokeh.models import ColorBar, HoverTool, LinearColorMapper, PlainText, Range1d
    from bokeh.plotting import figure

    ranges = [Range1d(start=a, end=a + b) for a, b in zip(low, size, strict=True)]
    figures = []
    for panel in panels:
        plot = figure(frame_width=_WIDTH, frame_height=int(_WIDTH * _aspect(size)))
        plot.title, plot.x_range = panel.title.replace("$$", "$ $"), ranges[0]
        plot.xaxis.axis_label = PlainText(text=axes[0])
        if len(low) == 1:
            plot.scatter(*panel.image.T, size=3)
        else:
            plot.y_range, plot.yaxis.axis_label = ranges[1], PlainText(text=axes[1])
            colors = LinearColorMapper(
                palette=f"{panel.palette.title()}256", low=panel.low, high=panel.high
            )
            colors.nan_color = "rgba(0, 0, 0, 0)"
            plot.image([panel.image], *low, *size, color_mapper=colors)
            plot.add_layout(ColorBar(color_mapper=colors), "right")
            plot.add_tools(HoverTool(tooltips=[("x", "$x"), ("y", "$y"), ("value", "@image")]))
        figures.append(plot)
    _write_html(path, gridplot(figures, ncols=2))


def _matplotlib(
    path: Path, panels: list[_Panel], low: Array, size: Array, axes: Sequence[str]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure((5.5 * len(panels), 4.2 * _aspect(size) + 0.9), 130, layout="constrained")
    for plot, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        plot.set_title(panel.title, parse_math=False)
        plot.set_xlabel(axes[0], parse_math=False)
        if len(low) == 1:
            plot.plot(*panel.image.T, ".", markersize=3)
        else:
            plot.set_ylabel(axes[1], parse_math=False)
            extent = low[0], low[0] + size[0], low[1], low[1] + size[1]
            image = plot.imshow(
                panel.image, panel.palette, aspect="auto", origin="lower", extent=extent
            )
            image.set_clim(panel.low, panel.high)
            figure.colorbar(image)
    figure.savefig(path)


def draw(path: Path, layers: list[Layer], axes: Sequence[str], *, sphere: bool) -> None:
    """The observed values, the means, and perhaps their deviations, over the first two axes."""
    if sphere:  # into the turn of longitude that the targets use
        west = (layers[1].points[:, 0].min() + layers[1].points[:, 0].max()) / 2 - 180
        layers = [layer._replace(points=layer.points.copy()) for layer in layers]
        for layer in layers:
            layer.points[:, 0] = west + (layer.points[:, 0] - west) % 360
    every = np.concatenate([layer.points[:, :2] for layer in layers[:2]])
    size = np.where(np.ptp(every, axis=0), np.ptp(every, axis=0), 1.0)
    low, size, panels = every.min(axis=0) - 0.01 * size, 1.02 * size, []
    for number, layer in enumerate(layers):
        values = layer.values if number > 1 else np.append(layers[0].values, layers[1].values)
        image = _image(layer, low, size, dots=number == 0)
        palette = "magma" if number > 1 else "viridis"
        panels.append(_Panel(layer.title, image, values.min(), values.max(), palette))
    (_bokeh if path.suffix.lower() == ".html" else _matplotlib)(path, panels, low, size, axes)


def draw_variogram(path: Path, curve: Variogram, name: str) -> None:
    """A dot for each bin, whose area grows with its pairs, and the model as a line."""
    title = f"{name}, less its trend"
    sizes = 4 + 6 * np.sqrt(curve.pairs / curve.pairs.max(initial=1))
    if path.suffix.lower() == ".html":
        from bokeh.plotting import figure

        plot = figure(title=title.replace("$$", "$ $"), frame_width=_WIDTH, frame_height=360)
        plot.xaxis.axis_label, plot.yaxis.axis_label = "lag", "semivariance"
        plot.x_range.start = plot.y_range.start = 0
        plot.scatter(curve.lags, curve.observed, size=sizes, legend_label="observed")
        plot.line(curve.lags, curve.modeled, color="black", legend_label="model")
        plot.legend.location = "bottom_right"
        _write_html(path, plot)
    else:
        from matplotlib.figure import Figure

        picture = Figure((6, 4), 130, layout="constrained")
        axes = picture.subplots()
        axes.scatter(curve.lags, curve.observed, sizes**2, label="observed")
        axes.plot(curve.lags, curve.modeled, color="black", label="model")
        axes.set(xlabel="lag", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
        axes.set_title(title, parse_math=False)
        axes.legend(loc="lower right")
        picture.savefig(path)
