"""Finds the encoding of a `Source`, and decodes it in chunks for the text readers."""

from __future__ import annotations

import codecs
import io
import itertools
from collections.abc import Iterator

from mlmdp.tables._io import code_pages
from mlmdp.tables._io.source import Source
from mlmdp_fast.inputs import text_cells

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 4_096
_SAMPLE_BYTES = 65_536
# Bytes of a Latin code page seldom form a character of UTF-8; those of other scripts often do.
_MAX_ACCIDENTAL_UTF8 = 0.1


def _encoding_by_bom(head: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)


def _utf16_without_bom(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_code_page(source: Source) -> str:
    """Text that is mostly UTF-8 counts as UTF-8, since any code page would garble it."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid = stray = 0
    sample = b""
    for chunk in itertools.chain(source.chunks(), [b""]):
        text = decoder.decode(chunk, final=not chunk)
        if not text.isascii():
            bad = text.count("\ufffd") - chunk.count("\ufffd".encode())
            stray += bad
            valid += len(text) - len(text.encode("ascii", "ignore")) - bad
            if bad and len(sample) < _SAMPLE_BYTES:
                lines = chunk[: _SAMPLE_BYTES * 16].splitlines(keepends=True)
                sample += b"".join(dict.fromkeys(line for line in lines if not line.isascii()))
    if stray <= valid:
        return "utf-8"
    page = code_pages.guess(sample[:_SAMPLE_BYTES].rsplit(b"\n", len(sample) > _SAMPLE_BYTES)[0])
    return "utf-8" if page == "cp1252" and valid > _MAX_ACCIDENTAL_UTF8 * stray else page


def encoding_of(source: Source, given: str | None, notes: list[str]) -> str:
    """The encoding: by the byte-order mark, else the one `given`, else a guess."""
    with source.open() as file:
        head = file.read(_HEAD_BYTES)
    if name := _encoding_by_bom(head) or given or _utf16_without_bom(head):
        try:
            "".encode(name)
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}: try utf-8, cp1252 or latin-1") from None
        return name
    if b"\x00" in head.rstrip(b"\x00"):
        raise _binary_error(source, 1 + head.count(b"\n", 0, head.index(0)))
    if (name := _utf8_or_code_page(source)) != "utf-8":
        notes.append(f"the file is not UTF-8: {name} is a guess (overrule with --encoding)")
    return name


def _binary_error(source: Source, line: int) -> ValueError:
    return ValueError(
        f"{source} holds binary data (line {line} has a zero byte): fix that line, or save the "
        "table as CSV"
    )


def head_text(source: Source) -> str:
    """Enough of the text to tell its format, whatever the code page."""
    with source.open() as file:
        head = file.read(_SAMPLE_BYTES)
    text = head.decode(
        _encoding_by_bom(head) or _utf16_without_bom(head[:_HEAD_BYTES]) or "utf-8", "replace"
    )
    return text.replace("\ufeff", "").replace("\r", "\n")


def chunks(source: Source, encoding: str) -> Iterator[str]:
    """The text, with every line ended by a line feed."""
    if codecs.lookup(encoding).name in ("utf-16", "utf-32"):
        with source.open() as file:  # the incremental decoder needs a BOM or a byte order
            encoding += "" if _encoding_by_bom(file.read(4)) else "-le"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    line, padding = 1, ""
    for chunk in itertools.chain(source.chunks(), [b""]):
        try:
            text = padding + decoder.decode(chunk, final=not chunk).replace("\ufeff", "")
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            raise ValueError(
                f"{source} is not in the encoding {encoding} (line {line} has the byte "
                f"0x{error.object[error.start]:02x}): fix that line, or name the file's code "
                "page, as in --encoding cp1252"
            ) from None
        kept = text.rstrip("\x1a\x00")  # old programs pad the end of a file with these
        if "\x00" in kept:
            raise _binary_error(source, line + kept.count("\n", 0, kept.index("\x00")))
        line, padding = line + text_cells.count(kept, "\n"), text[len(kept) :][:_HEAD_BYTES]
        yield kept
