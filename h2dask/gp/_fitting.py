"""From the estimator's arguments to its outputs: who shares a model, and what is estimated."""

import logging
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from h2dask import _checks as checks
from h2dask._batch.blocks import Array
from h2dask._errors import warn
from h2dask._policy import kriging
from h2dask._runtime.engine import Engine
from h2dask.gp import _inputs as inputs
from h2dask.gp._design import Design, Places
from h2dask.gp._model import Model, Observations, Trend
from h2dask.gp._outputs import Outputs, numbered
from h2dask.gp._transforms import Transform
from h2dask.gp.fit.choice import Plan
from h2dask.gp.fit.repeats import originals
from h2dask.gp.fit.search import Found, likely_nugget, most_likely, varying
from h2dask.gp.fit.space import prior_variance
from h2dask.gp.predict.posterior import Posterior
from h2dask.kernels._kernels import fields_of, with_fields

_log = logging.getLogger("h2dask.gp")

_FIRST_NUGGET = 0.01  # of the prior variance, where a search starts


class Problem(NamedTuple):
    """The observations of some outputs, with the model to start from. The rest is as in
    `Outputs`."""

    numbers: list[int]
    design: Design
    trends: list[Trend]
    rows: Array
    transforms: list[Transform]
    units: Array
    data: Observations
    model: Model
    plan: Plan
    has_nugget: bool
    tol: float | None

    def estimate(self, engine: Engine) -> Found:
        if self.plan.free:
            _log.info("estimating %s", ", ".join(self.plan.free))
            return most_likely(self.model, self.plan, self.data, self.tol, engine)
        model = self.model if self.has_nugget else likely_nugget(self.model, self.data, engine)
        return Found(model, {}, [])

    def without_copies(self) -> "Problem":
        """The problem with each observation once."""
        if (first := originals(np.hstack([self.data.sites, self.data.H]), self.data.y)) is None:
            return self
        kept, rows = np.unique(first, return_inverse=True)
        warn(
            f"{len(first) - len(kept):,} observation(s) repeat an earlier one exactly, or but for "
            "rounded coordinates, and were left out: they would drive the fitted nugget to zero. "
            "If they are true replicates, give the nugget and do not fit it"
        )
        return self._replace(data=self.data.take(kept), rows=np.append(rows, -1)[self.rows])

    def _scales(self, post: Posterior) -> Array:
        """What multiplies the covariance for each output. A fitted scale is each one's own. With
        a given one, outputs that plainly differ in size follow the one that it suits best."""
        squares, varies, free = post.regression.squares, varying(post.data), self.plan.free
        if len(squares) == 1 or not varies.any():
            return np.ones(len(self.numbers))
        if "variance" in free and ("nugget" in free or not post.covariance.nugget.any()):
            return np.maximum(squares / squares[varies].mean(), 1e-100)
        if len(post.data.y) < 10 or np.ptp(np.log(squares[varies])) < 2 * np.log(
            kriging.UNLIKE_OUTPUTS
        ):
            return np.ones(len(squares))
        suited = squares[varies][np.abs(np.log(squares[varies] / len(post.data.y))).argmin()]
        return np.maximum(squares / suited, 1e-100)

    def solved(self, engine: Engine) -> Outputs:
        own = self.without_copies() if "nugget" in self.plan.free else self
        model, errors, choices = own.estimate(engine)
        for choice in choices:
            _log.info("%s", choice)
        _log.info("factoring the covariance of %s sites", f"{len(own.data.y):,}")
        post = Posterior.of(own.data, model, self.tol, engine)
        given = own.numbers, own.design, own.trends, post, own.rows, own.transforms, own.units
        return Outputs(*given, own._scales(post), post.checked_residual(engine), errors, choices)


def _trend(name: str | None, kernel: Any, points: Array, covariates: Array) -> Trend:
    trend = Trend.of(inputs.trend_name(name, kernel), points, covariates)
    if inputs.degree(kernel) == 1 and np.linalg.matrix_rank(
        trend.basis[1 : 1 + len(points.T)]
    ) < len(points.T):
        raise ValueError(
            f"{kernel} needs a slope along every axis, but the sites lie on a line or a plane; "
            "give their coordinates within it, or use Power"
        )
    return trend


def _sharing(seen: Array) -> list[list[int]]:
    """The columns of y, in groups that are observed at the same sites."""
    alike: dict[bytes, list[int]] = {}
    for number, column in enumerate(seen.T):
        alike.setdefault(column.tobytes(), []).append(number)
    return [*alike.values()]


