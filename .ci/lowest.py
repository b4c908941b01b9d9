"""Print the lowest versions that pyproject.toml allows: of `build`, or of the named extras."""

import re
import sys
from pathlib import Path

import tomllib

config = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
if sys.argv[1:] == ["build"]:
    needs = config["build-system"]["requires"]
else:
    extras = config["project"]["optional-dependencies"]
    needs = config["project"]["dependencies"] + [n for name in sys.argv[1:] for n in extras[name]]
for need in needs:
    if floor := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", need):
        print(f"{floor[1]}=={floor[2]}")
