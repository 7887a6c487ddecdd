"""The code in the README and the manual runs as it stands, and their links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import h2dask

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\n)?```python\n((?s:.*?))```")


def code_of(page):
    return [code for skipped, code in BLOCK.findall(page.read_text()) if not skipped]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path):
    strict = "import h2dask, warnings; warnings.simplefilter('error', h2dask.AccuracyWarning)"
    shutil.copytree(ROOT / "examples/meshes", tmp_path, dirs_exist_ok=True)
    command = [sys.executable, "-c", "\n".join([strict, *code_of(page)])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in headings]


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    names = [*h2dask.__all__, *h2dask.kernels.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