def _together(parts: list[Problem]) -> Problem:
    """One problem of co-kriging, from that of each variable. Variables in unlike units would make
    the matrix needlessly ill-conditioned, so each is measured in its own deviation."""
    first, k = parts[0], len(parts)
    sites, H, y, noise, known, _ = zip(*(part.data for part in parts), strict=True)
    units, sizes = np.array([values.std() or 1.0 for values in y]), [*map(len, y)]
    data = Observations(
        np.vstack([*map(numbered, sites, range(k))]),
        block_diag(*H),
        np.vstack(y) / units.repeat(sizes)[:, None],
        block_diag(*noise),
        np.hstack(known) / units.repeat(sizes) ** 2,
        first.data.restricted,
    )
    nuggets = np.hstack([part.model.nuggets for part in parts]) / (
        units**2 if first.has_nugget else 1
    )
    sills = np.tile(np.eye(k), (len(first.model.kernel._terms()), 1, 1))
    rows = np.hstack([part.rows for part in parts])
    # How the variables are tied is never given.
    free = {*first.plan.free, "variance", *["nugget"] * (not first.has_nugget)}
    return first._replace(
        numbers=[*range(k)],
        trends=[part.trends[0] for part in parts],
        rows=np.where(rows < 0, -1, rows + np.cumsum([0, *sizes[:-1]])),
        transforms=[transform for part in parts for transform in part.transforms],
        units=units,
        data=data,
        model=first.model._replace(nuggets=nuggets, sills=sills),
        plan=first.plan._replace(free=sorted(free)),
    )


def problems(
    gp: Any, design: Design, places: Places, y: Array, nugget: Any, noise: Any, plan: Plan | None
) -> list[Problem]:
    """The checked arguments of a fit to (n, k) values, by default as `gp.optimize` says."""
    (n, k), points, seen = y.shape, design.points(places.coordinates), ~np.isnan(y)
    cokrige = checks.check_flag(gp.cokrige, "cokrige") and k > 1
    axes = places.coordinates.shape[1] - design.sphere
    kernel = inputs.kernel_for(gp.kernel, axes, sphere=design.sphere, cokrige=cokrige)
    restricted = checks.check_flag(gp.restricted, "restricted") or inputs.degree(kernel) >= 0
    tol, name = checks.check_tolerance(gp.tol), getattr(gp, "transform", None)
    known = np.zeros(n) + inputs.variances(0 if noise is None else noise, "noise", (n,))
    if nugget is not None:
        nugget = inputs.variances(nugget, "nugget", (n,), *[(k,)] * cokrige)
    if (white := inputs.white_noise(kernel, points)) is not None:
        nugget = white if nugget is None else nugget + white
    per_site, has_nugget = np.shape(nugget) == (n,), nugget is not None
    plan = plan or inputs.plan(gp.optimize, gp.kernel, has_nugget=has_nugget, per_site=per_site)
    model, shape = Model(kernel, np.zeros(1), None, design.sphere), np.ones(n)
    if per_site:  # a power of two leaves the nugget of each site as it is, to the last bit
        shape, nugget = nugget / (size := 2 ** np.round(np.log2(nugget.mean() or 1))), size
    if cokrige:  # the matrices between the variables hold the variances
        ones = {path: 1.0 for path in fields_of(kernel) if path.endswith("variance")}
        model = model._replace(kernel=with_fields(kernel, ones))
    nuggets = np.ones(k) * (nugget if has_nugget else _FIRST_NUGGET * prior_variance(model, points))

    def of(numbers: list[int]) -> Problem:
        own, rows = seen[:, numbers[0]], np.cumsum(seen[:, numbers[:1]], axis=0) - 1
        values, transforms = y[own][:, numbers], []
        for column in () if name is None else values.T:
            transform, column[:] = Transform.of(name, column)
            transforms.append(transform)
        trend = _trend(gp.trend, kernel, *(sites := (points[own], places.covariates[own])))
        data = Observations(
            sites[0], trend(*sites), values, shape[own, None], known[own], restricted
        )
        described = numbers, design, [trend], np.where(own[:, None], rows, -1), transforms
        start = model._replace(nuggets=nuggets[numbers[:1]])
        return Problem(*described, np.ones(len(numbers)), data, start, plan, has_nugget, tol)

    return [_together([of([j]) for j in range(k)])] if cokrige else [*map(of, _sharing(seen))]
