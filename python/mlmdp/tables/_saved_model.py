"""Applies a `Bandit`, or a model that was trained on one table, to the rows of a table.

`predict` and `evaluate(model=...)` share this. The model's recipe says which columns it needs and
how they were encoded.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import load, offline_policy
from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent
from mlmdp._agents.learned_policy import Policy
from mlmdp._compat.earlier_policies import FourierModel
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.tables._encoding.action_support import allowed_in_rows
from mlmdp.tables._encoding.available_actions import AvailableActions
from mlmdp.tables._encoding.bandit_rows import (
    FeatureTable,
    ValueReader,
    numeric_inputs,
    rows_for_bandit,
    rows_for_policy,
)
from mlmdp.tables._encoding.labels import match_actions
from mlmdp.tables._encoding.offers import gather_offers
from mlmdp.tables._encoding.row_encoder import RowEncoder
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.table import RawTable
from mlmdp_fast.bandit.parsing import label_of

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


def recipe_of(agent: Model | Bandit) -> Recipe:
    """The model's recipe. A `Bandit` encodes its own inputs, so its recipe has no parts."""
    if isinstance(agent, Bandit):
        summary = agent._data_summary()
        return {
            "columns": list(summary.contexts), "answers": [], "named": True, "target": "action",
            "labels": list(map(label_of, summary.identifiers)), "parts": [],
        }  # fmt: skip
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


def available_column(
    table: RawTable, recipe: Recipe | None, key: Any, logged: Column | None = None
) -> Column | None:
    """The column of available actions: that of `key`, or else the recipe's, or else of offers.

    Offers that neither names are looked for only in a log, whose `logged` actions they must hold.
    """
    known: Any = recipe or {}
    name = known.get("available") if key is None else key
    labels = known.get("labels", []) if logged is None else logged.values
    gather_offers(table, labels, [known.get("offers"), name], logged)
    if table.offers and (name is None or table.offers.is_named(name)):
        return table.offers.listed
    if key is not None:
        return table.find(key, "available")
    if name is None:
        return None
    if (column := table.named(name)) is None:
        table.notes.append(
            f"{WARNING}the table lacks {name}, so every action counts as available: give that "
            "column, or name another with --available"
        )
    return column


def _is_offered(name: str, recipe: Recipe) -> bool:
    """Whether a column belongs to offers, which lack it wherever its action is not available."""
    return "offers" in recipe and name.startswith(f"{recipe['offers']}.")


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


def _by_position(table: RawTable, recipe: Recipe, available: Column | None) -> dict[str, Column]:
    """The table's columns, under the names that they had in training."""
    needed = [encoding["name"] for encoding in recipe["parts"]]
    contexts = [name for name in recipe["columns"] if name not in recipe["answers"]]
    every = [name for name in recipe["columns"] if not available or name != recipe.get("available")]
    given = [column for column in table.columns if column is not available]
    for names in (every, contexts, needed):
        if len(names) == len(given):
            return dict(zip(names, given, strict=True))
    how = " besides the available actions" * bool(available)
    how += f" (separated by {table.delimiter!r})" * (table.delimiter != ",")
    raise ValueError(
        f"the table has {len(given)} columns{how} and the agent was trained on {len(every)}: give "
        f"the same columns in the same order, with or without {listing(recipe['answers'])}"
    )


def match_columns(table: RawTable, recipe: Recipe, available: Column | None = None) -> list[Column]:
    """The table's column for each of the recipe's encodings.

    They are matched by name if both tables have names. Otherwise they are matched by position, in
    which the column of `available` actions is not counted.
    """
    needed = [encoding["name"] for encoding in recipe["parts"]]
    if not (table.has_names and recipe["named"]):
        return list(map(_by_position(table, recipe, available).__getitem__, needed))
    found = {name: table.named(name) for name in needed}
    may_omit = table.sparse and any(found.values())
    for encoding in recipe["parts"]:
        name = encoding["name"]
        offered = _is_offered(name, recipe) and bool(table.offers or "inputs" in recipe)
        if found[name] is None and (offered or (may_omit and _encodes_missing(encoding))):
            found[name] = Column(name, [None], np.zeros(len(table), np.intp))
            table.notes += [f"no row has {name}, so it counts as missing"] * (not offered)
    if absent := [name for name, column in found.items() if column is None]:
        raise ValueError(
            f"the table lacks {listing(absent)}, which the agent was trained on: give those "
            "columns under the same names"
        )
    return [column for column in found.values() if column]


