"""A graph's launches, kept so that it can run again on the same arrays with no marshaling."""

import weakref
from functools import cached_property

import numpy as np

from h2dask._batch.blocks import Array
from h2dask._batch.workspace import Phase, Workspace, meter_of
from h2dask._gpu import entry
from h2dask._gpu.device import Device
from h2dask._gpu.session import Saved


def _release(device: Device, tasks: list[Saved]) -> None:
    for task in tasks:
        for chunk in task.chunks:
            device.release(chunk)


class Recording:
    """Tasks are added as they end, which is an order that they can run in."""

    def __init__(self, device: Device) -> None:
        self.device, self._tasks = device, list[Saved]()
        weakref.finalize(self, _release, device, self._tasks).atexit = False

    def add(self, task: Saved) -> None:
        self._tasks.append(task)

    @property
    def is_whole(self) -> bool:
        return all(task.launches is not None for task in self._tasks)

    @cached_property
    def _launches(self) -> Array:
        return np.concatenate([task.launches for task in self._tasks])

    @cached_property
    def _meter(self) -> Array:
        """What the device did the first time."""
        meter = np.sum([meter_of(task.state) for task in self._tasks], axis=0)
        meter[[Phase.MARSHAL, Phase.WAIT]] = 0
        return meter

    def run(self, workspace: Workspace) -> None:
        """Its time is shared among the phases as it was the first time."""
        with self.device.session(workspace.state) as session:
            duration = entry.run_saved(session.address, self._launches)
        shares = self._meter[:, 0] / max(self._meter[:, 0].sum(), 1)
        workspace.meter += np.column_stack([(duration * shares).astype(int), self._meter[:, 1:]])
