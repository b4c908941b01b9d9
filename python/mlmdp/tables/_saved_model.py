"""Applies a model that was trained on one table to the rows of another.

`predict` and `evaluate(model=...)` share this. The model's recipe says which columns it needs and
how they were encoded.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import load, offline_policy
from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent
from mlmdp._agents.learned_policy import Policy
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.tables._encoding.action_support import allowed_in_rows
from mlmdp.tables._encoding.available_actions import AvailableActions
from mlmdp.tables._encoding.row_encoder import RowEncoder
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.table import RawTable

_MAX_FRACTION = 1.5  # larger numbers are taken to be percentages rather than fractions

Model = Agent | Policy | offline_policy.Policy


def open_model(agent: Any) -> Any:
    """The model itself, or the one in a file if `agent` is a path."""
    if isinstance(agent, (Agent, Bandit, Policy, offline_policy.Policy)):
        return agent
    if not isinstance(agent, (str, bytes, os.PathLike)):
        raise TypeError(
            f"a {type(agent).__name__} is not a model: give an agent, a file that holds one, or "
            "the `.agent` of a report"
        )
    return load(os.fsdecode(agent))


def _recipe_for_arrays(policy: offline_policy.Policy) -> Recipe:
    """A policy that came from arrays takes a column for each number, by name if it has one."""
    width, layout = policy._core._encoder.p, (policy._header["names"] or {}).get("obs")
    named = isinstance(layout, dict) and all(size == 1 for size in layout.values())
    names = list(layout) if named else [f"column{i + 1}" for i in range(width)]  # type: ignore[arg-type]
    means = policy._arrays["inputs.mean"].tolist()
    return {
        "columns": names, "answers": [], "named": named, "target": "action",
        "labels": policy.actions,
        "parts": [
            {"name": name, "mean": mean, "scale": 1.0, "gaps": False}
            for name, mean in zip(names, means, strict=False)
        ],
    }  # fmt: skip


def recipe_of(agent: Model) -> Recipe:
    if isinstance(agent, offline_policy.Policy) and "table" not in agent._extras:
        return _recipe_for_arrays(agent)
    if (recipe := agent._extras.get("table")) is None:
        raise ValueError(
            "this agent was not trained on a table: save one with `mlmdp run FILE --label ...`, "
            "`mlmdp evaluate FILE ...` or `mlmdp replay FILE ... --train`"
        )
    with checking_recipe():
        return cast(Recipe, dict(recipe))


@contextlib.contextmanager
def checking_recipe() -> Iterator[None]:
    """Report a missing key or a bad index as damage, since a recipe comes from a file unchecked."""
    try:
        yield
    except (KeyError, IndexError) as error:
        raise ValueError(f"the agent's column encoding is damaged ({error}): train again") from None


def column_named(table: RawTable, name: str) -> Column | None:
    """The column of this name, or else one whose name differs only in case."""
    alike = [column for column in table.columns if column.name.casefold() == name.casefold()]
    return next((column for column in alike if column.name == name), alike[-1] if alike else None)


def available_column(table: RawTable, recipe: Recipe | None, key: Any) -> Column | None:
    """The column of available actions: the one that `key` selects, or else the recipe's."""
    if key is not None:
        return table.find(key, "available")
    if recipe is None or (name := recipe.get("available")) is None:
        return None
    if (column := column_named(table, name)) is None:
        table.notes.append(
            f"{WARNING}the table lacks {name}, so every action counts as available: give that "
            "column, or name another with --available"
        )
    return column


def _encodes_missing(encoding: ColumnEncoding) -> bool:
    """Whether the column had missing values in training, so that they have a feature."""
    return "" in encoding["categories"] if "categories" in encoding else bool(encoding["gaps"])


def _in_units_of(
    column: Column, decimal: str, encoding: ColumnEncoding, recipe: Recipe
) -> ColumnEncoding:
    """The encoding, rescaled if one table has 20% where the other has 0.2.

    A text file has the first where a workbook or a data frame of the same table has the second.
    """
    if "mean" not in encoding or "percent" not in recipe:
        return encoding
    was_percent, is_percent = encoding["name"] in recipe["percent"], column.in_percent()
    typical, factor = abs(encoding["mean"]) + encoding["scale"], 1.0
    if is_percent and not was_percent and typical <= _MAX_FRACTION:
        factor = 100.0
    elif was_percent and not is_percent and typical > _MAX_FRACTION:
        factor = 0.01 if np.fmax.reduce(abs(column.numbers(decimal)[0])) <= _MAX_FRACTION else 1.0
    return {**encoding, "mean": encoding["mean"] * factor, "scale": encoding["scale"] * factor}


