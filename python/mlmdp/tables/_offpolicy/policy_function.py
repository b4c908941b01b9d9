"""Runs a user's function of a row, or a fitted scikit-learn model, on the rows of a log."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mlmdp._support.notes import listing
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._io import frames, nested
from mlmdp.tables._io.cells import Column, category_name
from mlmdp.tables._io.number_formats import MAX_EXACT
from mlmdp.tables._io.packed import clean_cell
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy, from_labels, from_probabilities

_WHO = "the model"
_TRUTH = {"true": True, "false": False}


def _typed_cell(cell: Any) -> Any:
    if nested.is_list(cell):
        return list(nested.to_list(cell))
    if (mapping := nested.to_mapping(cell)) is not None:
        return mapping
    return _TRUTH.get(category_name(cell), cell)


def _typed(column: Column, decimal: str, as_text: bool) -> Any:
    """Each row's cell as a number, a truth value, a list, a mapping or text. A blank is NaN."""
    numbers, is_text = column.numbers(decimal)
    missing = column.missing()
    are_truths = column.mostly(lambda cell: category_name(cell) in _TRUTH)
    if not (as_text or are_truths or is_text.any()):
        whole = not missing.any() and (numbers % 1 == 0).all()
        if whole and abs(numbers).max() < MAX_EXACT:
            return numbers.astype(np.int64)[column.codes]
        if not whole:
            return numbers[column.codes]
    cells = np.fromiter(column.values if as_text else map(_typed_cell, column.values), object)
    cells[missing] = np.nan
    return cells[column.codes]


def _offer(offers: nested.Offers, cells: dict[str, Any], row: int) -> dict[str, dict[str, Any]]:
    found = {
        label: {key: x for key, c in own.items() if (x := cells[c.name][row]) == x}
        for label, own in offers.features.items()
    }
    return {label: features for label, features in found.items() if features}


def _frame(log: Log) -> pd.DataFrame:
    """The usable rows, without the action, the reward and the propensity."""
    answers = list(map(id, log.role_columns.values()))
    if (frame := frames.as_pandas(log.data)) is not None:
        names = {column.name for column in log.table.columns if id(column) in answers}
        kept = [clean_cell(str(name)) not in names for name in frame.columns]
        return frame.loc[log.dataset.usable, kept]
    columns = [log.dataset.usable_rows(c) for c in log.table.columns if id(c) not in answers]
    decimals = log.table.decimal_marks(columns, log.notes)
    cells = {
        c.name: _typed(c, decimals[c.name], log.dataset.kind_of(c.name) == "category")
        for c in columns
    }
    if offers := log.table.offers:  # as one mapping again, as a frame would have them
        parts = {c.name: cells.pop(c.name) for c in offers.columns if c.name in cells}
        if offers.name not in cells:
            cells[offers.name] = [_offer(offers, parts, i) for i in range(log.n_rows)]
    return pd.DataFrame(cells, index=range(log.n_rows)).infer_objects()


def _rows(frame: pd.DataFrame) -> Iterator[dict[Any, Any]]:
    for rows in in_chunks(np.arange(len(frame))):
        yield from frame.iloc[rows].to_dict("records") or [{} for _ in rows]


def _of_function(function: Callable[[dict[Any, Any]], Any], log: Log) -> TargetPolicy:
    outputs: list[Any] = []
    for row in _rows(_frame(log)):
        try:
            output = function(row)
        except Exception as error:
            raise ValueError(
                f"the model raised {error!r:.200} in {log.row_number(len(outputs))}, where it was "
                f"given a dictionary of {listing(list(map(str, row))) or 'no columns'}"
            ) from error
        # A copy, since the function may fill in the same mapping for every row.
        outputs.append(dict(output.items()) if hasattr(output, "items") else clean_cell(output))
    if not any(isinstance(output, dict) for output in outputs):
        return from_labels(Column.from_cells("model", outputs), log, _WHO)
    mappings = [output if isinstance(output, dict) else {output: 1.0} for output in outputs]
    labels = {label: None for mapping in mappings for label in mapping}
    given = np.empty((log.n_rows, len(labels)))
    for i, mapping in enumerate(mappings):
        try:
            given[i] = [mapping.get(label, 0.0) for label in labels]
        except (TypeError, ValueError):
            raise ValueError(
                f"the model gives {mapping!r:.60} in {log.row_number(i)}: give a label, or a "
                "mapping from each label to its probability"
            ) from None
    return from_probabilities(list(map(clean_cell, labels)), given, log, _WHO)


def _inputs(estimator: Any, log: Log) -> Any:
    """The columns that the estimator names, or else the contexts as an array."""
    frame = _frame(log)
    if (names := getattr(estimator, "feature_names_in_", None)) is not None:
        if absent := [str(name) for name in names if name not in frame.columns]:
            raise ValueError(
                f"the model was fitted to {listing(absent)}, which the log lacks, or holds as its "
                "action, reward or propensity: give a model that predicts the action from columns "
                "of the log"
            )
        return frame[list(names)]
    frame = frame.loc[:, [clean_cell(str(name)) in log.dataset.contexts for name in frame.columns]]
    names = list(map(str, frame.columns))
    if (expected := getattr(estimator, "n_features_in_", len(names))) != len(names):
        raise ValueError(
            f"the model was fitted to {expected} columns without names, and the log has "
            f"{len(names)} of contexts ({listing(names)}): fit it to a data frame, or choose the "
            "columns with `features` or `drop`"
        )
    log.notes.append(f"the model has no names for its columns, and was given {listing(names)}")
    return frame.to_numpy()


def _of_estimator(estimator: Any, log: Log) -> TargetPolicy:
    inputs = _inputs(estimator, log)
    try:
        outputs = np.asarray(estimator.predict(inputs))
    except Exception as error:
        raise ValueError(f"the model's predict failed on the log's rows: {error}") from error
    if outputs.shape not in ((log.n_rows,), (log.n_rows, 1)):
        raise ValueError(
            f"the model predicts an array of shape {outputs.shape}: give a model that predicts "
            f"one action for each of the {log.n_rows:,} rows"
        )
    return from_labels(Column.from_cells("model", outputs.ravel().tolist()), log, _WHO)


def policy_of_callable(log: Log) -> TargetPolicy:
    """The target policy of a `log.model` that is a function, or has a method `predict`."""
    model: Any = log.model
    if hasattr(model, "predict"):
        return _of_estimator(model, log)
    if not callable(model):
        raise TypeError(
            f"a {type(model).__name__} is not a model: give a function of a row, a fitted "
            "scikit-learn model, an agent, a file that holds one, or the `.agent` of a report"
        )
    return _of_function(model, log)
