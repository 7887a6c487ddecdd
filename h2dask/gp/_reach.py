"""Whether the data say anything about the targets."""

from scipy.spatial import KDTree

from h2dask._batch.blocks import Array
from h2dask.gp._posterior import Posterior, some_rows
from h2dask.kernels import Kernel
from h2dask.kernels._terms import tree_metric

_UNRELATED = 0.05  # the correlation at a variogram's practical range
_FEWEST = 16  # targets that make a map
_NEAREST = 8


def beyond_reach(post: Posterior, targets: Array) -> str | None:
    """What to tell the user, if most targets are beyond the practical range of every site."""
    kernel, sites = post.kernel, post.sites.points
    has_sill = post.covariance.kernel is kernel
    if not (has_sill and isinstance(kernel, Kernel)) or len(targets) < _FEWEST:
        return None
    some, metric = targets[some_rows(len(targets))], tree_metric(kernel._terms(), sites.shape[1])
    tree = KDTree((sites - sites[0]) @ metric, balanced_tree=False, compact_nodes=False)
    nearest = tree.query((some - sites[0]) @ metric, range(1, min(_NEAREST, len(sites)) + 1))[1]
    steps, origin = (sites[nearest] - some[:, None]).reshape(-1, sites.shape[1]), 0 * sites[:1]
    correlations = kernel(origin, steps).reshape(nearest.shape) / kernel(origin, origin)
    if (share := (correlations.max(axis=1) < _UNRELATED).mean()) <= 0.5:
        return None
    return (
        f"{share:.0%} of the targets are beyond the reach of all data, so they get little but the "
        "trend; check the kernel's lengths, and whether each axis needs its own"
    )
