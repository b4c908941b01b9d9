"""Makes feature vectors from columns, by encodings that `column_types` chose or a model saved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.features import Features, _fourier
from mlmdp.features._kinds import FourierExpansion
from mlmdp.tables._encoding.column_types import n_features
from mlmdp.tables._io.cells import CategoryLookup, Column

CHUNK_ROWS = 1_024
# Numbers are clipped at this many standard deviations. Rows are scaled to length 1, so one outlier
# would otherwise shrink the rest of its row to nothing.
_CLIP = 5.0


def expanded_features(recipe: Recipe, seed: int | None, linear: bool) -> Features:
    """A constant, the encoded row and, unless `linear`, Fourier features of its numeric columns."""
    encodings = recipe["parts"]
    starts = np.cumsum([1, *map(n_features, encodings)])
    numeric = [at for at, encoding in zip(starts, encodings, strict=False) if "mean" in encoding]
    random = np.random.default_rng(checks.stream(seed, "features"))
    return FourierExpansion(
        len(recipe["labels"]), **_fourier.for_row(starts[-1], [] if linear else numeric, random)
    )


def feature_origins(encodings: list[ColumnEncoding]) -> dict[int, tuple[ColumnEncoding, int]]:
    """By feature index: the column's encoding, and the feature's offset among that column's.

    Feature 0 is the constant, and has no entry.
    """
    origins = ((one, offset) for one in encodings for offset in range(n_features(one)))
    return dict(enumerate(origins, 1))


class RowEncoder:
    """A table's columns with their encodings. Feature vectors are made on request, to save memory.

    With `units`, which are the encodings as they were in training, numbers keep the units that they
    had there. They are then neither standardised nor clipped.

    Attributes
    ----------
    n_rows : int
    p : int
        The number of features, including the constant.
    unknown : dict
        For each column that has cells which do not fit its encoding, one such cell.
    blanks : dict
        For each column that has missing cells, their number.
    """

    def __init__(
        self,
        encodings: list[ColumnEncoding],
        columns: list[Column],
        decimals: dict[str, str],
        n_rows: int,
        units: list[Any] | None = None,
    ) -> None:
        if units is not None:  # a checkpoint knows any other encoder by the attributes that it had
            self._is_one_category = len(encodings) == 1 and "categories" in encodings[0]
            self._fillers: list[tuple[int, float, NDArray[np.intp], NDArray[np.bool_]]] = []
        self.n_rows, self.p = n_rows, 1 + sum(map(n_features, encodings))
        self.unknown: dict[str, Any] = {}
        self.blanks: dict[str, int] = {}
        # Each distinct value of a column sets one feature to one number. So a column is kept as
        # (each row's code, each value's feature, each value's number).
        self._columns = []
        start = 1
        for i, (encoding, column) in enumerate(zip(encodings, columns, strict=True)):
            if "categories" in encoding:
                column = column.categories(set(encoding["categories"]))
                offsets = np.array(list(map(CategoryLookup(encoding["categories"]), column.values)))
                missing, unknown = np.array([not x for x in column.values]), offsets < 0
                offsets, numbers = offsets.clip(0), 1.0 - unknown
                unknown &= ~missing
            else:
                numbers, unknown = column.numbers(decimals[column.name])
                missing = np.isnan(numbers)
                mean, scale = encoding["mean"], encoding["scale"]
                with np.errstate(over="ignore"):
                    if units is None:
                        numbers = ((numbers - mean) / scale).clip(-_CLIP, _CLIP)
                    else:
                        numbers = (numbers * (units[i]["scale"] / scale)).clip(-1e90, 1e90)
                        self._fillers.append((start, units[i]["mean"], column.codes, missing))
                # A missing value sets the indicator if there is one, and otherwise is the mean, 0.
                offsets = missing * int(encoding["gaps"])
                numbers = np.where(missing, encoding["gaps"], numbers)
            if unknown.any():
                self.unknown[column.name] = column.values[int(unknown.argmax())]
            if missing.any():
                self.blanks[column.name] = int(np.count_nonzero(column.by_row(missing)))
            self._columns.append((column.codes, (start + offsets).astype(np.int16), numbers))
            start += n_features(encoding)

    def encode(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """The feature vectors of these rows: the constant 1, then each column's features."""
        x, at = np.zeros((len(rows), self.p)), np.arange(len(rows))
        x[:, 0] = 1
        for codes, features, numbers in self._columns:
            values = codes[rows]
            x[at, features[values]] = numbers[values]
        return x

    def standardised(self, encodings: list[ColumnEncoding]) -> dict[str, NDArray[np.float64]]:
        """Each row's number in each numeric column, or NaN where its encoding marks it missing.

        `encodings` are this encoder's. An array may be the encoder's own, which saves much memory.
        """
        found, start = dict[str, Any](), 1
        for encoding, (codes, features, numbers) in zip(encodings, self._columns, strict=True):
            if "mean" in encoding:
                known = (
                    np.where(features == start, numbers, np.nan) if encoding["gaps"] else numbers
                )
                found[encoding["name"]] = known if len(known) == len(codes) else known[codes]
            start += n_features(encoding)
        return found

    def observations(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """What an offline policy takes of these rows, as `RowReader` makes it. It needs `units`."""
        x = self.encode(rows)
        for feature, mean, codes, missing in self._fillers:
            x[missing[codes[rows]], feature] = mean
        if self._is_one_category:
            x[:, 0] = 0
            return np.asarray(x.argmax(axis=1, keepdims=True) - 1.0)
        return np.ascontiguousarray(x[:, 1:]) if self.p > 1 else 0 * x

    def encode_unit(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """The feature vectors scaled to length 1, as the agents need them."""
        x = self.encode(rows)
        return x / np.linalg.norm(x, axis=1, keepdims=True)

    def unit_chunks(self, order: NDArray[np.intp]) -> Iterator[tuple[NDArray[np.intp], NDArray]]:
        """Chunks of these rows, each as (indices, feature vectors of length 1)."""
        for rows in in_chunks(order):
            yield rows, self.encode_unit(rows)

    def hashes(self) -> NDArray[np.uint64]:
        """A hash of each row's feature vector."""
        found = np.zeros(self.n_rows, np.uint64)
        for codes, features, numbers in self._columns:
            found += pd.util.hash_array(numbers + 4 * _CLIP * features)[codes]
        return found


def in_chunks(order: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    for start in range(0, len(order), CHUNK_ROWS):
        yield order[start : start + CHUNK_ROWS]
