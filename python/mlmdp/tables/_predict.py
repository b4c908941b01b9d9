"""`predict`: reads new rows, and gives the action that a trained model chooses for each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit
from mlmdp._agents.offline_policy import Policy
from mlmdp._support.notes import WARNING, listing, raise_warnings
from mlmdp._support.table_recipe import Recipe
from mlmdp.tables import _saved_model
from mlmdp.tables._encoding.available_actions import other_labels
from mlmdp.tables._encoding.dataset import ReadOptions, find_columns
from mlmdp.tables._encoding.episode_order import EpisodeOrder, times_of
from mlmdp.tables._encoding.offers import gather_offers
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.number_formats import is_number
from mlmdp.tables._io.table import RawTable, as_source, has_own_names, read_table


@dataclass
class Predictions:
    """All that the `predict` command can write.

    Attributes
    ----------
    target : str
        The name of the column that held the labels in training.
    labels : list
        The predicted label of each row.
    kept : list of Column
        The input columns to copy to the output.
    predictor : Predictor
    notes : list of str
    """

    target: str
    labels: list[Any]
    kept: list[Column]
    predictor: _saved_model.Predictor
    notes: list[str]

    def names(self, scores: bool) -> list[str]:
        """The output columns' names. A new one that is taken gets the prefix predicted_."""
        names = dict.fromkeys(column.name for column in self.kept)
        for name in (self.target, *(f"score_{x}" for x in self.predictor.labels if scores)):
            while name in names:
                name = f"predicted_{name}"
            names[name] = None
        return list(names)

    def rows(self, scores: bool) -> Iterator[list[Any]]:
        """The kept cells, the label and any `scores`, made a chunk at a time to save memory."""
        for rows in in_chunks(np.arange(len(self.labels))):
            kept = [column.cells(rows) for column in self.kept]
            estimates = self.predictor.scores(rows) if scores else np.empty((len(rows), 0))
            for row, numbers, *cells in zip(rows.tolist(), estimates, *kept, strict=True):
                yield [*cells, self.labels[row], *numbers.tolist()]


def _read_new_rows(data: Any, recipe: Recipe, options: ReadOptions, available: Any) -> RawTable:
    """Read the table. A few rows are too few to detect a header from, so the recipe decides.

    The first row is a header if it holds the names from training, or if none of its cells fits the
    encoding of its column.
    """
    needed, source = [encoding["name"] for encoding in recipe["parts"]], as_source(data)

    def read(header: bool | None) -> RawTable:
        others = options.encoding, options.decimal, options.sheet
        return read_table(source, needed, header, *others, keep_empty=True)

    if options.header is not None or has_own_names(source):
        return read(options.header)
    table = read(False)
    top = [str(next((c for c in column.values[:2] if c != ""), "")) for column in table.columns]
    categories = {
        name for one in recipe["parts"] if "categories" in one for name in one["categories"]
    }
    trained = {name.casefold() for name in recipe["columns"]}
    names = [cell for cell in top if cell.casefold() in trained]
    if not needed:  # the model uses no column, so any table will do
        return read(True if names else None)
    if recipe["named"] and (
        set(needed) <= set(top) or any(not is_number(n) and n not in categories for n in names)
    ):
        return read(True)
    if isinstance(available, str) and available.casefold() in map(str.casefold, top):
        return read(True)
    available_column = None if available is None else table.find(available, "available")
    columns = _saved_model.match_columns(table, recipe, available_column)
    misfits = [
        cell not in encoding["categories"]
        if "categories" in encoding
        else not (is_number(cell) or column.holds_durations())
        for encoding, column in zip(recipe["parts"], columns, strict=True)
        if not is_missing(cell := column.values[0])
    ]
    return read(True) if misfits and all(misfits) else table


def _steps(table: RawTable, policy: Policy, recipe: Recipe, given: Column | None) -> Any:
    """Each row's step, for a policy that sees it: from a column that counts, or from the order."""
    if not policy._new_ensemble().inputs.time_limit:
        return None
    known: Any = recipe.get("episodes", {})
    episode, step = (table.named(known.get(role) or "") for role in ("episode", "step"))
    if counter := given or (None if known.get("first_step") is None else step):
        first = known.get("first_step") or 0
        steps = times_of(table, counter, table.notes)[0] - first
        if (bad := ~((steps >= 0) & (steps < 2**30) & (steps % 1 == 0))).any():
            raise ValueError(
                f"column {counter.name} holds {counter.values[counter.codes[bad.argmax()]]!r:.60} "
                f"in row {bad.argmax() + 1:,}: give each row's step, counted from {first:g}"
            )
        return steps.astype(np.int64)
    if episode is None:
        table.notes.append(
            f"{WARNING}the policy depends on the step, and each row was taken to be an episode's "
            "first: name a column of steps with --step"
        )
        return None
    table.notes.append(
        f"{WARNING}the policy depends on the step, and each {episode.name} was taken to begin with "
        "its first row here: if some began earlier, name a column of steps with --step"
    )
    return EpisodeOrder(table, episode, step, table.notes).steps()


