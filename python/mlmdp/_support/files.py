"""Writing files so that a failure leaves the old ones whole."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> None:
    """Fail before the work, where writing would fail after it."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "this is a folder: name a file in it", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist: create it", str(path))
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "it cannot be written: name another", str(path))


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write beside `path`, and put the result in its place only when it is all on disk."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():  # a device or pipe must stay one
        with open(path, "wb") as device:
            yield device
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        cause = f"{error.strerror or error}; nothing was replaced: free space or name another file"
        raise OSError(error.errno, cause, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def remove_leftovers(path: FilePath) -> None:
    """Delete what writers of `path` left behind when they were killed."""
    target = Path(os.path.realpath(path))
    pattern = re.compile(re.escape(f".{target.name[:100]}.") + r"[0-9a-f]{8}\.partial")
    for other in target.parent.iterdir():
        if pattern.fullmatch(other.name):
            other.unlink(missing_ok=True)