def match_columns(table: RawTable, recipe: Recipe, available: Column | None = None) -> list[Column]:
    """The table's column for each of the recipe's encodings.

    They are matched by name if both tables have names. Otherwise they are matched by position, in
    which the column of `available` actions is not counted.
    """
    needed = [encoding["name"] for encoding in recipe["parts"]]
    if table.has_names and recipe["named"]:
        found = {name: column_named(table, name) for name in needed}
        for encoding in recipe["parts"] if table.sparse and any(found.values()) else ():
            if found[name := encoding["name"]] is None and _encodes_missing(encoding):
                found[name] = Column(name, [None], np.zeros(len(table), np.intp))
                table.notes.append(f"no row has {name}, so it counts as missing")
        if absent := [name for name, column in found.items() if column is None]:
            raise ValueError(
                f"the table lacks {listing(absent)}, which the agent was trained on: give those "
                "columns under the same names"
            )
        return [column for column in found.values() if column]
    contexts = [name for name in recipe["columns"] if name not in recipe["answers"]]
    every = [name for name in recipe["columns"] if not available or name != recipe.get("available")]
    given = [column for column in table.columns if column is not available]
    for names in (every, contexts, needed):
        if len(names) == len(given):
            return [given[names.index(name)] for name in needed]
    how = " besides the available actions" * bool(available)
    how += f" (separated by {table.delimiter!r})" * (table.delimiter != ",")
    raise ValueError(
        f"the table has {len(given)} columns{how} and the agent was trained on {len(every)}: give "
        f"the same columns in the same order, with or without {listing(recipe['answers'])}"
    )


class Predictor:
    """A trained model together with the rows of a new table, encoded by the model's recipe.

    Parameters
    ----------
    agent : Agent, Policy or offline.Policy
    columns : list of Column
        The result of `match_columns`.
    decimals : dict
        The decimal mark of each of those, by name.
    available : Column or None
        The column of available actions.
    usable : array of bool
        Which rows of the whole table these columns hold.
    steps : array of int, optional
        Each row's step, for a policy that was learned from episodes. By default they are 0.

    Attributes
    ----------
    labels : list
        The label of each of the model's actions.
    encoder : RowEncoder
    notes : list of str
        Which cells were ignored, filled in or rescaled.
    """

    def __init__(
        self,
        agent: Model,
        columns: list[Column],
        decimals: dict[str, str],
        available: Column | None,
        usable: NDArray[np.bool_],
        steps: NDArray[np.int64] | None = None,
    ) -> None:
        recipe, n_rows = recipe_of(agent), int(np.count_nonzero(usable))
        self.labels, self._support_rules = recipe["labels"], recipe.get("bans", [])
        self._agent = agent.frozen() if isinstance(agent, Agent) else agent
        self._steps = np.zeros(n_rows, np.int64) if steps is None else steps
        units = recipe["parts"] if isinstance(agent, offline_policy.Policy) else None
        pairs = list(zip(recipe["parts"], columns, strict=True))
        encodings = [_in_units_of(c, decimals[c.name], trained, recipe) for trained, c in pairs]
        self.encoder = RowEncoder(encodings, columns, decimals, n_rows, units)
        self._available = AvailableActions(available, self.labels, usable, recipe.get("control"))
        self.notes = self._available.notes + [
            f"{WARNING}{name}: values such as {cell!r} are new to the agent, and were ignored"
            for name, cell in self.encoder.unknown.items()
        ]
        for encoding, (trained, column) in zip(encodings, pairs, strict=True):
            if encoding != trained:
                self.notes.append(
                    f"{WARNING}{encoding['name']} has percent signs either here or in training, "
                    "but not in both: 20% was taken to be 0.2"
                )
            were_durations = encoding["name"] in recipe.get("durations", ())
            if (
                "mean" in encoding
                and column.first_values()
                and column.holds_durations() != were_durations
            ):
                self.notes.append(
                    f"{WARNING}{encoding['name']} holds durations either here or in training, but "
                    "not in both, so its plain numbers were taken for seconds: if they are in "
                    "another unit, convert them"
                )
            if (count := self.encoder.blanks.get(column.name)) and not _encodes_missing(encoding):
                filler = (
                    f"the mean, {encoding['mean']:.6g}" if "mean" in encoding else "no category"
                )
                self.notes.append(
                    f"{WARNING}{encoding['name']}: {count:,} of {n_rows:,} values are missing, "
                    f"though none was in training, and were filled in with {filler}"
                )

    def _allowed(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        return allowed_in_rows(self._support_rules, self.encoder, self._available, rows)

    def scores(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """Each action's estimated reward in these rows; NaN where it is not allowed.

        A policy from episodes gives the scores by which it chooses.
        """
        if isinstance(agent := self._agent, offline_policy.Policy):
            ensemble = agent._new_ensemble()
            inputs = ensemble.inputs(self.encoder.observations(rows), self._steps[rows])
            estimates = ensemble.score(inputs, self._allowed(rows))
        elif isinstance(agent, Policy):
            estimates = agent._estimates(self.encoder.encode(rows))
        else:
            estimates = np.array(
                [agent.explain(x).estimates for x in self.encoder.encode_unit(rows)]
            )
        return np.where(self._allowed(rows), estimates, np.nan)

    def choices(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """The best allowed action in each of these rows."""
        if isinstance(self._agent, Policy):
            return np.asarray(np.nanargmax(self.scores(rows), axis=1))
        allowed = self._allowed(rows)
        mask = None if allowed.all() else allowed
        if isinstance(self._agent, offline_policy.Policy):
            core = self._agent._new_core(reads_rows=False)
            return core.act_batch(self.encoder.observations(rows), self._steps[rows], mask)
        return self._agent.act_batch(self.encoder.encode_unit(rows), mask=mask)
