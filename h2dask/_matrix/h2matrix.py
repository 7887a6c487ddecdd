"""The matrix as users see it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from h2dask._batch.blocks import Array
from h2dask._checks import check_flag, check_tolerance, check_vectors, is_dask_array
from h2dask._matrix.algebra.operations import compress, update
from h2dask._matrix.data import H2Data
from h2dask._matrix.exact import product_on
from h2dask._matrix.wiring import in_this_process, moved
from h2dask._policy.thresholds import BUILD_RATIO
from h2dask._profile.calls import public
from h2dask._profile.records import Call
from h2dask._runtime.devices import CPU, device_name, like_input
from h2dask._runtime.engine import Engine
from h2dask._vectors.partitioned import fetched
from h2dask._vectors.shuffle import by_dask_columns

if TYPE_CHECKING:
    import networkx as nx


class H2Matrix(LinearOperator):
    """An H² matrix: a SciPy ``LinearOperator`` whose products take linear time.

    Make one with `from_kernel`, `from_entries`, `from_mesh`, `from_surface` or `from_blocks`. It
    never changes once it is made. Printing it shows a table with a row for each level.

    Examples
    --------
    >>> import numpy as np, h2dask
    >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
    >>> A.shape, (A @ np.ones(200)).shape
    ((200, 200), (200,))
    """

    __module__ = "h2dask"

    def __init__(self, data: H2Data, calls: tuple[Call, ...] = ()) -> None:
        n = data.partition.tree.size
        super().__init__(data.dtype, (n, n))
        self._data, self._calls = data, calls

    @property
    def nbytes(self) -> int:
        """Bytes of all its blocks, wherever they are."""
        return self._data.nbytes

    @property
    def max_rank(self) -> int:
        """The largest rank of any cluster's basis."""
        return max((int(ranks.max()) for ranks in self._data.ranks.values()), default=0)

    @property
    def sparsity_constant(self) -> int:
        """The most near blocks in a block row of any level, the diagonal one included."""
        partition = self._data.partition
        return max(map(partition.sparsity_constant, range(len(partition.near))))

    @public("matvec")
    def matvec(self, x: ArrayLike, *, scheduler: Any = None) -> Array:
        """Multiply by one vector or several, in linear time. This is ``A @ x``.

        Parameters
        ----------
        x : (n,) or (n, k) array, real or complex
        scheduler : optional
            As in Dask.

        Returns
        -------
        array in the shape of x
            It is an array of Dask or CuPy if x is one.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> A.matvec(np.eye(200, 1))[:3, 0].round(2)
        array([1.  , 0.89, 0.8 ])
        """
        data, engine = self._data, self._engine(scheduler)
        if is_dask_array(x):
            return by_dask_columns(
                x,
                name="x",
                order=data.partition.tree.order,
                engine=engine,
                there=product_on(data, engine),
                here=lambda block: self.matvec(block, scheduler=scheduler),
            )
        return like_input(product_on(data, engine)(check_vectors(x, self.shape[0], "x")), x)

    def dot(self, x: Any) -> Any:
        """Multiply by an array, a number or another operator.

        Parameters
        ----------
        x : (n,) or (n, k) array, number, or LinearOperator

        Returns
        -------
        array or LinearOperator
            An array gives what `matvec` does. The others give an operator for the product.

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> np.allclose(A.dot(2) @ np.ones(200), 2 * A.dot(np.ones(200)))
        True
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self.matvec(x)

    def _engine(self, scheduler: Any) -> Engine:
        return Engine.beside(scheduler, self._data.fields, self._data.device)

    def _matmat(self, x: ArrayLike) -> Array:
        return self.matvec(x)

    @public("matvec")
    def _rmatmat(self, x: ArrayLike) -> Array:
        product = product_on(self._data, self._engine(None), "H")
        return like_input(product(check_vectors(x, self.shape[0], "x")), x)

    def _transpose(self) -> LinearOperator:
        return self if self._data.sides == 1 else super()._transpose()

    def _adjoint(self) -> LinearOperator:
        return self if self._data.sides == 1 and self.dtype.kind != "c" else super()._adjoint()

    _matvec, _rmatvec = _matmat, _rmatmat

    @public("compress")
    def compress(self, tol: float | None, *, scheduler: Any = None) -> "H2Matrix":
        """Make a copy with lower ranks.

        Parameters
        ----------
        tol : float or None
            Singular values below ``tol * norm(A, 2)`` are dropped. None is as in `from_kernel`.
        scheduler : optional
            As in Dask.

        Returns
        -------
        H2Matrix
            It shares its dense blocks with this one.

        Examples
        --------
        >>> import h2dask
        >>> A = h2dask.from_kernel(range(500), h2dask.kernels.Gaussian(99), tol=1e-10)
        >>> A.compress(1e-3).max_rank < A.max_rank
        True
        """
        data = self._data
        threshold = data.scales.threshold(check_tolerance(tol), BUILD_RATIO, data.dtype)
        return self._changed(partial(compress, threshold=threshold), scheduler)

    @public("update")
    def update(
        self, U: ArrayLike, tol: float | None = None, *, scheduler: Any = None
    ) -> "H2Matrix":
        """Add the low-rank matrix ``U @ U.T`` to a copy.

        Parameters
        ----------
        U : (n,) or (n, r) array
        tol : float, optional
            As in `from_kernel`, relative to the norm of the sum.
        scheduler : optional
            As in Dask.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> ones = np.ones(200)
        >>> np.allclose(A.update(ones) @ ones, A @ ones + 200)
        True
        """
        data, factor, tol = self._data, check_vectors(U, self.shape[0], "U"), check_tolerance(tol)
        if np.iscomplexobj(factor) and data.dtype.kind != "c":
            raise TypeError("U is complex and A is not; pass real numbers, or build A as complex")
        factor = factor.astype(np.result_type(factor, np.float64), copy=False)
        factor = factor[:, None] if factor.ndim == 1 else factor
        return self._changed(partial(update, factor=factor, tol=tol), scheduler)

    def _changed(self, change: Callable[..., H2Data], scheduler: Any) -> "H2Matrix":
        """New bases are made on the CPU."""
        engine = Engine.choose(scheduler, self._data.fields)
        data = change(moved(fetched(self._data), engine), engine=engine)
        return H2Matrix(moved(data, engine.on(self.device)), self._calls)

    def cluster_graph(self, level: int, *, indices: bool = False) -> "nx.Graph":
        """The clusters of one level, with an edge between each two that are near.

        Parameters
        ----------
        level : int
            0 is the root, and level l has 2**l clusters. Printing the matrix lists its levels.
        indices : bool
            Also give each node the ``indices`` of its points, in the caller's numbering.

        Returns
        -------
        networkx.Graph
            It has no loops. Each node has its ``color``, its ``size`` in points, and the ``rank``
            of its basis, which is 0 on a level that has no far field. Clusters of one color are
            never near, so they are eliminated together.

        Examples
        --------
        >>> import h2dask
        >>> A = h2dask.from_kernel(range(256), h2dask.kernels.Exponential(9))
        >>> graph = A.cluster_graph(2)
        >>> list(graph.edges), dict(graph.nodes(data="color"))
        ([(0, 1), (1, 2), (2, 3)], {0: 0, 1: 1, 2: 0, 3: 1})
        """

        return cluster_graph(fetched(self._data), level, indices)

    @property
    def device(self) -> str:
        """Where its blocks are: "cpu", or a GPU such as "cuda"."""
        return self._data.device

    def to_device(self, device: str, /) -> "H2Matrix":
        """Copy the blocks to another device. On a cluster, each worker copies its own.

        Parameters
        ----------
        device : {"cpu", "cuda", "cuda:1", ...}

        Returns
        -------
        H2Matrix
            It is this one, if that is there already.

        Examples
        --------
        >>> import h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> A.to_device("cpu").device
        'cpu'
        """
        if (device := device_name(device)) == self.device:
            return self
        data = moved(self._data, Engine.beside(None, self._data.fields, device))
        return H2Matrix(data, self._calls)

    def to_local(self) -> "H2Matrix":
        """Bring the blocks into this process, so that the matrix outlives its cluster.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> import numpy as np, h2dask
        >>> A = h2dask.from_kernel(range(200), h2dask.kernels.Exponential(9))
        >>> A.to_local().nbytes == A.nbytes
        True
        """
        Engine.choose(None, self._data.fields)  # says so if the cluster is gone
        return H2Matrix(in_this_process(fetched(self._data)), self._calls)

    def __repr__(self) -> str:
        n = self.shape[0]
        how = ", evaluated on demand" if self._data.on_demand else ""
        where = "" if self.device == CPU else f" on {self.device}"
        return f"<{n}x{n} H2Matrix of {self.dtype}, {self.nbytes / 1e6:,.1f} MB{where}{how}>"

    def __str__(self) -> str:
        data = self._data
        lines = [repr(self), "level  clusters  sparsity  colors  far pairs  mean rank  max rank"]
        for level, facts in data.facts().items():
            mean = data.ranks[level].mean() if level in data.ranks else 0
            lines.append(
                f"{level:5}{facts.clusters:10}{facts.sparsity_constant:10}{facts.colors:8}"
                f"{data.partition.far[level].total // 2:11}{mean:11.1f}{facts.max_rank:10}"
            )
        return "\n".join(lines)


def data_of(matrix: H2Matrix) -> H2Data:
    """What a matrix is made of, for the layers above this one."""
    return matrix._data


def cluster_graph(matrix: H2Data, level: int, with_indices: bool) -> "nx.Graph":
    """The graph that `H2Matrix.cluster_graph` describes."""
    import networkx as nx  # which is slow to import

    partition, tree = matrix.partition, matrix.partition.tree
    message = f"level is {level!r}; pass a whole number from 0, the root, to {tree.depth}"
    if isinstance(level, bool) or not isinstance(level, int | np.integer):
        raise TypeError(message)
    if not 0 <= (level := int(level)) <= tree.depth:
        raise ValueError(message)
    colors, sizes = partition.colors[level], tree.sizes(level)
    ranks, graph = matrix.ranks.get(level, 0 * sizes), nx.Graph()
    for i, (color, size, rank) in enumerate(np.column_stack([colors, sizes, ranks]).tolist()):
        graph.add_node(i, color=color, size=size, rank=rank)
    rows, cols = partition.near[level].pairs()
    graph.add_edges_from(np.column_stack([rows, cols])[rows < cols].tolist())
    if check_flag(with_indices, "indices"):
        members = np.split(np.array(tree.order), tree.offsets(level)[1:-1])
        nx.set_node_attributes(graph, dict(enumerate(members)), "indices")
    return graph
