"""The benchmark command, at sizes that say nothing about speed."""

import hashlib
import json
import subprocess
import sys
import time

import numpy as np
import pytest

from h2dask._cli import main
from h2dask._cli.bench import cores, paper, peers
from h2dask._cli.bench.harness import sampled_residual
from h2dask._profile.records import Record, Run, Stage
from h2dask.kernels import Exponential


def test_bench_prints_and_saves_its_figures(tmp_path, capsys):
    figures, report = tmp_path / "figures.json", tmp_path / "report.html"
    arguments = ["--n", "2048", "--json", str(figures), "--report", str(report)]
    assert main(["bench", "covariance-3d", *arguments]) == 0
    saved = json.loads(figures.read_text())
    assert 0 < saved["residual"] < 1e-3
    assert f"true matrix: {saved['residual']:.1e}" in capsys.readouterr().out
    assert report.stat().st_size > 10_000


@pytest.mark.parametrize("option", [["--n", "0"], ["--n", "1e6"], ["--json", "no/such/folder"]])
def test_bad_options_stop_before_any_work(option, capsys):
    with pytest.raises(SystemExit):
        main(["bench", "covariance-2d", *option])
    assert repr(option[1]) in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "last_words"),
    [
        ("metering --n 4096 --repeats 2", "| all |"),
        ("cluster --n 4096 --repeats 1", "| `solve"),
        ("suite --only threads meshes --shrink 7 --repeats 1", "| By Capytaine"),
        ("calls --n 300", "| `bem.scatter`"),
        ("accuracy 2d:11 --logdet", "| 2d:11 | 2,048"),
        ("paper --only laplace-2d augmentations --powers 10", "| laplace-2d | float32"),
    ],
)
def test_the_documented_benchmarks_run(command, last_words):
    arguments = [sys.executable, "-m", "h2dask", "bench", *command.split()]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip().splitlines()[-1].startswith(last_words)


def test_exact_rows_show_a_residual():
    rng, kernel = np.random.default_rng(0), Exponential(0.1)
    points, x = rng.random((3000, 2)), rng.standard_normal(3000)
    b = kernel(points, points) @ x + 0.5 * x
    assert sampled_residual(points, kernel, 0.5, 1.001 * x, b) == pytest.approx(1e-3)


def test_single_precision_takes_less_memory_for_as_good_an_answer():
    plain, lean = (paper.measure("covariance-2d", 4096, dtype=x)[0] for x in ("f8", "f4"))
    assert lean.factor_bytes < 0.6 * plain.factor_bytes and lean.residual < 2 * plain.residual


def test_the_dense_peer_solves_the_same_problem():
    job = peers.dense_cholesky("covariance-2d", 1000)
    assert float(job.judge(job.work()).split()[1]) < 1e-11


def test_critical_path():
    run, stage = Run("", "factor", 0.0, 1, {}), Stage("step", 0)
    for shard, (seconds, needs) in enumerate([(1, []), (2, [0]), (5, [0]), (1, [1, 2])]):
        run.add(Record(stage, shard, "", 0, 0.0, seconds, 0, {}))
        run.needs[stage, shard] = tuple((stage, other) for other in needs)
    assert [cores.schedule_length(run, threads) for threads in (1, 2, 9)] == [9, 7, 7]


def test_the_gil_is_seen_where_it_is_held():
    def share(work):
        with cores.gil_samples() as held:
            start = time.process_time()
            while time.process_time() < start + 0.2:
                work()
        return np.mean(held)

    data = bytes(1 << 22)
    assert share(lambda: hashlib.sha256(data)) < 0.2 and share(lambda: sum(range(10**5))) > 0.8