def _available_to_bandit(
    bandit: Bandit, recipe: Recipe, table: RawTable, key: Any
) -> Column | None:
    """The column of available actions. Those that are new to the bandit join the recipe's."""
    features = bandit._data_summary().features
    gather_offers(
        table,
        recipe["labels"],
        [key],
        features={*features, *(x.rpartition(".")[0] for x in features)},
    )
    if available := _saved_model.available_column(table, recipe, key):
        recipe["labels"] += other_labels(available, recipe["labels"])
    if not recipe["labels"]:
        raise ValueError("the bandit knows no actions yet: list some in a column, with --available")
    return available


def predictions(
    agent: Any,
    data: Any,
    options: ReadOptions,
    available: Any = None,
    keep: Any = (),
    step: Any = None,
) -> Predictions:
    """The work of `predict`, with the command's extra options."""
    recipe = _saved_model.recipe_of(agent := _saved_model.open_model(agent))
    with _saved_model.checking_recipe():
        table = _read_new_rows(data, recipe, options, available)
        kept = list({c.name: c for c in find_columns(table, keep, "kept")}.values())
        if isinstance(agent, Bandit):
            available = _available_to_bandit(agent, recipe, table, available)
        else:
            available = _saved_model.available_column(table, recipe, available)
            if table.offers and (new := other_labels(table.offers.listed, recipe["labels"])):
                table.notes.append(
                    f"{WARNING}{table.offers.name} offers {listing(list(map(str, new)))}, which "
                    "the model's log never had, so it is never chosen: learn from a log that has "
                    "it, or use a Bandit"
                )
        step, steps = None if step is None else table.column_for(step, "step"), None
        if isinstance(agent, Policy):
            steps = _steps(table, agent, recipe, step)
        elif step is not None:
            raise ValueError("this model was not learned from episodes: leave the step out")
        if step is not None and not recipe["named"] and "episodes" not in recipe:
            table.columns = [column for column in table.columns if column is not step]
        table.check_calculated(kept)
        all_rows = np.ones(len(table), bool)
        predictor = _saved_model.Predictor(agent, recipe, table, available, all_rows, steps)
        chunks = in_chunks(np.arange(len(table)))
        labels = [predictor.labels[a] for rows in chunks for a in predictor.choices(rows)]
        return Predictions(recipe["target"], labels, kept, predictor, table.notes + predictor.notes)


def predict(
    agent: Any,
    data: Any,
    *,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    available: Any = None,
    step: Any = None,
) -> NDArray[Any]:
    """Give the action that a trained model rates best for each row, without exploring.

    Every row gets an answer, even an empty one. A warning says which values were ignored or filled
    in.

    Parameters
    ----------
    agent : Agent, Bandit, policy or path
        A model that was trained on a labelled table or on a log, a `Bandit`, or a file that holds
        one. A `Bandit` chooses among the actions that it knows, or else among those `available`.
    data : path, data frame or array_like
        The new rows. Columns are matched by name, or by position if either table has no names.
    header, encoding, decimal, sheet
        As for `LabelledTable`.
    available : str or int, optional
        A column that lists the actions available in each row, or a column of offers, as for
        `evaluate`. By default it is the column that had this role in training.
    step : str, int or array_like, optional
        For a policy that was learned from episodes, each row's step. It counts from 0, or as the
        training table's steps did. By default it comes from the columns that had it in training.

    Returns
    -------
    numpy.ndarray
        For each row, one of the labels that the model was trained on.
    """
    options = ReadOptions(header=header, encoding=encoding, decimal=decimal, sheet=sheet)
    found = predictions(agent, data, options, available, step=step)
    raise_warnings(found.notes)
    kinds = set(map(type, found.labels))
    # NumPy would make floats of whole numbers that do not all fit one of its integer types.
    fits = kinds in ({float}, {bool}) or (kinds == {int} and max(map(abs, found.labels)) < 2**63)
    return np.array(found.labels) if fits else np.fromiter(found.labels, object)
