"""Print the lower bounds of pyproject.toml as exact requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
del extras["gpu"]  # which needs a card, and a newer Numba than the rest does
groups = [project["dependencies"], *extras.values()]
print("\n".join(need.replace(">=", "==") for group in groups for need in group if ">=" in need))
