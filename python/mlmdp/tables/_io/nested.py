"""Reads the lists and mappings that a text file holds as text, such as "['a', 'b']".

Python, JSON and NumPy each write them in their own way. The readers leave such cells as they are,
and only the columns that are wanted as lists or mappings are parsed.
"""

from __future__ import annotations

import ast
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import batches_of, build_columns, name_columns
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.packed import clean_cell

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# What `repr` writes and `literal_eval` refuses. Quoted text is matched so that it is passed over.
_NOT_LITERAL = re.compile(
    rf"({_QUOTED})|\b(?:np\.\w+|array)(?=\()|,\s*dtype=[^)]+|\b(nan|inf)\b|\bnp\.(True|False)_"
    r"|[^\S ]"
)
_ITEM = re.compile(rf"{_QUOTED}|[^\s,]+")
# Round and curly brackets also enclose plain text, as in "(none)".
_LIST = re.compile(r"""\[.*\]|\(\)|set\(\)|\((?=.*,).*\)|\{(?!.*['"\d]\s*:)['"\d].*\}""", re.DOTALL)


@dataclass
class Offers:
    """A column whose cells are mappings from an action's label to its features.

    Attributes
    ----------
    features : dict
        By label and then by feature, the column into which that was flattened.
    listed : Column
        The labels that each row offers.
    """

    name: str
    features: dict[str, dict[str, Column]]
    listed: Column

    @property
    def columns(self) -> list[Column]:
        return [column for own in self.features.values() for column in own.values()]

    def is_named(self, key: Any) -> bool:
        return isinstance(key, str) and key.casefold() == self.name.casefold()


def _as_literal(found: re.Match[str]) -> str:
    return found[1] or found[3] or ("1e999" if found[2] else "")


def _literal(text: str) -> Any:
    """The value that JSON or Python writes in this way, or None."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        pass
    try:
        return ast.literal_eval(_NOT_LITERAL.sub(_as_literal, text))
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return None


def _item(text: str) -> Any:
    try:
        return int(text) if text.isdecimal() and text[0] != "0" else float(text)
    except ValueError:
        return (_literal(text) or "") if text[:1] in ("'", '"') else text


def is_list(cell: Any) -> bool:
    """Whether the cell is a list, or text that spells one."""
    return isinstance(cell, tuple) or (isinstance(cell, str) and bool(_LIST.fullmatch(cell)))


def to_list(cell: Any) -> tuple[Any, ...]:
    """The items of a cell for which `is_list` holds."""
    if isinstance(cell, tuple):
        return cell
    inside = cell.removeprefix("set")[1:-1]
    bare = re.sub(_QUOTED, "", inside) if "'" in inside or '"' in inside else inside
    if "," not in bare and "(" not in bare:  # NumPy separates the items by spaces
        items = list(map(_item, _ITEM.findall(inside)))
    elif not isinstance(items := _literal(f"[{inside}]"), list):
        items = [_item(text.strip()) for text in inside.split(",")]
    return tuple(clean_cell(items))


def to_mapping(cell: Any) -> dict[Any, Any] | None:
    """The mapping that the cell spells, if it spells one."""
    found = _literal(cell) if isinstance(cell, str) and cell[:1] + cell[-1:] == "{}" else None
    return found if isinstance(found, dict) else None


def records(cell: Any) -> list[dict[Any, Any]]:
    """The mappings that the cell lists, if it is a list of them."""
    return list(filter(None, map(to_mapping, to_list(cell)))) if is_list(cell) else []


def holds_mappings(column: Column) -> bool:
    first = list(itertools.islice(itertools.filterfalse(is_missing, column.values[:20]), 5))
    return 2 * sum(to_mapping(cell) is not None for cell in first) > len(first)


def columns_of_mappings(name: str, mappings: Sequence[Any]) -> list[Column]:
    """A column `name.key` for each key, as the readers make them of a column of mappings."""
    return name_columns(build_columns(batches_of({name: dict(one)} for one in mappings)))


def flattened(column: Column) -> list[Column]:
    """`columns_of_mappings` for a column that holds them as text."""
    mappings = [{} if is_missing(cell) else to_mapping(cell) for cell in column.values]
    if None in mappings:
        code = mappings.index(None)
        raise ValueError(
            f"column {column.name} holds mappings, but {column.values[code]!r:.60} in row "
            f"{np.argmax(column.codes == code) + 1:,} is none: write it as JSON, or leave it blank"
        )
    return columns_of_mappings(column.name, [mappings[code] for code in column.codes.tolist()])
