"""Runs a user's function of a row, or a fitted scikit-learn model, on the rows of a log."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import reduce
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
_LEADING_ZERO = re.compile(r"0\d+")  # as in a postcode


def _as_python(cell: Any) -> Any:
    """A cell with the lists, and the mappings in them, that the readers made tuples and text of."""
    if not isinstance(cell, tuple):
        return cell
    return [nested.to_mapping(item) or _as_python(item) for item in cell]


def _parsed(cell: Any) -> Any:
    if nested.is_list(cell):
        return _as_python(nested.to_list(cell))
    if (mapping := nested.to_mapping(cell)) is not None:
        return mapping
    return _TRUTH.get(category_name(cell), cell)


def _cells(column: Column, decimal: str, as_written: bool) -> Any:
    """Each row's cell as a number, a truth value, a list, a mapping or text. A blank is NaN."""
    if as_written:
        cells = np.fromiter(map(_as_python, column.values), object)
        return np.where(pd.isna(cells), np.nan, cells)[column.codes]
    numbers, is_text = column.numbers(decimal)
    missing = column.missing()
    are_truths = column.mostly(lambda cell: category_name(cell) in _TRUTH)
    if not (are_truths or is_text.any()):
        if (numbers[~missing] % 1).any():
            return numbers[column.codes]
        are_codes = any(_LEADING_ZERO.fullmatch(str(cell)) for cell in column.values)
        if not (are_codes or (abs(numbers) >= MAX_EXACT).any()):
            return (numbers if missing.any() else numbers.astype(np.int64))[column.codes]
    cells = np.fromiter(map(_parsed, column.values), object)
    cells[missing] = np.nan
    return cells[column.codes]


def _nested_again(columns: list[Column], cells: dict[str, Any], n_rows: int) -> dict[str, Any]:
    """The columns of mappings that were flattened, by name. A mapping lacks its blank keys."""
    found: dict[str, list[dict[Any, Any]]] = {}
    for column in (c for c in columns if c.path and c.path[0] not in cells):
        name, *parents, key = column.path
        if name not in found:
            found[name] = [{} for _ in range(n_rows)]
        for mapping, cell in zip(found[name], cells[column.name].tolist(), strict=True):
            if cell == cell:
                reduce(lambda one, parent: one.setdefault(parent, {}), parents, mapping)[key] = cell
    return found


def _frame(log: Log, also_flat: bool = False) -> pd.DataFrame:
    """The usable rows, without the action, the reward and the propensity.

    With `also_flat`, a file's nested values have columns such as user.age too.
    """
    answers, table = list(map(id, log.role_columns.values())), log.table
    if (frame := frames.as_pandas(log.data)) is not None:
        names = {column.name for column in table.columns if id(column) in answers}
        kept = [clean_cell(str(name)) not in names for name in frame.columns]
        return frame.loc[log.dataset.usable, kept]
    columns = [log.dataset.usable_rows(c) for c in table.columns if id(c) not in answers]
    decimals, cells = table.decimal_marks(columns, log.notes), {}
    for c in columns:
        cells[c.name] = _cells(c, decimals[c.name], table.typed)
        if not table.typed and log.dataset.kind_of(c.name) == "category":
            cells[c.name] = np.where(c.missing()[c.codes], np.nan, _cells(c, ".", True))
    mappings = _nested_again(columns, cells, log.n_rows)
    cells = {c.name: cells[c.name] for c in columns if also_flat or not c.path}
    return pd.DataFrame(cells | mappings, index=range(log.n_rows)).infer_objects()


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
    frame = _frame(log, also_flat=True)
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
