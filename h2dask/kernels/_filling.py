"""From a kernel's terms to the compiled code that writes its blocks."""

from typing import NamedTuple, Protocol

import numpy as np

from h2dask._batch.blocks import Array, native
from h2dask._batch.workspace import Workspace
from h2dask.kernels import _layers as layers
from h2dask.kernels._compiled import fill_blocks, program
from h2dask.kernels._hankel import wave_parameters
from h2dask.kernels._terms import Factor, Shape, Terms, is_complex

_FAMILIES = {
    Shape.LOGARITHM: layers.LAPLACE_2D,
    Shape.INVERSE: layers.LAPLACE_3D,
    Shape.HANKEL: layers.WAVE_2D,
    Shape.WAVE_OVER_R: layers.WAVE_3D,
}


class BlockRequest(Protocol):
    """A batch of blocks to evaluate: two ragged lists of int64 indices."""

    @property
    def rows(self) -> Array: ...
    @property
    def row_offsets(self) -> Array: ...
    @property
    def cols(self) -> Array: ...
    @property
    def col_offsets(self) -> Array: ...


class Role(NamedTuple):
    """What the points do as rows, or as columns: `derivative` multiplies the Green's function's
    along their normals, and `weights` multiply the whole entry."""

    derivative: complex = 0
    normals: Array = np.empty((0, 0))
    weights: Array = np.empty(0)


def green_arguments(
    green: Factor, factors: tuple[complex, ...], dtype: np.dtype, offset: float = 0.0
) -> tuple[int, Array, Array]:
    """The form, parameters and coefficients of `fill_layers`. `factors` multiply the Green's
    function, and its derivatives along the normals of the rows and of the columns."""
    form = _FAMILIES[green.shape] + layers.DERIVATIVES * any(factors[1:])
    form += layers.COMPLEX * (dtype.kind == "c") + layers.DAMPED * bool(green.damping)
    coefficients = np.append(green.amplitude * np.array(factors, complex), offset)
    parameters = wave_parameters(green.wavenumber, tabulated=green.shape == Shape.HANKEL)
    return form, parameters, coefficients.view(np.float64)


def fill_green(
    workspace: Workspace,
    *,
    green: Factor,
    single: complex,
    row: Role,
    col: Role,
    points: Array,
    request: BlockRequest,
    out: Array,
    offset: float = 0.0,
) -> bool:
    """`single` times a Green's function plus its derivatives, all times `offset` plus the product
    of the weights. `out` must be complex if any of them is. False if a value is not finite."""
    form, parameters, coefficients = green_arguments(
        green, (single, row.derivative, col.derivative), out.dtype, offset
    )

    def side(indices: Array, offsets: Array, role: Role) -> layers.Side:
        return layers.Side(indices, offsets, native(role.normals), native(role.weights))

    return workspace.call(
        layers.fill_layers,
        np.float64,
        form=form,
        parameters=parameters,
        coefficients=coefficients,
        points=native(points),
        rows=side(request.rows, request.row_offsets, row),
        cols=side(request.cols, request.col_offsets, col),
        out=out.view(np.float64),
    )


def fill(
    workspace: Workspace, terms: Terms, points: Array, request: BlockRequest, out: Array
) -> bool:
    """False if `out` cannot be trusted, and NumPy has to evaluate the blocks."""
    if not is_complex(terms):
        return workspace.call(
            fill_blocks,
            np.float64,
            factors=native(program(terms, points.shape[1])),
            coordinates=native(points),
            rows=request.rows,
            row_offsets=request.row_offsets,
            cols=request.cols,
            col_offsets=request.col_offsets,
            out=out,
        )
    if len(terms) > 1 or len(terms[0]) > 1:
        return _fill_by_factors(workspace, terms, points, request, out)
    return points.shape[1] <= layers.AXES and fill_green(
        workspace,
        green=terms[0][0],
        single=1,
        row=Role(),
        col=Role(),
        points=points,
        request=request,
        out=out,
    )


def _fill_by_factors(
    workspace: Workspace, terms: Terms, points: Array, request: BlockRequest, out: Array
) -> bool:
    """Sums and products with a wave in them, one compiled pass for each factor."""
    total = out[: np.diff(request.row_offsets) @ np.diff(request.col_offsets)]
    total[:] = 0
    for product in terms:
        term = np.ones_like(total)
        for factor in product:
            values = np.empty(len(total), complex if factor.is_wave else float)
            if not fill(workspace, [[factor]], points, request, values):
                return False
            term *= values
        total += term
    return bool(np.isfinite(total).all())
