"""`LabelledTable`: a Gymnasium environment that serves the rows of an encoded table."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._compat import earlier_tables
from mlmdp._support import checks
from mlmdp._support.digest import fingerprint
from mlmdp._support.notes import raise_warnings
from mlmdp.envs._task import Task
from mlmdp.features import Features
from mlmdp.tables._encoding.dataset import Dataset, ReadOptions
from mlmdp.tables._encoding.row_encoder import CHUNK_ROWS, expanded_features


class LabelledTable(Task):
    """A classification table as a contextual bandit.

    Each round shows the features of one row. The actions are the labels, and the reward is 1 for
    the row's own label and 0 for any other. By default `mlmdp.run` makes one pass over the rows, in
    an order that its seed sets. An agent from `mlmdp.make_agent` remembers how the columns were
    encoded, so that `predict` can apply it to new rows.

    Parameters
    ----------
    data : path, data frame or array_like
        The table. docs/guide/files.md lists the formats.
    label : str, int or array_like
        The column of labels, as a name, an index, "first" or "last"; or a label for each row.
    drop : sequence of str
        Columns to leave out.
    features : sequence of str, optional
        The only columns to learn from.
    types : mapping, optional
        Overrules the inferred type of some columns, with "number" or "category" for each name. If
        the labels are a "category", those that differ in case are different actions.
    header : bool, optional
        Whether a file's first row holds names. By default this is inferred.
    encoding : str, optional
        The code page of a file that is not Unicode. By default it is guessed.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which it is ambiguous.
    sheet : str, optional
        The sheet to read from a workbook.
    linear : bool
        Keep `LadderUCB` linear in the columns. By default it also gets random Fourier features of
        the numeric columns.

    Attributes
    ----------
    labels : list
        The label of each action.
    notes : list of str
        What was decided about the file and its columns. Those that begin with "warning: " were
        also raised as warnings.
    columns : mapping
        What became of each column, in words.
    """

    horizon = 1
    _repeats = False
    reward_range = (0.0, 1.0)
    columns: Mapping[str, str] = MappingProxyType({})  # these defaults serve older pickles
    _linear = False

    def __init__(
        self,
        data: Any,
        label: Any,
        *,
        drop: Sequence[str] = (),
        features: Sequence[str] | None = None,
        types: Mapping[str, str] | None = None,
        header: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        linear: bool = False,
    ) -> None:
        self._linear = checks.flag("linear", linear)
        options = ReadOptions(drop, features, types, header, encoding, decimal, sheet)
        table = options.read(data, [label])
        dataset = Dataset(table, table.column_for(label, "label"), {}, options)
        if not dataset.recipe["parts"]:
            raise ValueError(
                f"no column is left to learn from ({'; '.join(dataset.notes[1:])}): give a table "
                "with numbers or categories besides the label"
            )
        self._use(dataset)
        earlier_tables.remember_source(self, data, label, options)
        raise_warnings(self.notes)

    def _use(self, dataset: Dataset) -> None:
        self.labels, self.notes, self.columns = dataset.labels, dataset.notes, dataset.descriptions
        self._rows, self._answers = dataset.encoder, dataset.actions
        self._features, self._extras = dataset.features, {"table": dataset.recipe}
        self._length, self._yardsticks = len(self._answers), (1.0, 1 / len(self.labels))
        self.observation_space = gym.spaces.Box(-1, 1, (self._rows.p,), np.float64)
        self.action_space = gym.spaces.Discrete(len(self.labels))
        self._seed = self._position = 0
        # `_order` is that of this (seed, epoch), and `_chunk` that of this (seed, epoch, chunk).
        self._shuffled: tuple[int, int] | None = None
        self._loaded: tuple[int, int, int] | None = None
        self._answer: int | None = None

    def _own_features(self, fourier: bool, seed: int | None) -> tuple[Features, dict[str, Any]]:
        recipe = self._extras["table"]
        features = expanded_features(recipe, seed, self._linear) if fourier else self._features
        return features, dict(self._extras)

    def _choices(self) -> dict[str, Any]:
        return {"linear": True} if self._linear else {}

    def _majority(self) -> tuple[Any, float]:
        """The most common label, and its share of the rows."""
        counts = np.bincount(self._answers)
        return self.labels[counts.argmax()], float(counts.max() / self._length)

    def _as_saved(self, extras: Any) -> Task | None:
        if (
            dataset := earlier_tables.dataset_as_saved(self, self._extras["table"], extras)
        ) is None:
            return None
        earlier = copy.copy(self)
        earlier._use(dataset)
        return earlier

    def _fingerprint(self) -> str:
        chunks = self._rows.unit_chunks(np.arange(self._length))
        return fingerprint(self._answers, self.labels, *(fingerprint(x) for _, x in chunks))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            super().reset(seed=seed)
            self._seed, self._position = seed, 0
        epoch, index = divmod(self._position, self._length)
        chunk, offset = divmod(index, CHUNK_ROWS)
        if self._shuffled != (self._seed, epoch):
            generator = np.random.PCG64(checks.stream(self._seed, "rows")).jumped(epoch)
            self._order = np.random.Generator(generator).permutation(self._length)
            self._shuffled = self._seed, epoch
        if self._loaded != (self._seed, epoch, chunk):
            self._chunk = self._rows.encode_unit(self._order[index - offset :][:CHUNK_ROWS])
            self._loaded = self._seed, epoch, chunk
        self._position += 1
        self._obs, self._answer = self._chunk[offset], int(self._answers[self._order[index]])
        return self._obs.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._answer is None:
            raise gym.error.ResetNeeded("no round is under way: call reset")
        correct = checks.whole("action", action, 0, len(self.labels) - 1) == self._answer
        self._answer = None
        return self._obs.copy(), float(correct), True, False, {}
