"""Reads a labelled table by the rules of an earlier release, so that its checkpoints resume.

Earlier releases chose labels and columns differently. A checkpoint holds a digest of the encoded
table, so it resumes only if the table is encoded as it was then.
"""

from __future__ import annotations

import re
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import archive
from mlmdp._support.table_recipe import Recipe
from mlmdp.tables._encoding import labels
from mlmdp.tables._encoding.column_types import TYPES, are_consecutive, is_identifier_name, words
from mlmdp.tables._encoding.dataset import RULES_VERSION, Dataset, ReadOptions
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_error, is_missing
from mlmdp.tables._io.number_formats import is_long_id
from mlmdp.tables._io.table import RawTable

# Release 0.1.0 could leave a column out for such a name alone.
_NAMES = re.compile(
    r"(?i:(^|[\W_])(id|index|idx|uuid|key)$|^unnamed|time|date|epoch|(^|_)(ts|at)$)|[a-z](Id|ID)$"
)
# What each LabelledTable was read from. As an attribute, this would go into pickles and copies.
_SOURCES = weakref.WeakKeyDictionary[Any, tuple[Any, Any, ReadOptions]]()


class _EarlierDataset(Dataset):
    """A dataset with the labels that the `saved` recipe's release gave it."""

    def __init__(self, table: RawTable, label: Any, options: ReadOptions, saved: Recipe) -> None:
        self._saved = saved
        super().__init__(table, table.column_for(label, "label"), {}, options)

    def _label_rules(self, target: Column, kind: str | None) -> tuple[bool, NDArray[np.bool_]]:
        """A spreadsheet's error could be a label.

        In release 0.1.0 case always mattered, and "NA" was missing beside any numbers, such as 10%.
        """
        literal, unlabelled = super()._label_rules(target, kind)
        if "rules" not in self._saved:
            numbers = labels.are_written_numbers([x for x in target.values if not is_missing(x)])
            literal, unlabelled = True, target.missing() if numbers else labels.blank_values(target)
        find = labels.LabelLookup(self._saved["labels"])
        return literal, unlabelled & [not is_error(x) or find(x) < 0 for x in target.values]


def remember_source(env: Any, data: Any, label: Any, options: ReadOptions) -> None:
    """Keep a `LabelledTable`'s arguments, so that `dataset_as_saved` can read the table again."""
    _SOURCES[env] = data, label, options


def _rules_changed_for(dataset: Dataset, name: str, rules: int) -> bool:
    """Whether these earlier rules could have given the column another type, or left it out."""
    column = dataset.contexts[name]
    if dataset._kinds.get(name) in TYPES:
        return False
    if column.holds_durations() or column.mostly(is_long_id) or any(map(is_error, column.values)):
        return True
    if rules > 1:
        return is_identifier_name(name) or "at" in words(name)
    x = column.numbers(dataset.decimals[name])[0][column.codes]
    return bool(_NAMES.search(name)) or column.categorical or are_consecutive(x[~np.isnan(x)])


def _rules_explain(dataset: Dataset, saved: Recipe) -> bool:
    """False if the user must have dropped a column, or set a type, in one run and not the other."""
    now, then = (
        {one["name"]: "mean" in one for one in x["parts"]} for x in (dataset.recipe, saved)
    )
    rules = saved.get("rules", 1)
    changed = {name for name, _ in now.items() ^ then.items()} if rules > 1 else now.keys() - then
    return all(_rules_changed_for(dataset, name, rules) for name in changed)


def dataset_as_saved(env: Any, current: Recipe, extras: Any) -> Dataset | None:
    """The table of `env`, encoded by the recipe in a checkpoint's `extras`.

    The result is None unless that recipe is an earlier release's, and the change of rules alone
    explains how it differs from the `current` one.
    """
    if env not in _SOURCES:
        return None
    data, label, options = _SOURCES[env]
    try:
        saved: Recipe = extras["table"]
        same = saved["parts"] == current["parts"] and repr(saved["labels"]) == repr(
            current["labels"]
        )
        if same or saved.get("rules", 1) >= RULES_VERSION:
            return None
        if "rules" not in saved and (options.features is not None or options.types):
            return None  # release 0.1.0 had neither
        dataset = _EarlierDataset(options.read(data, [label]), label, options, saved)
        if not _rules_explain(dataset, saved):
            return None
        dataset.use_encodings(saved["parts"])
        order = list(map(labels.LabelLookup(saved["labels"]), dataset.labels))
        if order == list(range(len(saved["labels"]))):  # such as 3, which was read as 3.0
            dataset.labels = dataset.recipe["labels"] = saved["labels"]
    except archive.CONTENT_ERRORS:
        return None
    del dataset.recipe["rules"]
    if "rules" in saved:  # the run's later checkpoints must be read in this way too
        dataset.recipe["rules"] = saved["rules"]
    return dataset
