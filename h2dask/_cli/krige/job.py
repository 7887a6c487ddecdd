"""`h2dask krige`: from files to files."""

import itertools
import logging
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from distributed import Client

from h2dask._batch.blocks import Array
from h2dask._cli.krige import model, pictures, report
from h2dask._cli.krige.checks import check_arguments, output_files
from h2dask._cli.krige.observed import Observed, note, read_observed
from h2dask._cli.krige.tables.rasters import Raster, companions, is_raster, write_raster
from h2dask._cli.krige.tables.table import matches
from h2dask._cli.krige.tables.write import check_rows, write_table
from h2dask._cli.krige.targets import Targets, read_targets
from h2dask._disk import staged
from h2dask._profile.calls import calling
from h2dask._storage.api import save
from h2dask._storage.place import Place
from h2dask._storage.store import check_replaceable
from h2dask.gp import GaussianProcess
from h2dask.gp._design import Design
from h2dask.gp._inputs import block_sizes, group_numbers
from h2dask.gp._outputs import Query
from h2dask.gp._state import gathered, with_engines
from h2dask.gp.fit.choice import Plan
from h2dask.gp.predict.diagnostics import variogram
from h2dask.kernels._derived import slope_terms

_log = logging.getLogger("h2dask.gp")


@contextmanager
def _progress() -> Iterator[None]:
    handler, level = logging.StreamHandler(sys.stderr), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)


def _by_output(observed: Observed, results: dict[str, Array]) -> dict[str, Array]:
    return {
        f"{name}_{kind}" if kind else name: values[:, number]
        for number, name in enumerate(observed.columns.outputs)
        for kind, values in results.items()
    }


def _predict(
    arguments: Namespace, gp: GaussianProcess, observed: Observed, targets: Targets
) -> tuple[dict[str, Array], dict[str, str]]:
    """(m, k) results by their kind, and lines for the summary."""
    X, first, noise = targets.coordinates[targets.located], gp._outputs[0], arguments.with_noise
    places, block = (
        first.design.places(X, targets.covariates),
        block_sizes(arguments.block, X.shape[1]),
    )
    if remark := first.beyond_reach(places):
        note(arguments.at or "the grid", remark)
    query = Query(places, block, noise, arguments.simulations, np.random.default_rng(0))
    std, shape = (
        arguments.std or arguments.simulations is not None,
        (len(X), len(observed.columns.outputs), -1),
    )
    with calling("predict"):
        parts = [each.predict(query, engine, std=std) for each, engine in with_engines(gp)]
    means, deviations, errors = zip(*parts, strict=True)
    results, lines = {"mean": gathered(gp, means)}, {}
    if std:
        results["std"], lines["std"] = (
            gathered(gp, deviations),
            report.std_line(arguments.simulations, max(errors)),
        )

    def add(kinds: Iterable[str], arrays: Array) -> None:
        results.update(zip(kinds, np.moveaxis(arrays.reshape(shape), 2, 0), strict=True))

    if levels := arguments.quantiles:
        add(
            (f"q{q:g}" for q in levels),
            gp.predict_quantiles(X, levels, noise=noise, covariates=targets.covariates),
        )
    if count := arguments.draws:
        add(
            (f"draw_{k + 1}" for k in range(count)),
            gp.sample_y(X, count, covariates=targets.covariates),
        )
    if arguments.slopes:
        add((f"slope_{name}" for name in observed.columns.axes), gp.predict_slopes(X))
    return results, lines


def _set_aside_companions(path: Path) -> None:
    """Rename an earlier map's masks, overviews and statistics, which a GIS would apply to ours."""
    for stale in companions(path):
        names = (Path(f"{stale}.old{number or ''}") for number in itertools.count())
        try:
            aside = stale.rename(next(name for name in names if not name.exists()))
            note(stale, f"it describes an earlier map, so it is now {aside.name}")
        except OSError:
            note(stale, "it describes an earlier map, and would spoil the new one; remove it")


def _write(path: Path, observed: Observed, targets: Targets, columns: dict[str, Array]) -> None:
    _log.info("writing the results")
    if is_raster(path):
        assert targets.grid is not None and targets.cells is not None
        images = {name: targets.grid.image(targets.cells, v) for name, v in columns.items()}
        axes, dated = observed.columns.axes, observed.columns.dated
        write_raster(path, Raster(targets.grid, axes, images, targets.crs, dated))
    else:
        predicted = pd.DataFrame(columns, np.flatnonzero(targets.located))
        write_table(path, pd.concat([targets.frame, predicted], axis=1))


