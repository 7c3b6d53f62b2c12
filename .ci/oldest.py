"""Print the dependencies, with those of the extras `plot` and `stats`, pinned at their floors."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["stats"]):
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no floor; give it one in pyproject.toml, with >=")
    print(requirement.partition(",")[0].replace(">=", "=="))
