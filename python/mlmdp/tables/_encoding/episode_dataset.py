"""Encodes the columns of logged episodes, as an offline policy takes them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.tables._encoding.column_types import choose_encodings
from mlmdp.tables._encoding.dataset import RULES_VERSION, Dataset
from mlmdp.tables._encoding.row_encoder import RowEncoder, in_chunks
from mlmdp.tables._io.cells import Column

_MOST_STATES = 4_096

Array = NDArray[np.float64]


def _encoder(
    recipe: Recipe,
    parts: list[ColumnEncoding],
    columns: dict[str, Column],
    decimals: dict[str, str],
    n_rows: int,
) -> RowEncoder:
    """Sorting the categories makes the order of the rows irrelevant. A lone column keeps all."""
    recipe["parts"] = found = list(parts)
    for i, part in enumerate(parts):
        if "categories" not in part:
            continue
        names = columns[part["name"]].categories().values if len(parts) == 1 else part["categories"]
        if len(names) > _MOST_STATES:
            raise ValueError(
                f"column {part['name']} has {len(names):,} states, and the most is "
                f"{_MOST_STATES:,}: number them, and give --type {part['name']}=number"
            )
        found[i] = {"name": part["name"], "categories": sorted(names)}
    return RowEncoder(found, [columns[part["name"]] for part in found], decimals, n_rows, found)


def all_observations(encoder: RowEncoder, rows: NDArray[np.intp]) -> Array:
    found = np.empty((len(rows), encoder.observations(rows[:1]).shape[1]))
    for chunk in in_chunks(np.arange(len(rows))):
        found[chunk] = encoder.observations(rows[chunk])
    return found


class EpisodeDataset(Dataset):
    """Its numbers keep their units, since the policy standardises them itself."""

    def _reads_text_lists(self) -> bool:
        return False

    def use_encodings(self, encodings: list[ColumnEncoding]) -> None:
        n_rows = len(self.actions)
        self.encoder = _encoder(self.recipe, encodings, self.contexts, self.decimals, n_rows)


def encode_columns(
    cells: dict[str, list[Any]], labels: list[Any]
) -> tuple[Array, Recipe, list[str]]:
    """Encode the named observations of mappings, as the columns of a table would be."""
    columns = {name: Column.from_cells(name, values) for name, values in cells.items()}
    decimals, n_rows = dict.fromkeys(cells, "."), len(next(iter(cells.values())))
    notes = list[str]()
    parts, _ = choose_encodings(list(columns.values()), decimals, {}, np.ones(n_rows, bool), notes)
    recipe: Recipe = {
        "columns": list(cells), "answers": [], "named": True, "target": "action", "labels": labels,
        "parts": [], "rules": RULES_VERSION,
    }  # fmt: skip
    encoder = _encoder(recipe, parts, columns, decimals, n_rows)
    return all_observations(encoder, np.arange(n_rows)), recipe, notes
