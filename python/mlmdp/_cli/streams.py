"""Where a command's notes and files go."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from collections.abc import Sequence

from mlmdp._support import files


def tell(notes: Sequence[str]) -> None:
    """`main` sends what is printed to standard error."""
    for note in notes:
        print(f"mlmdp: {note}")


def _is_standard_input(path: str) -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):  # it may be closed, or no file
        return os.path.isfile(path) and os.path.samestat(
            os.stat(path), os.fstat(sys.stdin.fileno())
        )
    return False


def check_outputs(inputs: Sequence[str | None], outputs: Sequence[str | None]) -> None:
    """Before any work: each output can be written, and is neither an input nor another output."""
    paths = [path for path in outputs if path is not None]
    for path in paths:
        files.check_writable(path)
        if "-" in inputs and _is_standard_input(path):
            raise ValueError(
                f"{path} is standard input, and would be overwritten: name another file"
            )
    present = [path for path in inputs if path and os.path.isfile(path)]
    for one, other in itertools.combinations([*paths, *present], 2):
        if one in paths and os.path.realpath(one) == os.path.realpath(other):
            raise ValueError(f"{one} is named twice, and would be overwritten: name another file")