def _draw(path: Path, observed: Observed, targets: Targets, results: dict[str, Array]) -> None:
    name, located = observed.columns.outputs[0], targets.coordinates[targets.located]
    seen = ~np.isnan(observed.values[:, 0])
    layers = [
        pictures.Layer(f"{name}, observed", observed.coordinates[seen], observed.values[seen, 0])
    ]
    shown = [kind for kind in ("mean", "std") if kind in results]
    layers += [pictures.Layer(f"{name}_{kind}", located, results[kind][:, 0]) for kind in shown]
    pictures.draw(path, layers, observed.columns.axes, sphere=observed.columns.sphere)


def _groups(arguments: Namespace, observed: Observed) -> Array | None:
    """A number for each observation's group, if groups are asked for."""
    axes, labels = observed.columns.axes, []
    for name in arguments.groups:
        if found := matches(name, axes):
            labels.append(observed.coordinates[:, found[0]])
        elif observed.labels is not None and name in observed.labels:
            labels.append(observed.labels[name].to_numpy())
        else:
            raise ValueError(
                f"a saved model has no column {name!r}; group by some of {', '.join(axes)}, or use "
                "--blocks, or name the file of observations"
            )
    if sizes := arguments.blocks:
        if len(sizes) not in (1, len(axes)):
            raise ValueError(f"--blocks takes one size, or one for each of the {len(axes)} axes")
        labels += [*((observed.coordinates - observed.coordinates.min(axis=0)) // sizes).T]
    return group_numbers(np.array(labels, object).T, len(observed.values)) if labels else None


def _leave_out(
    path: Path | None, gp: GaussianProcess, observed: Observed, groups: Array | None
) -> dict[str, str]:
    mean, std = (each.reshape(observed.values.shape) for each in gp.leave_one_out(groups))
    if path:
        columns = _by_output(observed, {"": observed.values, "mean": mean, "std": std})
        sites = observed.columns.frame(observed.coordinates, observed.columns.axes)
        write_table(path, pd.concat([sites, observed.labels, pd.DataFrame(columns)], axis=1))
    line = report.leave_one_out_line(observed.columns, mean - observed.values, std)
    if groups is None:
        return {"leave-one-out": line}
    return {"leave-group-out": f"{groups.max() + 1:,} groups; {line}"}


def _krige(arguments: Namespace, files: dict[str, Path], scheduler: Any) -> list[tuple[str, str]]:
    """Do the job, and return its summary. All input is read and checked before the fit starts."""
    gp, plan = None, Plan(())
    if arguments.data.is_dir():
        gp, observed = model.loaded(arguments, scheduler)
    else:
        observed = read_observed(arguments)
    targets = read_targets(arguments, observed) if arguments.output else None
    if "leave_one_out" in files:
        check_rows(arguments.leave_one_out, len(observed.values))
    groups = _groups(arguments, observed)
    if gp is None:
        gp, plan = model.unfitted(arguments, observed, scheduler)
        if arguments.slopes and not {"nu", "exponent"} & set(plan.free):
            slope_terms(gp.kernel, len(observed.columns.axes) - observed.columns.sphere)
        if observed.covariates is not None and targets:  # whose labels the data must have
            own = Design.of(observed.coordinates, observed.covariates, None, sphere=False)
            own.places(targets.coordinates[targets.located], targets.covariates)
        if arguments.forecast:
            return [("forecast", model.forecast(gp, observed, plan))]
        model.fit(gp, observed, plan)
    lines = report.model_lines(gp, observed.columns)
    if arguments.save:  # at once, so that a later failure does not cost the fit
        save(gp, arguments.save, overwrite=True)
    if arguments.leave_one_out or groups is not None:
        lines += _leave_out(files.get("leave_one_out"), gp, observed, groups).items()
    if arguments.variogram:
        first = gp._outputs[0]
        curve = variogram(first.posterior, first.scales[0], first.units[0])
        pictures.draw_variogram(files["variogram"], curve, observed.columns.outputs[0])
    if targets:
        results, more = _predict(arguments, gp, observed, targets)
        _write(files["output"], observed, targets, _by_output(observed, results))
        if arguments.plot:
            _draw(files["plot"], observed, targets, results)
        lines += more.items()
    return lines


def run(arguments: Namespace) -> None:
    check_arguments(arguments)
    if arguments.save:
        check_replaceable(Place.of(arguments.save, None), overwrite=True)
    with ExitStack() as stack:
        # A forecast writes nothing, whatever else is asked for.
        wanted = {} if arguments.forecast else output_files(arguments)
        files = {n: stack.enter_context(staged(path)) for n, path in wanted.items()}
        quiet = dask.config.set({"h2dask.progress": False}) if arguments.quiet else _progress()
        stack.enter_context(quiet)
        client = None
        if arguments.scheduler:
            client = stack.enter_context(Client(arguments.scheduler, set_as_default=False))
        summary = _krige(arguments, files, client)
    if "output" in files and is_raster(arguments.output):
        _set_aside_companions(arguments.output)
    for name, text in summary:
        print(f"{name:16}{text}")
