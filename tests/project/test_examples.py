"""Every example runs at a small size and gets its answer."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# The arguments, and for each pattern in the output, the range of the number that it captures.
EXAMPLES = {
    "cluster.py": ("--n 2000", {r"residual (\S+)": (0, 1e-4), r"differs by (\S+)": (0, 1e-8)}),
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
    "scattering.py": (
        "--n 4000 --wavenumber 3",
        {r" 1000 triangles: error (\S+)": (8e-3, 2e-2), r"4000 triangles: error (\S+)": (0, 4e-3)},
    ),
    "surface_charge.py": (
        "--n 2000",
        {r"capacitance (\S+),": (13.25, 13.29), r"density error (\S+)%": (0, 4)},
    ),
    "terrain.py": ("--stride 12", {r"RMSE (\S+)": (0, 100), r"cover (\S+)%": (88, 100)}),
    "water_waves.py": ("--n 1500", {r"differ by (\S+)": (0, 1e-3)}),
}
COMPLEX = {"scattering.py", "water_waves.py"}  # they compile a number type of their own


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
        pytest.param(path.name, marks=[pytest.mark.slow] if path.name in COMPLEX else [])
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
    output = python(tmp_path, script, *arguments.split())
    for pattern, (low, high) in expected.items():
        assert low <= float(re.search(pattern, output)[1]) <= high, output
