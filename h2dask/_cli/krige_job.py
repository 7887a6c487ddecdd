"""`h2dask krige`: from files to files."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, cast

import dask
import numpy as np
import pandas as pd
from distributed import Client

from h2dask._batch.blocks import Array
from h2dask._cli import krige_model, krige_report, maps
from h2dask._cli.krige_checks import check_arguments, output_files
from h2dask._cli.krige_places import Observed, Targets, note, read_observed, read_targets
from h2dask._storage.api import save
from h2dask._storage.place import Place
from h2dask._storage.store import check_replaceable
from h2dask._tables.rasters import Raster, is_raster, write_raster
from h2dask._tables.write import staged, write_table
from h2dask.gp import GaussianProcess
from h2dask.gp._process import engine_of, fit_of
from h2dask.gp._variogram import variogram
from h2dask.kernels._slopes import slope_terms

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
    points, covariates = targets.places
    results, lines = (
        {"mean": gp.predict(points, covariates=covariates).reshape(len(points), -1)},
        {},
    )
    if arguments.std or arguments.simulations is not None:
        rng, simulations = np.random.default_rng(0), arguments.simulations
        std, error = fit_of(gp).deviations(targets.places, simulations, rng, engine_of(gp))
        results["std"] = np.broadcast_to(std[:, None], results["mean"].shape)
        lines["std"] = krige_report.std_line(simulations, error)
    if arguments.slopes:
        gradient = gp.predict_slopes(points).reshape(len(points), -1, points.shape[1])
        slopes = observed.columns.slopes(targets.coordinates[targets.located], gradient)
        results |= {f"slope_{name}": slopes[..., a] for a, name in enumerate(observed.columns.axes)}
    return results, lines


def _write(path: Path, observed: Observed, targets: Targets, columns: dict[str, Array]) -> None:
    _log.info("writing the results")
    if is_raster(path):
        assert targets.grid is not None and targets.cells is not None
        images = {name: targets.grid.image(targets.cells, v) for name, v in columns.items()}
        write_raster(path, Raster(targets.grid, observed.columns.axes, images, targets.crs))
    else:
        predicted = pd.DataFrame(columns, np.flatnonzero(targets.located))
        write_table(path, pd.concat([targets.frame, predicted], axis=1))


def _draw(path: Path, observed: Observed, targets: Targets, results: dict[str, Array]) -> None:
    name, located = observed.columns.outputs[0], targets.coordinates[targets.located]
    layers = [maps.Layer(f"{name}, observed", observed.coordinates, observed.values[:, 0])]
    shown = [kind for kind in ("mean", "std") if kind in results]
    layers += [maps.Layer(f"{name}_{kind}", located, results[kind][:, 0]) for kind in shown]
    maps.draw(path, layers, observed.columns.axes, sphere=observed.columns.sphere)


def _leave_one_out(path: Path | None, gp: GaussianProcess, observed: Observed) -> str:
    mean, std = (each.reshape(observed.values.shape) for each in gp.leave_one_out())
    if path:
        columns = _by_output(observed, {"": observed.values, "mean": mean, "std": std})
        sites = pd.DataFrame(observed.coordinates, columns=observed.columns.axes)
        write_table(path, pd.concat([sites, pd.DataFrame(columns)], axis=1))
    return krige_report.leave_one_out_line(observed.columns, mean - observed.values, std)


def _krige(arguments: Namespace, files: dict[str, Path], scheduler: Any) -> dict[str, str]:
    """Everything is read and checked before the fit starts."""
    gp = None
    if arguments.data.is_dir():
        gp, observed = krige_model.loaded(arguments, scheduler)
    else:
        observed = read_observed(arguments)
    targets = read_targets(arguments, observed) if arguments.output else None
    if gp is None:
        gp, rough = krige_model.unfitted(arguments, observed, scheduler)
        if arguments.slopes and not {"nu", "exponent"} & set(cast(list[str], gp.optimize)):
            slope_terms(gp.kernel, len(observed.columns.axes) + observed.columns.sphere)
        if arguments.forecast:
            return {"forecast": krige_model.forecast(gp, observed)}
        krige_model.fit(gp, observed, rough)
    lines = krige_report.model_lines(gp, observed.columns)
    if arguments.save:  # at once, so that a later failure does not cost the fit
        save(gp, arguments.save, overwrite=True)
    if arguments.leave_one_out:
        lines["leave-one-out"] = _leave_one_out(files.get("leave_one_out"), gp, observed)
    if arguments.variogram:
        name = observed.columns.outputs[0]
        maps.draw_variogram(files["variogram"], variogram(fit_of(gp).posterior), name)
    if targets:
        results, more = _predict(arguments, gp, observed, targets)
        _write(files["output"], observed, targets, _by_output(observed, results))
        for suffix in (".ovr", ".aux.xml"):  # overviews and statistics, which a GIS would trust
            if (stale := Path(f"{arguments.output}{suffix}")).exists():
                note(stale, "it describes an earlier map; remove it")
        if arguments.plot:
            _draw(files["plot"], observed, targets, results)
        lines |= more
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
    for name, text in summary.items():
        print(f"{name:16}{text}")
