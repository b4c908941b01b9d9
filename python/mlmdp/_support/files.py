"""Writing files so that a failure leaves the old ones whole."""

from __future__ import annotations

import contextlib
import errno
import itertools
import os
import re
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

FilePath = str | os.PathLike[str]

_REMEDIES = {
    errno.EISDIR: "this is a folder: name a file in it",
    errno.ENOENT: "its folder does not exist: create it",
    errno.ENOTDIR: "its folder does not exist: create it",
    errno.EACCES: "it or its folder cannot be written: name another",
    errno.ELOOP: "its links go round in a circle: name another",
    errno.ENAMETOOLONG: "the name is too long: shorten it",
}
_DESCRIPTOR = re.compile(r"(/dev|/proc/(?P<process>\d+)(/task/\d+)?)/fd/(?P<number>\d+)")
_PARTIAL = re.compile(r"\.mlmdp-[0-9a-f]{16}\.partial")
_MOST_LINKS = 40
_MOST_LISTED = 10_000  # files of a folder that a save looks through, so that it stays quick
_WINDOWS_SECONDS = 2.0  # for which a save waits there until a reader has closed the old file


def _status(path: FilePath) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None


def descriptor_of(path: FilePath) -> int | None:
    """The open descriptor that a name such as /dev/stdout or /dev/fd/3 stands for, if any."""
    name = os.fspath(path)
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(name))
        found = _DESCRIPTOR.fullmatch(os.path.join(folder, os.path.basename(name)))
        if found and found["process"] in (None, str(os.getpid())):
            return int(found["number"])
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


@contextlib.contextmanager
def _partial(target: Path, mode: int) -> Iterator[BinaryIO]:
    """A new file beside `target`, which goes away unless it is renamed.

    It is locked while it is open, by which `_remove_if_abandoned` knows that its writer lives.
    """
    while True:
        path = target.with_name(f".mlmdp-{os.urandom(8).hex()}.partial")
        with contextlib.ExitStack() as stack:
            file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
            stack.callback(path.unlink, missing_ok=True)
            stack.enter_context(file)
            if sys.platform != "win32":
                with contextlib.suppress(OSError):  # some file systems have no locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            if path.exists():  # another writer may have removed it before it was locked
                yield file
                return


def _remove_if_abandoned(path: Path) -> None:
    if sys.platform != "win32":
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            path.unlink()
    # Windows refuses to remove an open file, but a writer must close its file to rename it.
    elif time.time() - path.stat().st_mtime > 2 * _WINDOWS_SECONDS:
        path.unlink()


def _remove_leftovers(folder: Path) -> None:
    """Delete what writers of any file in this folder left behind when they were killed."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in itertools.islice(entries, _MOST_LISTED):
            if _PARTIAL.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with contextlib.suppress(OSError):
                    _remove_if_abandoned(Path(entry))


def _rename(file: BinaryIO, target: Path) -> None:
    if sys.platform == "win32":
        # Neither file may be open there, so wait for whoever is reading the old one.
        os.utime(file.name)
        file.close()
        deadline = time.monotonic() + _WINDOWS_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(PermissionError):
                return os.replace(file.name, target)
            time.sleep(0.01)
    os.replace(file.name, target)


def check_writable(path: FilePath) -> None:
    """Fail before the work, where writing would fail after it."""
    try:
        old = _status(path)
        if os.path.basename(path) == "" or (old and stat.S_ISDIR(old.st_mode)):
            raise OSError(errno.EISDIR, "")
        if old and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "")
        if (not old or stat.S_ISREG(old.st_mode)) and descriptor_of(path) is None:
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
    # A device or pipe must stay one, and a file that the shell has opened may hold earlier output.
    descriptor = descriptor_of(path)
    in_place = descriptor is not None or (old and not stat.S_ISREG(old.st_mode))
    try:
        if in_place:
            with open(path if descriptor is None else os.dup(descriptor), "wb") as device:
                yield device
            return
        _remove_leftovers(target.parent)
        with _partial(target, 0o600 if old else 0o666) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if old:
                _inherit(file.name, old)
            _rename(file, target)
    except OSError as error:
        outcome = "the output is incomplete" if in_place else "nothing was replaced"
        remedy = "close it in other programs" if error.errno == errno.EACCES else "free space"
        cause = f"{error.strerror or error}; {outcome}: {remedy} or name another file"
        raise OSError(error.errno, cause, os.fspath(path)) from None


def write_text(path: FilePath, pieces: Iterable[str]) -> None:
    """Replace the file by these pieces, in UTF-8."""
    with replacing(path) as file:
        file.writelines(piece.encode(errors="backslashreplace") for piece in pieces)
