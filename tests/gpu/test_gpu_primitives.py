"""Each operation of a tape against NumPy: replayed, by the emulated kernels, and on a card."""

import ctypes
import shutil
import subprocess

import numba
import numpy as np
import pytest
from devices import CUDA
from emulator import Emulator

from h2dask import kernels
from h2dask._batch.device import OPERATIONS, kind_of
from h2dask._batch.lowrank import landing, landing_sign, random_bits
from h2dask._batch.workspace import BASE, TOP, Workspace
from h2dask._gpu import entry
from h2dask._gpu.commands import SUM, WIDE_SUM
from h2dask._gpu.ptx import KERNELS, ptx_of
from h2dask._runtime.devices import LEAST_NUMBA, open_device
from h2dask.kernels._compiled import Radial

REALS = [np.float64, np.float32]
NUMBERS = [*REALS, np.complex128, np.complex64]
SHAPES = [(0, 5), (5, 0), (1, 1), (1, 70), (17, 33), (32, 32), (67, 9), (33, 70), (81, 40)]


@pytest.fixture(scope="module", params=["replay", "emulator", CUDA])
def device(request):
    return Emulator() if request.param == "emulator" else open_device(request.param)


class Block:
    """Values on the device, as a window of a larger block whose margins must stay as they are."""

    def __init__(self, device, values):
        self.rows, self.cols = values.shape
        whole = np.full((self.rows + 3, self.cols + 2), 7, values.dtype, order="F")
        whole[1:-2, 1:-1] = values
        self.array, size = device.upload(whole.ravel("F")), values.itemsize
        start, along = self.array.address + size * (len(whole) + 1), size * len(whole)
        self.view = start, *values.shape, size, along, kind_of(values.dtype)

    def get(self):
        whole = self.array.get().reshape(self.cols + 2, -1).T
        values, whole[1:-2, 1:-1] = whole[1:-2, 1:-1].copy(), 7
        assert (whole == 7).all()
        return values


def run(device, *calls):
    """Record the calls, each a name and its arguments, on one tape. Returns the last result."""
    workspace, table = Workspace(1 << 22), dict(zip(OPERATIONS, entry.operations(), strict=True))
    workspace.state[TOP] = workspace.state[BASE]

    def words(x):
        if isinstance(x, float):
            return [ctypes.c_double(x)]
        own = x.view if isinstance(x, Block) else x if isinstance(x, tuple) else [x]
        return [ctypes.c_int64(w.ctypes.data if isinstance(w, np.ndarray) else w) for w in own]

    def record():
        result, error = np.zeros((2, 1), np.int64)
        for name, *args in calls:
            given = [w for x in (result, error, int(workspace.state[0]), *args) for w in words(x)]
            assert not ctypes.CFUNCTYPE(ctypes.c_int, *map(type, given))(table[name])(*given)
        return result.item()

    blocks = {id(x): x.array for call in calls for x in call if isinstance(x, Block)}
    with device.session(workspace.state) as tape:
        tape.may_write(*blocks.values())
        return device.run(workspace.state, record)


def drawn(shape, dtype=np.float64, seed=0):
    real, imag = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def blank(device, shape, dtype=np.float64):
    return Block(device, np.full(shape, np.nan, dtype))


def assert_close(found, wanted, roundings=30):
    limit = roundings * np.finfo(found.dtype).eps * np.abs(wanted).max(initial=1e-30)
    assert found.shape == wanted.shape and np.abs(found - wanted).max(initial=0) <= limit


