"""Fitting lengths and angles together, whatever the columns' units.

Together they describe any ellipsoid, and an ellipsoid stays one when a column is scaled. So the
best model does not depend on units, but angles do: with one column in seconds, all that matter lie
within a hair of 0 or 90 degrees. The search therefore measures each column in the length that a fit
without angles gives it, and the result is converted back.
"""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from h2dask._batch.blocks import Array
from h2dask._runtime.engine import Engine
from h2dask.gp._optimize import Search
from h2dask.gp._parameters import USUAL, Model, Parameters, subkernels
from h2dask.gp._vecchia import Observations
from h2dask.kernels import Kernel, Power, ThinPlate
from h2dask.kernels._kernels import _Tied, fields_of, with_fields
from h2dask.kernels._terms import rotation, tree_metric

_WIDEST = 100.0  # a column's unit, in extents of the sites, over that of another
_STEP = 1e-6  # of a parameter, for the derivative of the conversion


def rotates_freely(parameters: Parameters, dimension: int) -> bool:
    """Whether each part of the kernel may become any ellipsoid."""
    free = {*parameters.free}
    for part in subkernels(parameters.given.kernel).values():
        lengths = getattr(part, "length", np.ones(dimension))
        if isinstance(part, ThinPlate | _Tied) or np.shape(lengths) != (dimension,):
            return False
        if np.isinf(lengths).any() or (isinstance(part, Power) and "variance" not in free):
            return False
    return {"length", "angles"} <= free


def _angles_of(axes: Array) -> Array:
    """The inverse of `rotation`."""
    first = math.atan2(axes[1, 0], axes[0, 0])
    if len(axes) == 2:
        return np.degrees([first])
    rest = rotation((math.degrees(first), 0, 0)).T @ axes
    return np.degrees(
        [first, math.atan2(-rest[2, 0], rest[0, 0]), math.atan2(-rest[1, 2], rest[1, 1])]
    )


def in_other_units(kernel: Kernel, factors: Array, like: Kernel) -> Kernel:
    """The same function, of coordinates that are multiplied by `factors`. Of the ways to write it,
    this one has its axes closest to those of `like`, and a `Power` has the same first length."""
    changes: dict[str, object] = {}
    fields, wanted, d = fields_of(kernel), fields_of(like), len(factors)
    for path, part in subkernels(kernel).items():
        if f"{path}length" not in fields:
            continue
        _, inverses, rows = np.linalg.svd(part._terms()[0][0].metric(d) / factors)
        angles = wanted[f"{path}angles"]
        cosines = (np.eye(d) if angles is None else rotation(angles).T) @ rows.T
        order = linear_sum_assignment(np.abs(cosines), maximize=True)[1]
        axes = rows[order].T * np.copysign(1, cosines[range(d), order])
        lengths = 1 / inverses[order]
        axes[:, -1] *= np.sign(np.linalg.det(axes))
        if isinstance(part, Power):
            ratio = wanted[f"{path}length"][0] / lengths[0]
            lengths, changes[f"{path}scale"] = lengths * ratio, part.scale * ratio**part.exponent
        changes |= {f"{path}length": lengths, f"{path}angles": _angles_of(axes)}
    return with_fields(kernel, changes)


class RotationSearch(Search):
    """A search in which all lengths and angles are free. Its models are in the caller's units."""

    def __init__(self, parameters: Parameters, data: Observations, engine: Engine) -> None:
        given, free = parameters.given, parameters.free
        unturned = {path: None for path in fields_of(given.kernel) if path.endswith("angles")}
        model = given._replace(kernel=with_fields(given.kernel, unturned))
        first = Search(Parameters(model, {*free} & {*USUAL}), data, engine)
        lengths = 1 / tree_metric(first.rough().kernel._terms(), data.sites.shape[1]).diagonal()
        extents = first.space.extents
        longest = _WIDEST * extents / (extents / lengths).max()
        self._units = np.minimum(lengths, np.where(extents, longest, np.inf))
        self._given = given.kernel
        kernel = in_other_units(given.kernel, 1 / self._units, given.kernel)
        sites = (data.sites - data.sites[0]) / self._units
        scaled = Parameters(given._replace(kernel=kernel), free)
        super().__init__(scaled, data._replace(sites=sites), engine)

    def _for_caller(self, model: Model) -> Model:
        return model._replace(kernel=in_other_units(model.kernel, self._units, self._given))

    def _conversion(self, every: Parameters) -> Array:
        like, x = self._for_caller(every.given).kernel, every.vector()

        def converted(x: Array) -> Array:
            model = every.at(x)
            model = model._replace(kernel=in_other_units(model.kernel, self._units, like))
            return Parameters(model, every.free, may_profile=False).vector()

        changes = np.array([converted(x + step) - converted(x) for step in _STEP * np.eye(len(x))])
        return ((changes.T + np.pi) % (2 * np.pi) - np.pi) / _STEP  # an angle may pass 180 degrees
