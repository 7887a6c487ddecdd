"""Adding the page to a scheduler, from a client or from a preload."""

import asyncio
import warnings
from typing import Any

from distributed import Client, Scheduler, SchedulerPlugin

from h2dask._profile.ceilings import is_idle, measure_workers
from h2dask._profile.recorder import recorder_of

PAGE = "h2dask"
_LOOK_EVERY = 1.0  # seconds
_TRIES = 3  # for an undisturbed probe of one set of workers


def install(client: Client | Scheduler) -> str | None:
    """Add the page ``/h2dask`` to a running cluster's dashboard, and to its navigation bar.

    A second call is harmless. Idle workers are probed for their ceilings at once, which takes
    about half a second; busy and later ones when they are next idle.

    Parameters
    ----------
    client : distributed.Client
        In a scheduler's preload script, pass the ``Scheduler`` instead.

    Returns
    -------
    str or None
        The page's address; for a ``Scheduler``, its path. None, with a `RuntimeWarning` that
        says why, if the page could not be added. The solver works either way.

    Examples
    --------
    >>> import h2dask
    >>> from distributed import Client
    >>> with Client(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
    ...     h2dask.dashboard.install(client)
    'http://.../h2dask'
    """
    if isinstance(client, Scheduler):
        path, problem = _attach(client)
    elif isinstance(client, Client) and not client.asynchronous:
        path, problem = client.run_on_scheduler(_attach)
    else:
        raise TypeError(
            f"client is {client!r}; pass a `distributed.Client` that is not asynchronous, "
            "as in `install(Client(cluster))`"
        )
    if problem:
        message = (
            f"the h2dask page was not added: {problem}. The solver is not affected, and "
            "`F.profile.to_html(path)` writes the same views to a file"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
    if isinstance(client, Scheduler):
        return path
    client.run_on_scheduler(measure_workers, retry=True)
    link = client.dashboard_link  # ends in /status, unless it was configured otherwise
    root = link.removesuffix("/").removesuffix("/status").removesuffix(path[: -len(PAGE) - 1])
    return root + path


def _attach(dask_scheduler: Any = None) -> tuple[str, str | None]:
    """The page's path, or why there is none."""
    scheduler = dask_scheduler
    if _Keeper.name not in scheduler.plugins:
        try:
            from h2dask.dashboard import _live

            if not _live.has_dashboard(scheduler):
                return "", "this cluster has no dashboard; start it with a `dashboard_address`"
            recorder_of(scheduler)
            served = _live.add_page(scheduler, PAGE, _live.document)
        except Exception as error:
            return "", f"Dask's private dashboard hooks have changed, or Bokeh has ({error!r})"
        scheduler.add_plugin(_Keeper(scheduler, served), name=_Keeper.name)
    return scheduler.plugins[_Keeper.name].served.path, None


class _Keeper(SchedulerPlugin):
    """Keeps the ceilings true to the workers, and stops the page with the scheduler."""

    name = "h2dask-dashboard"

    def __init__(self, scheduler: Scheduler, served: Any) -> None:
        self.served = served
        self._probing = asyncio.ensure_future(self._keep_probing(scheduler))

    @staticmethod
    async def _keep_probing(scheduler: Scheduler) -> None:
        tries, tried = 0, set[str]()
        while True:
            before = scheduler.n_tasks, set(scheduler.workers)
            await asyncio.sleep(_LOOK_EVERY)
            # A pause between two steps of one job is no time to take its cores.
            if is_idle(scheduler) and before == (scheduler.n_tasks, set(scheduler.workers)):
                tries, tried = (tries + 1 if tried == before[1] else 1), before[1]
                await measure_workers(scheduler, retry=tries <= _TRIES)

    async def before_close(self) -> None:
        self._probing.cancel()
        await self.served.stop()
