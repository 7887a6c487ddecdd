"""`h2dask krige`: from files to files."""

import itertools
import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from distributed import Client

from h2dask._batch.blocks import Array
from h2dask._cli import krige_model, krige_report, maps
from h2dask._cli.krige_checks import check_arguments, output_files
from h2dask._cli.krige_places import Observed, note, read_observed
from h2dask._cli.krige_targets import Targets, read_targets
from h2dask._disk import staged
from h2dask._profile.records import job
from h2dask._storage.api import save
from h2dask._storage.place import Place
from h2dask._storage.store import check_replaceable
from h2dask._tables.rasters import Raster, companions, is_raster, write_raster
from h2dask._tables.table import matches
from h2dask._tables.write import check_rows, write_table
from h2dask.gp import GaussianProcess
from h2dask.gp._fitted import Plan, unlike_outputs
from h2dask.gp._inputs import group_numbers
from h2dask.gp._reach import beyond_reach
from h2dask.gp._state import engine_of, fit_of
from h2dask.gp._variogram import variogram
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
    fitted, points = fit_of(gp), targets.places.points
    if remark := beyond_reach(fitted.posterior, points):
        note(arguments.at or "the grid", remark)
    _log.info("means at %s targets", f"{len(points):,}")
    with job("predict"):
        results, lines = {"mean": fitted.posterior.mean(targets.places, engine_of(gp))}, {}
    if arguments.std or arguments.simulations is not None:
        rng, simulations = np.random.default_rng(0), arguments.simulations
        results["std"], error = fitted.deviations(targets.places, simulations, rng, engine_of(gp))
        lines["std"] = krige_report.std_line(simulations, error)
    if arguments.slopes:
        gradient = gp.predict_slopes(points).reshape(len(points), -1, points.shape[1])
        slopes = observed.columns.slopes(targets.coordinates[targets.located], gradient)
        results |= {f"slope_{name}": slopes[..., a] for a, name in enumerate(observed.columns.axes)}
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
    layers = [maps.Layer(f"{name}, observed", observed.coordinates, observed.values[:, 0])]
    shown = [kind for kind in ("mean", "std") if kind in results]
    layers += [maps.Layer(f"{name}_{kind}", located, results[kind][:, 0]) for kind in shown]
    maps.draw(path, layers, observed.columns.axes, sphere=observed.columns.sphere)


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
    line = krige_report.leave_one_out_line(observed.columns, mean - observed.values, std)
    if groups is None:
        return {"leave-one-out": line}
    return {"leave-group-out": f"{groups.max() + 1:,} groups; {line}"}


def _krige(arguments: Namespace, files: dict[str, Path], scheduler: Any) -> dict[str, str]:
    """Do the job, and return its summary. All input is read and checked before the fit starts."""
    gp, plan = None, Plan(())
    if arguments.data.is_dir():
        gp, observed = krige_model.loaded(arguments, scheduler)
    else:
        observed = read_observed(arguments)
    targets = read_targets(arguments, observed) if arguments.output else None
    if "leave_one_out" in files:
        check_rows(arguments.leave_one_out, len(observed.values))
    groups = _groups(arguments, observed)
    if gp is None:
        gp, plan = krige_model.unfitted(arguments, observed, scheduler)
        if arguments.slopes and not {"nu", "exponent"} & set(plan.free):
            slope_terms(gp.kernel, len(observed.columns.axes) + observed.columns.sphere)
        if arguments.forecast:
            return {"forecast": krige_model.forecast(gp, observed, plan)}
        krige_model.fit(gp, observed, plan)
    fitted, lines = fit_of(gp), krige_report.model_lines(gp, observed.columns)
    # A search for parameters has given this warning already.
    has_one_scale = not plan.free and (gp.output_scales_ == 1).all()
    if has_one_scale and (unlike := unlike_outputs(fitted.posterior)):
        note(arguments.data, unlike)
    if arguments.save:  # at once, so that a later failure does not cost the fit
        save(gp, arguments.save, overwrite=True)
    if arguments.leave_one_out or groups is not None:
        lines |= _leave_out(files.get("leave_one_out"), gp, observed, groups)
    if arguments.variogram:
        curve = variogram(fitted.posterior, fitted.scales[0])
        maps.draw_variogram(files["variogram"], curve, observed.columns.outputs[0])
    if targets:
        results, more = _predict(arguments, gp, observed, targets)
        _write(files["output"], observed, targets, _by_output(observed, results))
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
    if "output" in files and is_raster(arguments.output):
        _set_aside_companions(arguments.output)
    for name, text in summary.items():
        print(f"{name:16}{text}")
