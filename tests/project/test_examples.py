"""Every example runs at a small size and gets its answer."""

import os
import re
import subprocess
import sys
from pathlib import Path

import meshio
import pytest
from meshes import even_sphere

ROOT = Path(__file__).parents[2]

# The arguments, and for each pattern in the output, the range of the number that it captures.
EXAMPLES = {
    "added_mass.py": ("ball.stl", {r"sway +\S+ +(\S+)": (2073, 2095)}),  # 2000 π / 3
    "capacitance.py": ("ball.stl", {r"all +(\S+) pF": (110.8, 111.3)}),  # 4 π ε₀
    "cluster.py": ("--n 2000", {r"residual (\S+)": (0, 1e-4), r"differs by (\S+)": (0, 1e-8)}),
    "colors.py": ("4", {r"(\d+) clusters": (16, 16), r"in (\d+) colors": (4, 9)}),
    "first_solve.py": ("3000", {r"residual (\S+)": (0, 2e-6)}),
    "namespaces.py": ("--n 8000", {}),  # it compares with threads, and exits with the verdict
    "preconditioner.py": (
        "--n 2000",
        {
            r"preconditioned: (\d+)": (1, 10),
            r"preconditioned: .*residual (\S+)": (0, 1e-10),
            r"plain: .*residual (\S+)": (1e-3, 1),
        },
    ),
    "rainfall.py": (
        "--gauges 200 --stride 8",
        {r"height (\S+) \+/-": (0.6, 1.0), r"(\S+)% inside": (90, 99), r"error (\S+) mm": (0, 45)},
    ),
    "scattering.py": ("ball.stl 3", {r"strength (\S+) dB": (-5.73, -5.57)}),  # the series: -5.65
    "terrain.py": ("--stride 12", {r"RMSE (\S+)": (0, 100), r"cover (\S+)%": (88, 100)}),
    "water_waves.py": ("--n 1500", {r"differ by (\S+)": (0, 1e-3)}),
    "zarr_to_zarr.py": ("--n 6000", {r"residual of (\S+)": (0, 1e-6)}),
}
QUICK = {"first_solve.py", "namespaces.py"}  # the others run with the slow tests


def python(folder, *arguments):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "AccuracyWarning" not in result.stderr, result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.name, marks=[] if path.name in QUICK else [pytest.mark.slow])
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
)
def test_example(tmp_path, name):
    assert name in EXAMPLES, "add the new example to the table above"
    script, (arguments, expected) = ROOT / "examples" / name, EXAMPLES[name]
    if name == "namespaces.py" and not os.environ.get("H2DASK_TEST_NAMESPACES"):
        python(tmp_path, script, "--help")
        pytest.skip("it makes network namespaces as root; set H2DASK_TEST_NAMESPACES=1 to allow it")
    if name == "water_waves.py":
        pytest.importorskip("capytaine")
    if "ball.stl" in arguments:
        ball = even_sphere(0.12)
        meshio.write(tmp_path / "ball.stl", meshio.Mesh(ball.vertices, [("triangle", ball.faces)]))
    output = python(tmp_path, script, *arguments.split())
    for pattern, (low, high) in expected.items():
        assert low <= float(re.search(pattern, output)[1]) <= high, output


@pytest.mark.slow
def test_the_examples_on_their_own_meshes(tmp_path):
    for name, last in ("added_mass", "yaw"), ("capacitance", "pF"), ("scattering", "wrote"):
        assert last in python(tmp_path, ROOT / "examples" / f"{name}.py").splitlines()[-1]
    assert (tmp_path / "scattering.png").stat().st_size > 10_000
