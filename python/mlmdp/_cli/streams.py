"""Where a command's notes and files go."""

from __future__ import annotations

import contextlib
import io
import itertools
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TextIO

from mlmdp._support import archive, files


class Kind(NamedTuple):
    """A kind of output, and the pattern that the first bytes of such a file match."""

    name: str
    start: bytes


MODEL = Kind("a saved agent", re.escape(archive.MAGIC))
PICTURE = Kind("a picture", rb"\x89PNG|\xff\xd8\xff|%PDF-|[^\0]*<svg")
GIF = Kind("a GIF", rb"GIF8")
TEXT = Kind("a text file", rb"\xff\xfe|\xfe\xff|(?!%PDF-)[^\0-\x08]*\Z")
_START_BYTES = 4096


class _StandardOutput(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            cause = f"{error.strerror}, so it is incomplete: free space, or send it elsewhere"
            raise OSError(error.errno, cause, "standard output") from None


@contextlib.contextmanager
def standard_output() -> Iterator[TextIO]:
    """Standard output in UTF-8, which raises an error unless all that it was given is written."""
    output: Any = sys.stdout
    is_pythons = output is sys.__stdout__
    if output is None:
        raise OSError("standard output is closed: send it to a file, or to the null device")
    # No locale or platform may stop or change a user's labels.
    style: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": "\n"}
    if is_pythons and not output.isatty():
        # That stream may be unbuffered, and then it ignores a write that a full disk cut short.
        output.flush()
        buffer = io.BufferedWriter(_StandardOutput(output.fileno(), "w", closefd=False))
        with io.TextIOWrapper(buffer, line_buffering=output.write_through, **style) as text:
            yield text
    else:
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(**style)
        yield output
        output.flush()


def tell(notes: Sequence[str]) -> None:
    """`main` sends what is printed to standard error."""
    for note in notes:
        print(f"mlmdp: {note}")


def without_nan(value: Any) -> Any:
    """Replace NaN and infinities, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: without_nan(part) for key, part in value.items()}
    if isinstance(value, (list, tuple)):
        return [without_nan(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_standard_input(path: str) -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):  # it may be closed, or no file
        return os.path.isfile(path) and os.path.samestat(
            os.stat(path), os.fstat(sys.stdin.fileno())
        )
    return False


def _are_one_file(one: str, other: str) -> bool:
    """Names that differ can be one file, as where the file system ignores case."""
    if os.path.isfile(one) and os.path.isfile(other):
        return os.path.samefile(one, other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _check_kind(path: str, kind: Kind) -> None:
    if os.path.isfile(path) and files.descriptor_of(path) is None:
        with open(path, "rb") as file:
            start = file.read(_START_BYTES)
        if start and not re.match(kind.start, start):
            raise ValueError(
                f"{path} is not {kind.name}, and would be overwritten: name another file, or "
                "delete it first"
            )


def check_outputs(inputs: Sequence[str | None], outputs: Sequence[tuple[str | None, Kind]]) -> None:
    """Before any work: each output can be written, and replaces only a file of its own kind.

    That file must be neither an input nor another output.
    """
    named = [(path, kind) for path, kind in outputs if path is not None]
    paths = [path for path, _ in named]
    for path in paths:
        files.check_writable(path)
        if "-" in inputs and _is_standard_input(path):
            raise ValueError(
                f"{path} is standard input, and would be overwritten: name another file"
            )
    present = [path for path in inputs if path and os.path.isfile(path)]
    for one, other in itertools.combinations([*paths, *present], 2):
        if one in paths and _are_one_file(one, other):
            raise ValueError(f"{one} is named twice, and would be overwritten: name another file")
    for path, kind in named:
        _check_kind(path, kind)
