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
