"""From the user's X and covariates to numbers: the sphere, text, and the checks of targets.

Some messages have scikit-learn's wording, which its tools look for.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from h2dask import _checks as checks
from h2dask._batch.blocks import Array

_MOST_LEVELS = 200
_ROUTING = (
    ". In scikit-learn's searches and cross-validation, make them columns of X, and name those in "
    "`covariate_columns`"
)


def real(value: Any, name: str) -> Array:
    if issparse(value):
        raise TypeError(f"{name} is sparse; pass a dense array, as from `{name}.toarray()`")
    try:
        return np.array(checks.numbers(value, name), np.float64, order="C")
    except ValueError as error:
        raise ValueError(f"{error} (NaN or inf)" if "finite" in str(error) else error) from None


def column_names(table: Any) -> list[str] | None:
    names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return names if all(isinstance(name, str) for name in names) else None


def on_sphere(coordinates: Array) -> Array:
    """Longitudes and latitudes as unit vectors, before any further axes."""
    lon, lat = np.radians(coordinates[..., 0] % 360), np.radians(coordinates[..., 1])
    vectors = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    return np.concatenate([vectors, coordinates[..., 2:]], -1)


def in_degrees(points: Array) -> Array:
    """The inverse of `on_sphere`, with longitudes from -180."""
    x, y, z = points[:, :3].T
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.column_stack([angles.round(11).T, points[:, 3:]])


def per_degree(coordinates: Array, gradient: Array) -> Array:
    """An (m, k, d) gradient with respect to the unit vectors, as one in the coordinates."""
    lon, lat = np.radians(coordinates[:, :2]).T
    east = np.cos(lat) * np.array([-np.sin(lon), np.cos(lon), 0 * lon])
    north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    turned = np.einsum("mkd,adm->mka", gradient[..., :3], np.radians([east, north]))
    return np.concatenate([turned, gradient[..., 3:]], axis=2)


def _as_columns(table: Any, name: str) -> list[Any]:
    """Each column of a frame or an array, which may hold text."""
    if hasattr(table, "columns"):
        return [table.iloc[:, c] for c in range(table.shape[1])]
    if hasattr(table, "iloc"):
        return [table]
    try:
        array = real(table, name)
    except TypeError:
        if (array := np.asarray(table, object)).ndim not in (1, 2):
            raise
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}; it must be (n, d), or (n,) in 1D")
    return [array] if array.ndim == 1 else [*array.T]


def _is_text(column: Any) -> bool:
    if str(column.dtype) == "category":
        return True
    return column.dtype.kind not in "biufcmM" and any(isinstance(cell, str) for cell in column)


def _texts(column: Any, name: str) -> Array:
    import pandas as pd  # which is slow to import

    if (lacking := np.asarray(pd.isna(column))).any():
        raise ValueError(f"{name} is missing in row {lacking.argmax()}; drop that row, or label it")
    return np.asarray(column, object).astype(str)


class Places(NamedTuple):
    """Sites or targets: (n, d) coordinates as they were given, and the (n, q) covariates there."""

    coordinates: Array
    covariates: Array


class Design(NamedTuple):
    """What the fit's X and covariates were like. A covariate of text becomes a column of zeros and
    ones for each of its `levels`."""

    width: int  # of X
    features: list[str] | None  # its names
    own: list[int]  # its columns that are covariates
    covariates: list[str] | None  # the names of those that are given apart
    levels: list[list[str] | None]
    sphere: bool

    @classmethod
    def of(cls, X: Any, covariates: Any, own: Any, *, sphere: bool) -> "Design":
        features = column_names(X) if hasattr(X, "columns") else None
        named = [] if own is None else [own] if np.ndim(own) == 0 else [*own]
        every = _as_columns(X, "X") if named else [*cls._coordinates(X, []).T]
        known: dict[Any, int] = {c: c % len(every) for c in range(-len(every), len(every))}
        known |= {name: c for c, name in enumerate(features or ())}
        if unknown := [name for name in named if name not in known]:
            raise ValueError(
                f"covariate_columns has {unknown[0]!r}, which is no column of X; use its names, or "
                "numbers from 0"
            )
        numbers, levels = [known[name] for name in named], []
        given = [] if covariates is None else _as_columns(covariates, "covariates")
        for number, column in enumerate([every[c] for c in numbers] + given):
            name = f"the covariate {getattr(column, 'name', number)!r}"
            levels.append(np.unique(_texts(column, name)).tolist() if _is_text(column) else None)
            if len(levels[-1] or ()) > min(_MOST_LEVELS, max(len(column) // 2, 2)):
                raise ValueError(
                    f"{name} is text with {len(levels[-1] or ()):,} different values, too many to "
                    "fit a mean to each; leave it out, or group them"
                )
        return cls(len(every), features, numbers, column_names(covariates), levels, sphere)

    @property
    def drifts(self) -> list[str]:
        """A name for each column of numbers that the covariates give."""
        names = [self.features[c] if self.features else f"column {c}" for c in self.own]
        names += self.covariates or [f"covariate {c}" for c in range(len(self.levels) - len(names))]
        pairs = zip(names, self.levels, strict=True)
        return [x for name, each in pairs for x in [f"{name}={v}" for v in each or ()] or [name]]

    @staticmethod
    def _coordinates(X: Any, own: Sequence[int]) -> Array:
        if own:
            kept = [real(x, "X") for c, x in enumerate(_as_columns(X, "X")) if c not in own]
            X = np.column_stack(kept) if kept else np.empty((len(X), 0))
        if (array := real(X, "X")).ndim == 2 and not array.shape[1]:
            raise ValueError(
                f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required: pass "
                "a column for each coordinate"
            )
        if array.ndim not in (1, 2):
            raise ValueError(f"X has shape {array.shape}; it must be (n, d), or (n,) in 1D")
        return array[:, None] if array.ndim == 1 else array

    def coordinates(self, X: ArrayLike) -> Array:
        array = self._coordinates(X, self.own)
        if (width := np.shape(X)[1] if self.own else array.shape[1]) != self.width:
            raise ValueError(
                f"X has {width} features, but GaussianProcess is expecting {self.width} features "
                "as input. Reshape your data to one row for each target"
            )
        names = column_names(X) if hasattr(X, "columns") else None
        if names and self.features and names != self.features:
            raise ValueError(
                f"X has the columns {names}; pass {self.features}, in the order of `fit`"
            )
        if self.sphere and (array.shape[1] < 2 or (np.abs(array[:, 1]) > 90).any()):
            raise ValueError(
                "sphere=True takes longitude and then latitude, in degrees, but X has no second "
                "column within ±90; put them in that order"
            )
        return array

    def places(self, X: ArrayLike, covariates: Any) -> Places:
        coordinates = self.coordinates(X)
        given = [] if covariates is None else _as_columns(covariates, "covariates")
        if len(given) != (count := len(self.levels) - len(self.own)):
            raise ValueError(
                f"the fit had {count} covariate(s), but the targets have {len(given)}; pass the "
                f"same `covariates` at the targets{_ROUTING * (covariates is None)}"
            )
        if given and len(given[0]) != len(coordinates):
            raise ValueError(
                f"covariates has {len(given[0]):,} rows, but X has {len(coordinates):,}; pass one "
                "row of covariates for each"
            )
        if (names := column_names(covariates)) and self.covariates and names != self.covariates:
            raise ValueError(
                f"the covariates are {names}; pass {self.covariates}, in the order of `fit`"
            )
        numbers, own = [coordinates[:, :0]], [_as_columns(X, "X")[c] for c in self.own]
        for number, (column, levels) in enumerate(zip(own + given, self.levels, strict=True)):
            if levels is None:
                numbers.append(real(column, "covariates"))
                continue
            texts = _texts(column, name := f"the covariate {getattr(column, 'name', number)!r}")
            if (unseen := ~np.isin(texts, levels)).any():
                raise ValueError(
                    f"{name} is {str(texts[unseen][0])!r} in row {unseen.argmax()}, which no "
                    "observation has, so its mean is unknown; drop those targets, or relabel them"
                )
            numbers.append(texts[:, None] == np.array(levels))
        return Places(coordinates, np.column_stack(numbers))

    def points(self, coordinates: Array) -> Array:
        return on_sphere(coordinates) if self.sphere else coordinates
