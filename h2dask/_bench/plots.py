"""Log-log plots of time, memory and error against n."""

from collections.abc import Mapping
from pathlib import Path

from h2dask._bench.single import Measurement

_PANELS = {
    "seconds, one thread": (1.0, {"build": "build", "factor": "factor", "solve": "solve"}),
    "GB": (
        1e-9,
        {"matrix_bytes": "matrix", "factor_bytes": "factor", "peak_bytes": "process peak"},
    ),
    "residual against the true matrix": (
        1.0,
        {"residual": "b = Ax", "random_residual": "random b"},
    ),
}


_COMPARED = {
    "factorization, seconds": ("factor", 1.0),
    "factorization, GB": ("factor_bytes", 1e-9),
    "backward error": ("backward_error", 1.0),
}


def compare(series: Mapping[str, Mapping[int, Measurement]], path: Path) -> None:
    """One row of panels, with a curve for each series."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, (label, (field, scale)) in zip(figure.subplots(1, 3), _COMPARED.items(), strict=True):
        for name, by_size in series.items():
            values = [scale * getattr(each, field) for each in by_size.values()]
            axes.loglog(list(by_size), values, "o-", label=name)
        if field != "backward_error":
            sizes, least = axes.get_xlim(), axes.get_ylim()[0]
            axes.loglog(sizes, [least * n / sizes[0] for n in sizes], "k:", label="linear")
        axes.set_xscale("log", base=2)
        axes.set(xlabel="n", title=label)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def draw(series: Mapping[str, Mapping[int, Measurement]], path: Path) -> None:
    """One row of panels for each series."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.4 * len(series)), layout="constrained")
    rows = figure.subplots(len(series), len(_PANELS), squeeze=False)
    for row, (name, by_size) in zip(rows, series.items(), strict=True):
        sizes = sorted(by_size)
        for axes, (label, (scale, curves)) in zip(row, _PANELS.items(), strict=True):
            for field, legend in curves.items():
                values = [scale * getattr(by_size[n], field) for n in sizes]
                axes.loglog(sizes, values, "o-", label=legend)
                if legend == "factor":
                    linear = [values[-1] * n / sizes[-1] for n in sizes]
                    axes.loglog(sizes, linear, ":", color="gray", label="linear")
            axes.set_xscale("log", base=2)
            axes.set(xlabel="n", ylabel=label, title=name)
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
    figure.savefig(path, dpi=90)
