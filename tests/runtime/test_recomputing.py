"""What is computed again after a worker's death is what was lost, or else an error says why."""

import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import h2dask

KERNEL, RNG = h2dask.kernels.Exponential(0.1), np.random.default_rng(0)
POINTS, B = RNG.random((12_100, 2)), RNG.standard_normal(12_100)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
USUAL, OLD = {}, {"OPENBLAS_CORETYPE": "Sandybridge"}
ROUNDS = int(os.environ.get("H2DASK_KILLING_ROUNDS", "3"))
on_x86 = pytest.mark.skipif(os.uname().machine != "x86_64", reason="it names an Intel core")


class Fleet:
    """Workers with their own environments, which nothing restarts."""

    def __init__(self, client):
        self.client, self.workers = client, []

    def add(self, *kinds):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny"]
        command += ["--nthreads=1", "--no-dashboard", "--host=127.0.0.1"]
        command += [self.client.scheduler.address]
        new = [subprocess.Popen(command, env=os.environ | kind) for kind in kinds]
        self.workers += new
        deadline, pids = time.monotonic() + 120, {worker.pid for worker in new}
        while not pids <= set(self.client.run(os.getpid, on_error="ignore").values()):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        return new


@contextmanager
def fleet_of(*kinds):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        fleet = Fleet(client)
        try:
            fleet.add(*kinds)
            yield fleet
        finally:
            for worker in fleet.workers:
                kill(worker)


def kill(worker):
    worker.kill()
    worker.wait()


def residual(x):
    rows = np.arange(0, len(B), 12)
    left = KERNEL(POINTS[rows], POINTS) @ x + 0.01 * x[rows] - B[rows]
    return np.linalg.norm(left) / np.linalg.norm(B[rows])


@on_x86
def test_an_unlike_worker_does_not_remake_blocks_in_silence():
    with fleet_of(USUAL, OLD) as fleet:
        A = h2dask.from_kernel(POINTS, KERNEL, nugget=0.01, tol=1e-7)
        F = h2dask.factorize(A, 1e-6)
        kill(fleet.workers[1])
        for use in A.matvec, F.solve:
            with pytest.raises(RuntimeError, match="Sandybridge.*round differently"):
                use(B)
        assert residual(h2dask.solve(POINTS, KERNEL, B, nugget=0.01)) < 1e-6


@on_x86
@pytest.mark.slow
def test_a_like_worker_is_chosen_to_remake_them():
    with fleet_of(USUAL, OLD, USUAL, OLD) as fleet:
        A = h2dask.from_kernel(POINTS, KERNEL, nugget=0.01, tol=1e-7)
        before = A @ B
        kill(fleet.workers[1])
        assert np.array_equal(A @ B, before)


@pytest.mark.parametrize(
    "change", ["nugget", pytest.param("points", marks=pytest.mark.slow), "nothing"]
)
def test_an_input_that_has_changed_is_not_read_again_in_silence(change, tmp_path):
    for name, values in ("points", POINTS), ("nugget", 0.01 + POINTS[:, 0] / 100):
        zarr.save_array(tmp_path / name, values)
    with fleet_of(USUAL) as fleet:
        points, nugget = (da.from_zarr(str(tmp_path / name)) for name in ("points", "nugget"))
        F = h2dask.factorize(h2dask.from_kernel(points, KERNEL, nugget=nugget))
        before = F.solve(B)
        if change == "nugget":
            zarr.open_array(tmp_path / "nugget")[:] = 0.02
        elif change == "points":
            shutil.rmtree(tmp_path / "points")
        kill(fleet.workers[0])
        fleet.add(USUAL)
        if change == "nothing":
            assert np.array_equal(F.solve(B), before)
            return
        with pytest.raises(RuntimeError, match="an input has changed"):
            F.solve(B)


@on_x86
@pytest.mark.slow
def test_a_death_at_any_moment_gives_the_right_answer_or_says_why():
    def job():
        return h2dask.factorize(h2dask.from_kernel(POINTS, KERNEL, nugget=0.01)).solve(B)

    kinds, rng = (USUAL, OLD, USUAL), np.random.default_rng(1)
    with fleet_of(*kinds) as fleet:
        alive, _, start = list(fleet.workers), job(), time.monotonic()
        assert residual(job()) < 1e-4
        seconds = time.monotonic() - start
        for _ in range(ROUNDS):
            victim = rng.integers(len(kinds))
            (killer := threading.Timer(rng.uniform(0, seconds), kill, [alive[victim]])).start()
            try:
                assert residual(job()) < 1e-4
                print("right")
            except RuntimeError as error:
                assert "round differently" in str(error)
                print("refused")
            killer.join()
            (alive[victim],) = fleet.add(kinds[victim])
            job()  # in which the newcomer loads its code
