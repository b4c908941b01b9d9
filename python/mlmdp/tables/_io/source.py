"""Opens a file, a pipe or standard input, and decompresses it.

The readers make several passes over their input, so a `Source` can be read any number of times.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import stat
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import IO, Any

from mlmdp._support.files import FilePath
from mlmdp.tables._io import formats, limits

_CHUNK_BYTES = 2**20
_MEMORY_BYTES = 8 * 2**20  # a larger copy is kept in a temporary file
_MAX_NESTING = 3
_DECOMPRESSORS = {"bz2": ("bz2", "BZ2Decompressor"), "xz": ("lzma", "LZMADecompressor")}
_SYSTEM_FILES = re.compile(r"(^|/)(__MACOSX/|\.[^/.]|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_DOCUMENTS = re.compile(r"(^|/)(readme|licen[cs]e)(\.\w+)?$|\.(md|pdf|names)$", re.IGNORECASE)


def import_extra(module: str, extra: str, what: str) -> Any:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {what} needs {module.partition('.')[0]} ({error}): "
            f"pip install 'mlmdp-fast[{extra}]'"
        ) from None


@contextlib.contextmanager
def reporting_damage(name: str, what: str) -> Iterator[None]:
    """Turn a library's error into a ValueError. On damaged input it may raise one of any type."""
    try:
        yield
    except (limits.TooLarge, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(
            f"{name} is {what} that is damaged, cut short or locked with a password ({cause}): "
            "save or fetch it again"
        ) from None


class Source:
    """The decompressed bytes of a path, or of standard input for "-".

    An uncompressed regular file is read in place. Anything else is copied, since a pipe can be
    read only once.

    Attributes
    ----------
    kind : {"text", "parquet", "xlsx", "xls"}
    notes : list of str
        Which member of a zip archive was read, if there was a choice.
    """

    def __init__(self, path: FilePath) -> None:
        self.name = "standard input" if path == "-" else os.fspath(path)
        self.notes: list[str] = []
        self._path = path
        self._copy: IO[bytes] | None = None
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("nothing is piped to standard input: pipe a table, or name a file")
            binary = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
            self._store(_chunks(binary))
        else:
            with open(path, "rb") as file:
                if stat.S_ISREG((status := os.fstat(file.fileno())).st_mode):
                    limits.check_bytes(self.name, status.st_size)
                else:
                    self._store(_chunks(file))
        for _ in range(_MAX_NESTING + 1):
            with self.open() as stream:
                self.kind = formats.detect(self.name, stream.read(formats.HEAD_BYTES))
                stream.seek(0)
                member = self._member(stream) if self.kind == "zip" else None
                if self.kind not in ("zip", "gzip", *_DECOMPRESSORS):
                    return
                self._store(self._decompressed(stream, member))
        raise ValueError(f"{self.name} is packed more than {_MAX_NESTING} times over: unpack it")

    def __str__(self) -> str:
        return self.name

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """A stream of the bytes from their start. Only one may be open at a time."""
        if self._copy is None:
            with open(self._path, "rb") as file:
                yield file
        else:
            self._copy.seek(0)
            yield self._copy

    def chunks(self) -> Iterator[bytes]:
        with self.open() as file:
            yield from _chunks(file)

    def _store(self, chunks: Iterator[bytes]) -> None:
        copy: IO[bytes] = io.BytesIO()
        for chunk in chunks:
            limits.check_bytes(self.name, size := copy.tell() + len(chunk))
            if size > _MEMORY_BYTES and isinstance(copy, io.BytesIO):
                start, copy = copy.getvalue(), tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, copy.close)
                copy.write(start)
            copy.write(chunk)
        self._copy = copy

    def _member(self, file: IO[bytes]) -> str | None:
        """The name of the table in a zip archive, or None if the archive is itself a workbook."""
        with (
            reporting_damage(self.name, "a zip archive or a workbook"),
            zipfile.ZipFile(file) as archive,
        ):
            members = archive.namelist()
        if formats.is_workbook(self.name, members):
            self.kind = "xlsx"
            return None
        members = [member for member in members if not _SYSTEM_FILES.search(member)]
        tables = [member for member in members if not _DOCUMENTS.search(member)] or members
        if len(tables) != 1:
            shown = ", ".join(tables[:10]) + ", ..." * (len(tables) > 10)
            raise ValueError(
                f"{self.name} is a zip archive of {len(tables)} files ({shown or 'it is empty'}): "
                "unpack it, and give one table"
            )
        if len(members) > 1:
            self.notes.append(f"{tables[0]} was read from the archive")
        return tables[0]

    def _decompressed(self, file: IO[bytes], member: str | None) -> Iterator[bytes]:
        with reporting_damage(self.name, f"a compressed file ({self.kind})"):
            if member:
                with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
                    yield from _chunks(stream)
            elif self.kind == "gzip":
                with import_module("gzip").open(file) as stream:
                    yield from _chunks(stream)
            else:
                module, name = _DECOMPRESSORS[self.kind]
                yield from _all_streams(file, getattr(import_module(module), name))


def _all_streams(file: IO[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Decompress streams that follow one another, perhaps with zeros between them.

    `bz2.open` and `lzma.open` would stop in silence at padding, or at a later stream's damage.
    """
    data = b""
    while data or (data := file.read(_CHUNK_BYTES)):
        if not (data := data.lstrip(b"\0")):
            continue
        decompressor = new_decompressor()
        yield decompressor.decompress(data, _CHUNK_BYTES)
        while not decompressor.eof:
            data = file.read(_CHUNK_BYTES) if decompressor.needs_input else b""
            if decompressor.needs_input and not data:
                raise EOFError("it ends in the middle of a stream")
            yield decompressor.decompress(data, _CHUNK_BYTES)
        data = decompressor.unused_data


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(_CHUNK_BYTES), b"")
