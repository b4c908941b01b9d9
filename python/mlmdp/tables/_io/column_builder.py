"""Builds named columns from batches of cells, for every reader.

A cell that is a dictionary is flattened into columns with dotted names, such as `user.age`.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from types import MappingProxyType
from typing import Any

import numpy as np

from mlmdp.tables._io import limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.packed import BLOCK_ROWS, CellCollector, clean_cell

_BATCH_CELLS = 500_000

Path = tuple[Any, ...]  # a column's key, then the keys of the objects nested in it
# The row count, and each key with its cells, which may be a joined text or an array of numbers.
Batch = tuple[int, Iterable[tuple[Any, Sequence[Any]]]]


def batch_rows(width: int) -> int:
    return min(BLOCK_ROWS, _BATCH_CELLS // max(width, 1) + 1)


def distinct_names(names: Sequence[str]) -> list[str]:
    """The names, with blank ones filled in and repeated ones numbered."""
    taken: dict[str, None] = {}
    for index, given in enumerate(names, 1):
        name = base = given or f"column{index}"
        for number in itertools.count(2):
            if name not in taken:
                break
            name = f"{base} ({number})"
        taken[name] = None
    return list(taken)


def by_key(rows: Sequence[Any]) -> Iterator[tuple[Any, Sequence[Any]]]:
    """The columns of rows that are dictionaries."""
    keys = dict.fromkeys(itertools.chain.from_iterable(rows))
    limits.check_shape(len(rows), len(keys))
    if len(keys) > 1 and min(map(len, rows)) == len(keys):
        return zip(keys, zip(*map(itemgetter(*keys), rows), strict=True), strict=True)
    return ((key, [row.get(key) for row in rows]) for key in keys)


def batches_of(rows: Iterable[dict[Any, Any]]) -> Iterator[Batch]:
    """Rows that are dictionaries, in batches."""
    rows = iter(rows)
    for first in rows:
        batch = [first, *itertools.islice(rows, batch_rows(len(first)) - 1)]
        yield len(batch), by_key(batch)


def _flatten(path: Path, cells: Sequence[Any]) -> Iterator[tuple[Path, Sequence[Any]]]:
    if isinstance(cells, np.ndarray) or dict not in set(map(type, cells)):
        yield path, cells
        return
    yield path, [None if type(cell) is dict else cell for cell in cells]
    for key, inner in by_key([cell if type(cell) is dict else {} for cell in cells]):
        yield from _flatten((*path, key), inner)


def _pad(collector: CellCollector, n_rows: int, blank: Any) -> None:
    while collector.n_rows < n_rows:
        collector.add([blank] * min(n_rows - collector.n_rows, BLOCK_ROWS))


def check_size(batches: Iterable[Batch]) -> None:
    """Raise `TooLarge` where `build_columns` would, without keeping any cells."""
    paths: set[Path] = set()
    n_rows = 0
    for count, batch in batches:
        paths.update(path for key, cells in batch for path, _ in _flatten((key,), cells))
        limits.check_shape(n_rows := n_rows + count, len(paths))


def build_columns(
    batches: Iterable[Batch], width: int = 1, blank: Any = None
) -> dict[Path, Column]:
    """The columns, still unnamed. Where a batch lacks a column, its cells are `blank`."""
    collectors: dict[Path, CellCollector] = {}
    n_rows = 0
    for count, batch in batches:
        limits.check_shape(n_rows + count, len(collectors))
        for key, nested in batch:
            for path, cells in _flatten((key,), nested) if blank is None else [((key,), nested)]:
                if path not in collectors:
                    limits.check_shape(n_rows + count, len(collectors) + 1)
                    collectors[path] = CellCollector(max(width, len(collectors)))
                _pad(collectors[path], n_rows, blank)
                collectors[path].add(cells)
        n_rows += count
    parents, columns = {path[:-1] for path in collectors}, {}
    for path in list(collectors):
        _pad(collector := collectors.pop(path), n_rows, blank)
        column = Column("", *collector.finish(), padded=collector.padded())
        if path not in parents or column.values != [None]:
            columns[path] = column
    return columns


def name_columns(
    columns: dict[Path, Column],
    names: Mapping[Any, Any] | None = None,
    categorical: Collection[Any] = (),
    places: Mapping[Any, int] = MappingProxyType({}),
) -> list[Column]:
    """Give each column its dotted path as a name. `names` maps top-level keys to names."""
    dotted = [
        ".".join(clean_cell(str(part)) for part in (names[key] if names else key, *inner))
        for key, *inner in columns
    ]
    for (path, column), name in zip(columns.items(), distinct_names(dotted), strict=True):
        column.name, column.categorical = name, path[0] in categorical
        column.places = places.get(path[0], 0)
        column.path = (names[path[0]] if names else path[0], *path[1:]) if path[1:] else ()
    return list(columns.values())
