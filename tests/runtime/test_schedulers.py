"""One answer on every scheduler, from tasks that leave their inputs alone."""

import hashlib
import pickle
import re

import dask
import dask.local
import numpy as np
import pytest
from dask.callbacks import Callback

import h2dask

POINTS = np.random.default_rng(0).random((6000, 2))
B = np.random.default_rng(1).standard_normal((len(POINTS), 2))


def job(kernel, n=None, **where):
    A = h2dask.from_kernel(POINTS[:n], kernel, nugget=1e-2, tol=1e-8, leaf_size=32, **where)
    F = h2dask.factorize(A, 1e-8, **where)
    return A.matvec(B[:n], **where), F.solve(B[:n], **where), F.slogdet()


@pytest.mark.parametrize("kernel", [h2dask.kernels.Exponential(0.1), h2dask.kernels.Laplace2D()])
def test_every_scheduler_gives_the_same_bits(kernel, client):
    expected = job(kernel, scheduler="synchronous")
    with dask.config.set(scheduler="threads", num_workers=5):
        np.testing.assert_equal(job(kernel), expected)
    np.testing.assert_equal(job(kernel, scheduler=client), expected)


def digest(value):
    return hashlib.sha1(pickle.dumps(value)).digest()


def test_no_task_changes_its_inputs_and_each_can_be_repeated():
    checked = set()

    def check(key, graph, state):
        task = graph[key]
        inputs = {name: state["cache"][name] for name in task.dependencies}
        before = digest((inputs, task.args))
        assert digest(task(inputs)) == digest(task(inputs)), key
        assert digest((inputs, task.args)) == before, key
        checked.add(key[0].split("_")[0])

    def serial_but_sharded(graph, keys, **_):
        return dask.local.get_sync(graph, keys)

    with Callback(pretask=check), dask.config.set(num_workers=4):
        job(h2dask.kernels.Laplace2D(), n=1500, scheduler=serial_but_sharded)
    assert checked >= {"near", "skeletonize", "couple", "up", "down", "eliminate", "merge"}
    assert checked >= {"forward", "upsweep", "backward"}


def test_each_color_of_each_level_is_a_stage():
    A = h2dask.from_kernel(POINTS, h2dask.kernels.Exponential(0.1), nugget=1e-2, tol=1e-6)
    names = []
    with Callback(pretask=lambda key, *_: names.append(key[0])):
        h2dask.factorize(A, 1e-6, scheduler="synchronous")
    stages = {m.groups() for name in names if (m := re.match(r"eliminate_L(\d+)_c(\d+)-", name))}
    partition = A._data.partition
    for level in partition.basis_levels:
        assert {(str(level), str(c)) for c in partition.colors[level]} <= stages
