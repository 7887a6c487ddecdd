"""The sizes at which a job changes its method. No answer's accuracy depends on them.

A test passes its own record as Dask's setting `h2dask.tuning`, so that a small job takes the path
of a large one.
"""

from typing import NamedTuple

import dask


class Tuning(NamedTuple):
    # Methods. None leaves the choice to the cost model.
    pairwise: bool | None = None  # whether `solve` multiplies by every entry, and builds no product
    divided: bool | None = None  # whether threads share each cluster of a level
    stored_entries: int = 1 << 24  # near ones, past which a built-in kernel is evaluated on demand
    guessed_table_bytes: float = 2e9  # the largest table of `entries` that is made without a probe
    direct_potential: int = 15_000  # entries per point, below which a plain sum is faster
    direct_prediction: int = 2048  # likewise; the hierarchy evaluates about so many
    # Up to so many points the matrix is one dense block, and nothing is compiled. Nor is it for so
    # many entries between sites and targets, which NumPy evaluates in a fraction of a second.
    dense_points: int = 2000
    plain_entries: int = 1 << 26
    # Kriging
    dense_likelihood: int = 600  # sites, up to which every step of a search is on the true one
    few_sites: int = 8192  # are factored tightly, since users compare them with dense algebra
    exact_variances: int = 4096  # sites or targets, up to which estimates would save little
    group_solves: int = 16_384  # sites, up to which leaving groups out takes a solve for each
    # Vectors
    subdomain_points: int = 1 << 15  # at most
    shared_vector_bytes: int = 16 << 20  # from which threads share the arithmetic
    krylov_entries: int = 1 << 22  # of the columns refined together; GMRES keeps two for each step
    dask_entries: int = 1 << 24  # of a Dask array's columns in one graph, for each worker
    # Clusters
    distributed_points: int = 1 << 19  # from which NumPy points are spread over the workers
    dealt_rows: int = 1 << 18  # of an input, for each worker that deals it out to all others
    tier_rows: int = 1 << 16  # distant points in one piece; so few travel whole
    candidates: int = 2048  # that a build's task holds distant points for; 4 times that in a volume
    submitted_tasks: int = 500  # that are sent ahead while the rest of their graph is wired
    message_bytes: int = 4 << 20  # of input per submission, well below Dask's large-graph warning


_USUAL = Tuning()


def tuning() -> Tuning:
    return dask.config.config.get("h2dask", {}).get("tuning", _USUAL)
