"""Print the lower bounds of pyproject.toml as exact requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = [project["dependencies"], *project["optional-dependencies"].values()]
print("\n".join(need.replace(">=", "==") for group in groups for need in group if ">=" in need))
