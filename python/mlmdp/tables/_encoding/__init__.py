"""Turns the columns that `_io` has read into feature vectors and actions.

`dataset.Dataset` is the entry point. It chooses the rows and columns, and then calls in order:

1. `labels`, which maps the column of labels to actions.
2. `column_types`, which decides whether each other column is numeric, categorical or left out.
3. `row_encoder`, which makes feature vectors by those decisions.

The decisions are kept in a recipe (`_support.table_recipe`), which is saved with a trained model.
Two more modules limit the choice in a row: `available_actions` reads which actions could be taken,
and `action_support` removes those that a log tried too rarely in such rows.

A `Bandit`, which is also a log's reward model, does its own encoding. `bandit_values` converts a
column to the values that it takes, `offers` finds the actions' features in each row, and
`bandit_rows` puts those together.
"""

from mlmdp._compat import renames

renames.forward_old_names(__name__)
