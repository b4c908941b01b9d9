"""Print what pyproject.toml requires: to `build`, to `run`, or for the named extras.

With --lowest, each requirement is pinned to the lowest version that it allows.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import tomllib

config = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
groups = config["project"]["optional-dependencies"] | {
    "build": config["build-system"]["requires"],
    "run": config["project"]["dependencies"],
}


def expand(name: str) -> Iterator[str]:
    """A group's requirements, with those of the package's own extras that it names."""
    for need in groups[name]:
        if own := re.fullmatch(r"mlmdp-fast\[(.*)\](.*)", need):
            yield from (x + own[2] for extra in own[1].split(",") for x in expand(extra))
        else:
            yield need


for need in (need for name in sys.argv[1:] if name != "--lowest" for need in expand(name)):
    if "--lowest" not in sys.argv:
        print(need)
    elif floor := re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", need):
        print(f"{floor[1]}=={floor[2]}")
