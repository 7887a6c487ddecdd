"""The checked arguments of a fit."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._build.api import KernelFunction
from h2dask._runtime.engine import Engine
from h2dask.gp._covariance import Covariance, definite_kernel
from h2dask.gp._optimize import Search
from h2dask.gp._parameters import Model, Parameters
from h2dask.gp._posterior import Posterior
from h2dask.gp._rotation import RotationSearch, rotates_freely
from h2dask.gp._trend import Places, Regression, Trend
from h2dask.gp._vecchia import Observations
from h2dask.kernels import Kernel


class Problem(NamedTuple):
    """`values` are (n, k)."""

    sites: Places
    values: Array
    trend: Trend
    kernel: KernelFunction
    nugget: Array  # a number, or one for each site
    restricted: bool
    tol: float | None

    def take(self, rows: Array) -> "Problem":
        """The same problem with only these observations. The trend keeps its functions."""
        nugget = self.nugget[rows] if self.nugget.ndim else self.nugget
        return self._replace(sites=self.sites.take(rows), values=self.values[rows], nugget=nugget)

    @property
    def _noise(self) -> Array:
        """The nugget over its mean."""
        return self.nugget / self.nugget.mean() if self.nugget.any() else self.nugget + 1

    def search(self, free: Collection[str], engine: Engine) -> Search:
        assert isinstance(self.kernel, Kernel)
        H, noise = self.trend(self.sites), np.ones(len(self.values)) * self._noise
        data = Observations(self.sites.points, H, self.values, noise, self.restricted)
        parameters = Parameters(Model(self.kernel, float(self.nugget.mean())), free)
        kind = RotationSearch if rotates_freely(parameters, data.sites.shape[1]) else Search
        return kind(parameters, data, engine)

    def with_model(self, model: Model) -> "Problem":
        same = model.nugget == self.nugget.mean()
        nugget = self.nugget if same else np.asarray(model.nugget * self._noise)
        return self._replace(kernel=model.kernel, nugget=nugget)

    def covariance(self) -> Covariance:
        points = self.sites.points
        noise = np.broadcast_to(self.nugget, len(points))
        return Covariance(points, definite_kernel(self.kernel, points), noise, self.tol)

    def posterior(self, covariance: Covariance, regression: Regression) -> Posterior:
        return Posterior(self.sites, self.values, self.kernel, covariance, self.trend, regression)

    def solved(self, engine: Engine) -> Posterior:
        K, H = self.covariance(), self.trend(self.sites)
        return self.posterior(K, Regression.of(lambda b: K.solve(b, engine), H, self.values))