class Predictor:
    """A trained model together with the rows of a new table, read as the model needs them.

    Parameters
    ----------
    agent : Agent, Bandit, Policy or offline.Policy
    recipe : Recipe
        The result of `recipe_of`. For a `Bandit`, its labels may be any actions to choose among.
    table : RawTable
    available : Column or None
        The usable rows of the column of available actions.
    usable : array of bool
        Which rows of the table to read. The methods' `rows` are indices into those.
    steps : array of int, optional
        Each row's step, for a policy that was learned from episodes. By default they are 0.
    features : FeatureTable, optional
        The actions' features, for a `Bandit`.

    Attributes
    ----------
    labels : list
        The label of each action.
    encoder : RowEncoder
    numbers : dict
        For a `Bandit`, each row's number under the keys of which it has a sample.
    notes : list of str
        Which cells were ignored, filled in or rescaled.
    """

    def __init__(
        self,
        agent: Model | Bandit,
        recipe: Recipe,
        table: RawTable,
        available: Column | None,
        usable: NDArray[np.bool_],
        steps: NDArray[np.int64] | None = None,
        features: FeatureTable | None = None,
    ) -> None:
        n_rows = int(np.count_nonzero(usable))
        self.labels, self._support_rules = recipe["labels"], recipe.get("bans", [])
        self._agent: Any = agent.frozen() if isinstance(agent, Agent) else agent
        self._steps = np.zeros(n_rows, np.int64) if steps is None else steps
        # Only a column of the table itself takes up a position.
        listed = table.named(available.name) if available else None
        columns = [] if isinstance(agent, Bandit) else match_columns(table, recipe, listed)
        columns = columns if usable.all() else [column.take(usable) for column in columns]
        table.check_calculated([*columns, available])
        self.notes: list[str] = []
        decimals = table.decimal_marks(columns, self.notes, recipe.get("commas", False))
        pairs = list(zip(recipe["parts"], columns, strict=True))
        encodings = [_in_units_of(c, decimals[c.name], trained, recipe) for trained, c in pairs]
        units = recipe["parts"] if isinstance(agent, offline_policy.Policy) else None
        self.encoder = RowEncoder(encodings, columns, decimals, n_rows, units)
        self._available = AvailableActions(available, self.labels, usable, recipe.get("control"))
        self.notes += self._available.notes
        self._warn_of_changes(recipe, encodings, columns)

        reader = ValueReader(table, usable, self.notes, decimals)
        if isinstance(agent, Bandit):
            self._read_for_bandit(agent, reader, recipe, features)
        elif isinstance(agent, Policy):
            self._agent = agent._model
            if isinstance(agent._model, Bandit):
                self._read_for_policy(recipe, reader, columns, listed)

    def _read_for_bandit(
        self, bandit: Bandit, reader: ValueReader, recipe: Recipe, features: FeatureTable | None
    ) -> None:
        summary, control = bandit._data_summary(), recipe.get("control")
        actions = match_actions(list(map(label_of, summary.identifiers)), self.labels, control)
        # Each action under the bandit's own name for it, if it has one.
        own = dict(zip(actions.tolist(), summary.identifiers, strict=True))
        names = [own.get(action, label) for action, label in enumerate(self.labels)]
        what = "log" if "control" in recipe else "table"
        self._rows, contexts = rows_for_bandit(bandit, reader, self.labels, names, features, what)
        self.numbers = numeric_inputs(summary.samples, contexts)

    def _read_for_policy(
        self, recipe: Recipe, reader: ValueReader, parts: list[Column], listed: Any
    ) -> None:
        if not (reader.table.has_names and recipe["named"]):
            found = _by_position(reader.table, recipe, listed)
            columns = [replace(column, name=name) for name, column in found.items()]
            reader.table = replace(reader.table, columns=columns)
        named = {name: reader.table.named(name) for name in recipe["inputs"]["contexts"]}
        others = {name: column for name, column in named.items() if column}
        self._rows = rows_for_policy(recipe, reader, self.encoder, parts, others, "the agent")

    def _warn_of_changes(
        self, recipe: Recipe, encodings: list[ColumnEncoding], columns: list[Column]
    ) -> None:
        """Add a warning for each way in which the columns differ from those in training."""
        self.notes += [
            f"{WARNING}{name}: values such as {cell!r} are new to the agent, and were ignored"
            for name, cell in self.encoder.unknown.items()
            if not _is_offered(name, recipe)
        ]
        for encoding, trained, column in zip(encodings, recipe["parts"], columns, strict=True):
            if _is_offered(encoding["name"], recipe):
                continue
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
                    f"{WARNING}{encoding['name']}: {count:,} of {self.encoder.n_rows:,} values are "
                    f"missing, though none was in training, and were filled in with {filler}"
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
        elif isinstance(agent, Bandit):
            estimates = self._rows.scores(agent, rows, self._allowed(rows), False)
        elif isinstance(agent, FourierModel):
            estimates = agent.estimates(self.encoder.encode(rows))
        else:
            estimates = np.array(
                [agent.explain(x).estimates for x in self.encoder.encode_unit(rows)]
            )
        return np.where(self._allowed(rows), estimates, np.nan)

    def probabilities(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """The probability that a `Bandit` gives to each action in these rows."""
        return self._rows.scores(self._agent, rows, self._allowed(rows), True)

    def choices(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """The best allowed action in each of these rows."""
        if isinstance(self._agent, (Bandit, FourierModel)):
            return np.asarray(np.nanargmax(self.scores(rows), axis=1))
        allowed = self._allowed(rows)
        mask = None if allowed.all() else allowed
        if isinstance(self._agent, offline_policy.Policy):
            core = self._agent._new_core(reads_rows=False)
            return core.act_batch(self.encoder.observations(rows), self._steps[rows], mask)
        return self._agent.act_batch(self.encoder.encode_unit(rows), mask=mask)
