"""Helpers for notes: the sentences that tell the user what was decided about a table or a log.

Notes are collected in a list. The commands print them all, and the public functions raise those
that begin with `WARNING` as Python warnings.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

WARNING = "warning: "
_UNITS = "B", "kB", "MB", "GB", "TB", "PB"


class TableWarning(UserWarning):
    """A reason to distrust an estimate or a model that came from a table or a log."""


def listing(names: Sequence[str]) -> str:
    """The first six names, and a count of the rest."""
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def in_units(size: float) -> str:
    """A number of bytes, to two significant digits."""
    size = float(f"{size:.2g}")
    power = sum(size >= 1000**i for i in range(1, len(_UNITS)))
    return f"{size / 1000**power:,g} {_UNITS[power]}"


def row_number(usable: NDArray[np.bool_], row: Any) -> str:
    """Name one of the `usable` rows as the user counts it: from 1, among all rows of data."""
    return f"row {np.flatnonzero(usable)[row] + 1:,}"


def raise_warnings(notes: Sequence[str], stacklevel: int = 3) -> None:
    """Raise the warnings. A public function must call this, so they point at the user's line."""
    for note in notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), TableWarning, stacklevel=stacklevel)
