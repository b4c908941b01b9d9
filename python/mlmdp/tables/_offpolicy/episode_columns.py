"""Finds the columns that a table of episodes needs, and those that would give away the future."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING
from mlmdp._support.table_recipe import category_name
from mlmdp.tables._encoding.column_types import words
from mlmdp.tables._encoding.episode_order import EpisodeOrder, times_of
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_error
from mlmdp.tables._io.table import RawTable

_TRUE = {"1", "true", "t", "yes", "y", "done", "terminated", "terminal"}
_FALSE = {"0", "false", "f", "no", "n", "", "truncated"}
_DONE_NAMES = "terminated", "terminations", "termination", "terminal", "terminals", "done", "dones"
_NEXT_WORDS = {"next", "new", "after", "following", "post", "prime"}
_TIME_WORDS = {"time", "timestamp", "date", "datetime", "day", "week", "month", "period", "ts", "t"}
_SAMPLE = 200


class EpisodeKeys(NamedTuple):
    """The arguments of `evaluate` that name a table's episodes, its steps and its ends."""

    episode: Any
    step: Any
    done: Any


def _spellings(column: Column) -> list[str]:
    pairs = zip(column.values, column.missing(), strict=True)
    return [
        "" if gone and not is_error(cell) else category_name(cell).lower() for cell, gone in pairs
    ]


def _flags(column: Column) -> NDArray[np.bool_] | None:
    """Each row's truth value, if the column holds nothing else."""
    if len(column.values) > len(_TRUE) or not set(names := _spellings(column)) <= _TRUE | _FALSE:
        return None
    return np.asarray(np.isin(names, list(_TRUE))[column.codes])


class EpisodeColumns:
    """The order of a table's rows, and the columns that must not become features.

    `others` are the columns that have no role yet, and `requested` the names of those that the user
    asked to have as features.

    Attributes
    ----------
    order : EpisodeOrder
    done : Column or None
    roles : dict
        The columns to leave out, by a description of each.
    """

    def __init__(
        self, table: RawTable, keys: EpisodeKeys, others: list[Column], requested: set[str]
    ) -> None:
        self._table, self._notes = table, table.notes
        self.episode = table.column_for(keys.episode, "episode")
        step, self.done = (
            None if key is None else table.column_for(key, role)
            for role, key in (("step", keys.step), ("done", keys.done))
        )
        table.check_calculated([self.episode, step, self.done])
        self.order = EpisodeOrder(table, self.episode, step, self._notes)
        if self.order.lengths.max() == 1:
            raise ValueError(
                f"every row has its own {self.episode.name}, so no episode has a second step: name "
                "a column that an episode's rows share, or leave the episode out"
            )
        taken = {id(self.episode), id(step), id(self.done)}
        others = [c for c in others if id(c) not in taken and c.name not in requested]
        if step is None:
            self.order.find_step_column(table, others, self._notes)
        self.roles = {"episode": self.episode}
        if self.order.step_column is None:
            self._check_file_order(others)
        else:
            self.roles["step"] = self.order.step_column
        others = [column for column in others if column is not self.order.step_column]
        self._find_ends(others)
        self._find_next_values(others)
        if self.done is not None:
            self.roles["mark of termination"] = self.done

    def _check_file_order(self, others: list[Column]) -> None:
        self._notes.append("each episode's rows were taken in the table's order")
        for column in (column for column in others if words(column.name) & _TIME_WORDS):
            if words(column.name) <= _TIME_WORDS | {"event", "created", "at"}:
                gaps = np.diff(times_of(self._table, column, [])[0][self.order.rows])
                if (np.delete(gaps, self.order.starts[1:] - 1) < 0).mean() > 0.3:
                    self._notes.append(
                        f"{WARNING}an episode's rows are not in order of {column.name}: if that is "
                        f"their time, give --step {column.name}"
                    )

    def _find_ends(self, others: list[Column]) -> None:
        """A flag that is raised in last rows alone tells how a step turned out."""
        is_last = np.zeros(len(self._table), bool)
        is_last[self.order.rows[self.order.starts + self.order.lengths - 1]] = True
        by_name = {column.name.casefold(): column for column in others}
        if self.done is None:
            named = (by_name[name] for name in _DONE_NAMES if name in by_name)
            self.done = next((column for column in named if _flags(column) is not None), None)
            if self.done is not None:
                self._notes.append(f"{self.done.name} was taken to mark termination")
        for column in others:
            if column is self.done or (flags := _flags(column)) is None:
                continue
            # By chance, a rare flag would be in last rows alone with this probability.
            if is_last[flags].all() and is_last.mean() ** flags.sum() < 1e-3:
                self.roles[f"mark of an end, {column.name}"] = column
                hint = f". If it marks termination, give --done {column.name}" * (self.done is None)
                self._notes.append(
                    f"{column.name} is true only in last rows, so it was left out{hint}"
                )

    def _find_next_values(self, others: list[Column]) -> None:
        """A table of transitions has the next observation in each row, as next_x beside x."""
        later = np.setdiff1d(np.arange(len(self._table)), self.order.starts)
        later = later[:: max(len(later) // _SAMPLE, 1)]
        before, after = self.order.rows[later - 1], self.order.rows[later]
        named = [c for c in others if words(c.name) & _NEXT_WORDS or c.name.endswith("'")]
        if not named:
            return

        def cells(column: Column, rows: Any) -> Any:
            return np.array(list(map(category_name, column.cells(rows))))

        names = {column.name for column in named}
        following = {c.name: cells(c, after) for c in self._table.columns if c.name not in names}
        for column in named:
            own = cells(column, before)
            shares = {name: np.mean(own == values) for name, values in following.items()}
            if shares[name := max(shares, key=shares.__getitem__)] >= 0.99:
                self.roles[f"next value of {name}, {column.name}"] = column
                self._notes.append(f"{column.name} is the next row's {name}, so it was left out")

    def ends(self) -> NDArray[np.bool_] | None:
        """For each row, whether its episode terminated there, if a column says so."""
        if (done := self.done) is None:
            return None
        if (flags := _flags(done)) is None:
            odd = (
                c
                for c, x in zip(done.values, _spellings(done), strict=True)
                if x not in _TRUE | _FALSE
            )
            raise ValueError(
                f"column {done.name} holds {next(odd, done.values[0])!r:.60}: give true or 1 where "
                "an episode terminates, and false, 0 or a blank in the other rows"
            )
        return flags
