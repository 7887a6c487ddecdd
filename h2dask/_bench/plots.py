"""Log-log plots of time, memory and error against n."""

from collections.abc import Mapping
from pathlib import Path

from h2dask._bench.single import Measurement

_PANELS = {
    "factorization, seconds": ("factor", 1.0),
    "solve, seconds": ("solve", 1.0),
    "factor, GB": ("factor_bytes", 1e-9),
    "true residual for b = Ax": ("residual", 1.0),
}


def draw(series: Mapping[str, Mapping[int, Measurement]], path: Path) -> None:
    """Four panels, with a curve for each series."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True)
    for axes, (label, (field, scale)) in panels:
        for name, by_size in series.items():
            values = [scale * getattr(each, field) for each in by_size.values()]
            axes.loglog(list(by_size), values, "o-", label=name)
        if field != "residual":
            sizes, least = axes.get_xlim(), axes.get_ylim()[0]
            axes.loglog(sizes, [least * n / sizes[0] for n in sizes], "k:", label="linear")
        axes.set_xscale("log", base=2)
        axes.set(xlabel="n", title=label)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(path, dpi=90)
