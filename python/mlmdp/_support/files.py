"""Writing files so that a failure leaves the old ones whole."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]

_REMEDIES = {
    errno.EISDIR: "this is a folder: name a file in it",
    errno.ENOENT: "its folder does not exist: create it",
    errno.ENOTDIR: "its folder does not exist: create it",
    errno.EACCES: "it or its folder cannot be written: name another",
    errno.ELOOP: "its links go round in a circle: name another",
    errno.ENAMETOOLONG: "the name is too long: shorten it",
}


def _status(path: FilePath) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None


def _partial_prefix(target: Path) -> str:
    """File systems limit a name's bytes, so a long one is known by its digest."""
    name = os.fsencode(target.name)
    return f".{target.name if len(name) <= 100 else hashlib.sha256(name).hexdigest()}."


@contextlib.contextmanager
def _partial(target: Path, mode: int) -> Iterator[BinaryIO]:
    """A new file beside `target`, which goes away unless it is renamed."""
    path = target.with_name(f"{_partial_prefix(target)}{os.urandom(4).hex()}.partial")
    with contextlib.ExitStack() as stack:
        file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        stack.callback(path.unlink, missing_ok=True)
        yield stack.enter_context(file)


def check_writable(path: FilePath) -> None:
    """Fail before the work, where writing would fail after it."""
    try:
        old = _status(path)
        if os.path.basename(path) == "" or (old and stat.S_ISDIR(old.st_mode)):
            raise OSError(errno.EISDIR, "")
        if old and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "")
        if not old or stat.S_ISREG(old.st_mode):
            with _partial(Path(os.path.realpath(path)), 0o600):
                pass
    except OSError as error:
        cause = _REMEDIES.get(error.errno or 0, f"{error.strerror}: name another file")
        if os.path.islink(path) and error.errno != errno.ELOOP:
            cause = f"it links to {os.path.realpath(path)}, and {cause}"
        raise OSError(error.errno, cause, os.fspath(path)) from None


def _inherit(partial: str, old: os.stat_result) -> None:
    """Give the new file the old one's readers, and never more."""
    mode = stat.S_IMODE(old.st_mode)
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):  # only root may give a file away
            os.chown(partial, owner, old.st_gid)
    if os.stat(partial).st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    os.chmod(partial, mode)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write beside `path`, and put the result in its place only when it is all on disk."""
    check_writable(path)
    old, target = _status(path), Path(os.path.realpath(path))
    if old and not stat.S_ISREG(old.st_mode):  # a device or pipe must stay one
        with open(path, "wb") as device:
            yield device
        return
    try:
        with _partial(target, 0o600 if old else 0o666) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            file.close()
            if old:
                _inherit(file.name, old)
            os.replace(file.name, target)
    except OSError as error:
        cause = f"{error.strerror or error}; nothing was replaced: free space or name another file"
        raise OSError(error.errno, cause, os.fspath(path)) from None


def remove_leftovers(path: FilePath) -> None:
    """Delete what writers of `path` left behind when they were killed."""
    target = Path(os.path.realpath(path))
    pattern = re.compile(re.escape(_partial_prefix(target)) + r"[0-9a-f]{8}\.partial")
    for other in target.parent.iterdir():
        if pattern.fullmatch(other.name):
            other.unlink(missing_ok=True)
