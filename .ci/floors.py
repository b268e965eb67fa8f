"""Print pip constraints that hold each requirement of pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
(users_extras,) = re.findall(r"\[(.*)\]", extras["all"][0])
optional = [requirement for name in users_extras.split(",") for requirement in extras[name]]

for requirement in project["dependencies"] + optional:
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
        raise SystemExit(f"A requirement needs a floor, and {requirement!r} has none: name>=1.2.")
    print(requirement.replace(">=", "=="))
