"""Print the required dependencies, matplotlib and tqdm, each pinned to its lower bound."""

from pathlib import Path

import tomllib

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = [*project["dependencies"], *extras["plot"], *extras["progress"]]
print(*(each.replace(">=", "==") for each in wanted))
