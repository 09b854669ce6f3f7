"""Print pip constraints that hold each dependency at the least version that we declare."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [name for extra in project["optional-dependencies"].values() for name in extra]
for requirement in project["dependencies"] + extras:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
