"""The limits on a table's size. They apply after decompression, and every reader checks them.

Where a text may be beyond them, its reader first counts the rows without keeping any, so that a
refusal takes little memory.
"""

from __future__ import annotations

MAX_BYTES = 512 * 2**20
MAX_LINE_BYTES = 16 * 2**20
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 30_000_000


class TooLarge(ValueError):
    """A limit was exceeded. It has its own type so that it is not reported as a damaged file."""


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise TooLarge(
            f"{name} is larger than the limit of {MAX_BYTES // 2**20} MB, which applies after "
            "unpacking: give a sample of its rows"
        )


def fits(rows: int, columns: int) -> bool:
    """Whether a table is within the limits. One extra row is allowed, for a header."""
    return rows <= MAX_ROWS + 1 and columns <= MAX_COLUMNS and rows * columns <= MAX_CELLS + columns


def check_shape(rows: int, columns: int) -> None:
    if fits(rows, columns):
        return
    if columns > MAX_COLUMNS:
        excess, remedy = f"{MAX_COLUMNS:,} columns", "give only the columns that matter"
    elif rows > MAX_ROWS + 1:
        excess, remedy = f"{MAX_ROWS:,} rows", "give a sample of its rows"
    else:
        excess = f"{MAX_CELLS:,} cells, with {columns:,} columns and at least {rows:,} rows"
        remedy = "give fewer of either"
    raise TooLarge(f"the table is beyond the limit of {excess}: {remedy}")