@pytest.mark.parametrize("dtype", NUMBERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_chain_of_products_and_addends(device, shape, dtype):
    (m, n), out, calls, wanted = shape, blank(device, shape, dtype), [], 0
    for number, depth in enumerate([37, 0, 16, 1]):
        a, b = drawn((m, depth), dtype, 1), drawn((depth, n), dtype, 2)
        flips = number & 1, number >> 1
        both = (Block(device, x.T if flip else x) for x, flip in zip((a, b), flips, strict=True))
        calls.append(("product", *flips, -0.5, *both, number > 0, out))
        wanted = wanted - 0.5 * a @ b
    addend = drawn((n, m), dtype, 3)
    run(device, *calls, ("combine", 2.0, Block(device, addend), 1, 1, out))
    assert_close(out.get(), wanted + 2 * addend.T)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_long_thin_product(device, rows):
    a, b, out = drawn((rows, 500)), drawn((500, 35)), Block(device, np.ones((rows, 35)))
    run(device, ("product", 0, 0, 1.0, Block(device, a), Block(device, b), 1, out))
    assert_close(out.get(), 1 + a @ b)


def test_commands_wait_for_what_they_read_and_overwrite(device):
    values = [drawn((9, 9), seed=seed) / 3 for seed in range(4)]
    blocks, calls, rng = [Block(device, x) for x in values], [], np.random.default_rng(0)
    for _ in range(40):
        (a, b, c), keeps = rng.permutation(4)[:3], int(rng.random() < 0.7)
        first, count = sorted(rng.integers(1, 6, 2).tolist())

        def cut(block, first=first - 1, count=count):
            start, rows, _, down, along, kind = block.view
            return start + first * along, rows, count, down, along, kind

        calls.append(("product", 0, 0, 0.5, blocks[a], cut(blocks[b]), keeps, cut(blocks[c])))
        some = np.s_[:, first - 1 : first - 1 + count]
        values[c][some] = keeps * values[c][some] + 0.5 * values[a] @ values[b][some]
    run(device, *calls)
    for block, wanted in zip(blocks, values, strict=True):
        assert_close(block.get(), wanted, 1000)


@pytest.mark.parametrize("source", NUMBERS)
@pytest.mark.parametrize("target", NUMBERS)
def test_casts_and_gathering(device, source, target):
    values = drawn((150,), source)
    wanted = (values if np.dtype(target).kind == "c" else values.real).astype(target)
    array = device.upload(values)
    assert np.array_equal(array.astype(target).get(), wanted)
    gathered = device.gather(array, np.array([100, 3, 3, 40]), np.array([45, 0, 37, 2])).get()
    assert np.array_equal(gathered, np.r_[values[100:145], values[3:42]])


@pytest.mark.parametrize("dtype", NUMBERS)
@pytest.mark.parametrize("shape", SHAPES)
def test_picks_norms_and_identities(device, shape, dtype):
    a, rng = drawn((40, 50), dtype), np.random.default_rng(0)
    rows, cols = (rng.integers(40, size=count) for count in shape)
    left, right = (rng.random(count) for count in shape)
    out, one, total = blank(device, shape, dtype), blank(device, shape, dtype), np.zeros(1)
    norms = blank(device, (1, shape[1]), np.finfo(dtype).dtype)
    picking = "pick", Block(device, a), rows, cols, left, right, out
    run(
        device,
        picking,
        ("column_norms", out, norms),
        ("identity", one),
        ("sum_of_squares", out, total),
    )
    wanted = left[:, None] * a[rows][:, cols] * right
    assert_close(out.get(), wanted)
    assert_close(norms.get()[0], np.linalg.norm(wanted, axis=0))
    assert total[0] == pytest.approx(
        np.linalg.norm(wanted) ** 2, rel=30 * float(np.finfo(dtype).eps)
    )
    assert np.array_equal(one.get(), np.eye(*shape))


@pytest.mark.parametrize("dtype", NUMBERS)
@pytest.mark.parametrize(
    ("rows", "cols", "width"), [(0, 3, 8), (5, 0, 8), (37, 45, 140), (3, 32, 4)]
)
def test_folding(device, rows, cols, width, dtype):
    a, weights, out = (
        drawn((rows, cols), dtype),
        np.arange(1.0, cols + 1),
        blank(device, (rows, width), dtype),
    )
    signs = np.zeros((cols, width))
    with np.errstate(over="ignore"):
        for j, part in np.ndindex(cols, 4):
            bits = int(random_bits(9, 5 + j))
            signs[j, part * width // 4 + landing(bits, part, width // 4)] = (
                landing_sign(bits, part) / 2
            )
    block, absent, listed = Block(device, a), (0, -1, -1, 8, 8, 0), (weights, cols, 1, 8, 8, 0)
    run(device, ("clear", out), *(("fold", block, w, 5, 9, out) for w in (absent, listed)))
    assert_close(out.get(), a * (1 + weights) @ signs)


FORMULAS = [
    *(kernels.Exponential(0.3), kernels.Gaussian(0.3), kernels.Spherical(0.7)),
    *(kernels.Matern(0.3, nu) for nu in (1.5, 2.5, 0.8)),
    *(kernels.Laplace2D(), kernels.Laplace3D(), kernels.Helmholtz3D(3.0), kernels.ThinPlate()),
    kernels.Matern((0.2, 0.9, 0.4), 1.5, angles=(30, 10, 5)),
    2 * kernels.Gaussian(0.5) * kernels.Exponential(2) + kernels.Spherical(0.4),
]


@pytest.mark.parametrize("kernel", FORMULAS, ids=repr)
def test_entries(device, kernel):
    rng = np.random.default_rng(0)
    points, scaling = rng.random((60, 3)), rng.random((2, 60))
    rows, cols, out = rng.integers(60, size=35), rng.integers(60, size=11), blank(device, (35, 22))
    arrays = *Radial.of(kernel._terms(), points), scaling
    formula = np.array([*map(device.constant, arrays), *points.shape])
    run(device, ("evaluate", formula, rows, cols, 2, out))
    block = kernel(points[rows], points[cols])
    sides = (scaling[s, rows, None] * block * scaling[1 - s, cols] for s in range(2))
    assert_close(out.get(), np.hstack([*sides]))


def graded(rows, cols, decades, dtype):
    k = min(rows, cols)
    left, right = (np.linalg.qr(drawn((n, k), seed=seed)).Q for seed, n in enumerate((rows, cols)))
    return (left * np.logspace(0, -decades, k) @ right.T).astype(dtype)


@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize("n", [0, 1, 7, 70])
def test_cholesky_and_triangular_solves(device, n, dtype):
    a, b = graded(n + 5, n, 1, dtype), drawn((35, n), dtype)
    g, plain, transposed = Block(device, a.T @ a), Block(device, b), Block(device, b)
    assert run(device, ("cholesky", g, 0.0, 0)) == n
    assert_close(lower := g.get(), np.linalg.cholesky(a.T @ a), 300)
    run(device, ("divide_right", plain, g, 0), ("divide_right", transposed, g, 1))
    assert_close(plain.get() @ lower, b, 300)
    assert_close(transposed.get() @ lower.T, b, 300)


def test_cholesky_stops_at_a_negative_pivot(device):
    assert (
        run(device, ("cholesky", Block(device, np.diag(np.r_[np.ones(35), -1, 1])), 0.0, 0)) == 35
    )


@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize(
    ("m", "k", "cols"), [(0, 0, 0), (6, 0, 6), (1, 1, 1), (9, 4, 4), (45, 35, 45)]
)
def test_qr(device, m, k, cols, dtype):
    a = graded(m, k, 12, dtype)
    a[:, 2:3] = 0
    q, r = blank(device, (m, cols), dtype), blank(device, (k, k), dtype)
    run(device, ("qr", Block(device, a), q, r))
    assert_close(q.get().T @ q.get(), np.eye(cols))
    assert_close(q.get()[:, :k] @ r.get(), a)
    assert not np.tril(r.get(), -1).any()


@pytest.mark.parametrize(
    ("rows", "cols", "least", "dtype"),
    [(0, 4, 0.1, float), (4, 0, 0.1, float), (9, 6, 9.0, float), (60, 45, 1e-5, np.float32)]
    + [(60, 45, 1e-4, float), (60, 45, 1e-13, float), (12, 40, 0.0, float)],
)
def test_pivoted_gram_schmidt_keeps_what_is_above_the_threshold(device, rows, cols, least, dtype):
    a, order = graded(rows, cols, 14, dtype), np.zeros(cols, np.int64)
    lower = blank(device, (cols, min(rows, cols)), dtype)
    rank = run(device, ("gram_schmidt", Block(device, a), least**2, 64.0, order, lower))
    root, values = lower.get()[:, :rank].astype(float), np.linalg.svdvals(a.astype(float))
    assert sorted(order) == [*range(cols)] and not np.triu(root, 1).any()
    assert (values > 4 * least + 1e-15).sum() <= rank <= (values > least / 30).sum()
    span, found = np.linalg.qr(root).Q, np.linalg.svdvals(root)
    missed = a[:, order] - a[:, order] @ span @ span.T
    assert np.linalg.norm(missed) <= 3 * least + 1e-14
    assert np.abs(found - values[:rank]).max(initial=0) <= 3 * least + 1e-14


@pytest.mark.skipif(numba.version_info.short < LEAST_NUMBA, reason="its LLVM is too old")
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("number", range(len(KERNELS)))
def test_kernels_compile(number, capability, tmp_path):
    ptx = ptx_of(number, capability)
    assert f".target sm_{capability}" in ptx and ".extern" not in ptx and ".local" not in ptx
    assert ("mma.sync" in ptx) == (number in (SUM, WIDE_SUM))
    if shutil.which("ptxas"):
        (tmp_path / "kernel.ptx").write_text(ptx)
        subprocess.run(["ptxas", f"-arch=sm_{capability}", "kernel.ptx"], cwd=tmp_path, check=True)
