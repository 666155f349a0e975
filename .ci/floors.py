"""Print pip requirements for the oldest versions that pyproject.toml allows, and for pytest."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"]]:
    floor = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement!r} declares no floor. Write it as name>=version.")
    print(f"{floor[1]}=={floor[2]}")
print(*(requirement for requirement in extras["test"] if requirement.startswith("pytest==")))
