"""What is absurdly large is refused at once, under a cap on memory and on processor time."""

import gzip
import subprocess
import sys
import zipfile

import pytest

import h2dask
from h2dask.gp import GaussianProcess

pytest.importorskip("resource")

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (3 << 29, 3 << 29))
resource.setrlimit(resource.RLIMIT_CPU, (300, 300))
from h2dask._cli import main
sys.exit(main(sys.argv[1:]))
"""


def refusal(*options):
    command = [sys.executable, "-c", CAPPED, "krige", *map(str, options)]
    command += ["--coords", "x", "--value", "z", "--shape", "5", "--output", "unused.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode > 0 and "Traceback" not in done.stderr
    return done.stderr


def test_a_gzip_file_of_6_gb(tmp_path):
    (tmp_path / "data.csv.gz").write_bytes(60 * gzip.compress(b"1,2\n" * 25_000_000, 6))
    assert "holds over 2 GB" in refusal(tmp_path / "data.csv.gz")


@pytest.mark.slow
def test_a_zip_file_of_arrays(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "data.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
        file.open("x.npy", "w", force_zip64=True) as member,
    ):
        member.writelines(bytes(10**8) for _ in range(21))
    assert "holds over 2 GB" in refusal(tmp_path / "data.npz")


def test_a_billion_simulations(tmp_path):
    assert "up to 1,000,000" in refusal(tmp_path / "absent.csv", "--simulations", 10**9)


def test_draws_and_covariances():
    kernel, many = h2dask.kernels.Exponential(9), range(10**6)
    gp = GaussianProcess(kernel, 0.1).fit([0, 1, 2], [2, 3, 1])
    with pytest.raises(ValueError, match="at most 10,000,000"):
        gp.sample_y([0.5], n_samples=10**10)
    with pytest.raises(ValueError, match="at most 1,000,000"):
        gp.predict([0.5], return_std=True, n_simulations=10**9)
    with pytest.raises(MemoryError, match="these samples would take about 240,000.0 GB"):
        gp.sample_y(many, n_samples=10**7)
    with pytest.raises(MemoryError, match="this covariance"):
        gp.predict(many, return_cov=True)
    with pytest.raises(MemoryError, match="these draws"):
        h2dask.factorize(h2dask.from_kernel(range(100), kernel)).sample(10**12)
