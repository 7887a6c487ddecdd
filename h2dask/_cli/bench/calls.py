"""`h2dask bench calls`: each public call with its defaults, at n and at 10 n."""

import argparse
import contextlib
import io
import pickle
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import h2dask
from h2dask import kernels
from h2dask._cli import krige
from h2dask._cli.bench.harness import add_options, apart, gemm_unit, on_threads, print_table, timed
from h2dask._cli.bench.jobs import normal, panels

Calls = Iterator[tuple[str, Callable[[], Any]]]
_KERNEL, _NUGGET = kernels.Matern(0.3, 1.5), 0.01


def _on_sites(n: int, folder: Path) -> Calls:
    """The sites crowd toward a center, and the targets are near them."""
    rng, b, kept = np.random.default_rng(0), normal(n), dict[str, Any]()
    X = rng.standard_normal((n, 2)) * rng.random((n, 1))
    targets, y = X + 0.01 * normal(n, 2), np.sin(3 * X).sum(axis=1) + 0.1 * b
    yield "forecast", lambda: h2dask.forecast(X, _KERNEL, nugget=_NUGGET)
    yield "solve", lambda: h2dask.solve(X, _KERNEL, b, nugget=_NUGGET)
    yield "from_kernel", lambda: kept.update(A=h2dask.from_kernel(X, _KERNEL, nugget=_NUGGET))
    yield "A @ x", lambda: kept["A"] @ b
    yield "A.compress", lambda: kept["A"].compress(1e-6)
    yield "A.update", lambda: kept["A"].update(y)
    yield "factorize", lambda: kept.update(F=h2dask.factorize(kept.pop("A")))
    yield "F.solve", lambda: kept["F"].solve(b)
    yield "F.solve(rtol=1e-8)", lambda: kept["F"].solve(b, rtol=1e-8)
    for name in "logdet", "sample", "estimate_error", "estimate_condition":
        yield f"F.{name}", getattr(kept["F"], name)
    yield "save", lambda: h2dask.save(kept["F"], folder / "store")
    yield "pickle.dumps", lambda: pickle.dumps(kept.pop("F"))
    yield "load", lambda: h2dask.load(folder / "store")
    gp = h2dask.gp.GaussianProcess(_KERNEL, _NUGGET)
    yield "gp.fit", lambda: gp.fit(X, y)
    yield "gp.predict", lambda: gp.predict(targets)
    yield "gp.predict_slopes", lambda: gp.predict_slopes(targets)
    yield "gp.predict(return_std=True)", lambda: gp.predict(targets, return_std=True)
    yield "gp.sample_y", lambda: gp.sample_y(targets)
    yield "gp.leave_one_out", gp.leave_one_out
    yield (
        "gp.leave_one_out, 50 strips",
        lambda: gp.leave_one_out(X[:, 0].argsort().argsort() * 50 // n),
    )
    np.savetxt(folder / "a.csv", np.c_[X, y], delimiter=",", header="x,y,z", comments="")
    words = ["--coords=x,y", "--value=z", "--shape=100,100", f"--output={folder / 'map.csv'}"]
    parser = argparse.ArgumentParser()
    krige.add_parser(parser.add_subparsers())
    options = parser.parse_args(["krige", str(folder / "a.csv"), *words])
    yield "h2dask krige", lambda: options.run(options)


def _on_faces(n: int) -> Calls:
    """A fifth as many faces as there are sites, and for `oriented` a body for each 48."""
    mesh, (vertices, faces) = h2dask.Mesh(*panels(n // 5, is_round=True)), panels(48, is_round=True)
    shifts = 9.0 * np.column_stack(np.divmod(np.arange(n // 48), 50))
    corners = (vertices[faces] + np.pad(shifts, ((0, 0), (0, 1)))[:, None, None]).reshape(-1, 3)
    green, ones = kernels.Laplace3D(), np.ones(len(mesh))
    yield (
        "Mesh, oriented",
        lambda: h2dask.Mesh(corners, np.arange(len(corners)).reshape(-1, 3)).oriented(),
    )
    yield "from_mesh", lambda: h2dask.from_mesh(mesh, green, double=1)
    yield "mesh.potential", lambda: mesh.potential(green, ones, 1.1 * mesh.centers, single=1)
    yield "bem.capacitance", lambda: h2dask.bem.capacitance(mesh)
    yield "bem.added_mass", lambda: h2dask.bem.added_mass(mesh)
    yield "bem.scatter", lambda: h2dask.bem.scatter(mesh, 2, direction=[1, 0, 0])


def _seconds(n: int) -> dict[str, float]:
    quiet = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
    ):
        each = (call for calls in (_on_sites(n, Path(folder)), _on_faces(n)) for call in calls)
        return {name: timed(call)[1] for name, call in each}


def _rows(n: int) -> list[list[str]]:
    with on_threads():
        _seconds(min(n, 5000))  # loads the compiled code
        small, large, unit = _seconds(n), _seconds(10 * n), gemm_unit()
    return [
        [
            f"`{name}`",
            f"{small[name]:.3f}",
            f"{x:.2f}",
            f"{x / unit:,.0f}",
            f"{x / small[name]:.0f}",
        ]
        for name, x in large.items()
    ]


def table(parser: argparse.ArgumentParser) -> Callable[[argparse.Namespace], None]:
    add_options(parser, n=10_000)
    header = ["Call", "Seconds at n", "At 10 n", "In units", "Growth"]
    return lambda o: print_table(header, apart(_rows, o.n), f"calls, with n = {o.n:,}")
