"""The policy that `tables.evaluate` learns from a log.

It is defined here, below `tables`, so that `mlmdp.load` can restore one without importing pandas.
"""

from __future__ import annotations

from typing import Any

from mlmdp._agents import bandit
from mlmdp._compat import earlier_policies
from mlmdp._compat.earlier_policies import FourierModel
from mlmdp._support import archive, checks
from mlmdp._support.files import FilePath
from mlmdp._support.table_recipe import Recipe

NAME = "learned-policy"
NAMES = NAME, earlier_policies.NAME


class Policy:
    """A fixed policy, which takes the allowed action that has the highest estimated reward.

    It holds the reward model, which is a fitted `Bandit`, and the encoding of the log's columns.
    Pass it to `tables.predict`, or to `tables.evaluate` as the `model`. It neither explores nor
    learns.

    Attributes
    ----------
    stored : int
        The number of rows that it was learned from.
    """

    def __init__(self, model: bandit.Bandit | FourierModel, stored: int, recipe: Recipe) -> None:
        self._model = model
        self.stored, self._extras = checks.whole("stored", stored), {"table": recipe}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_weights" in state:
            arrays = vars(self).pop("_frequencies"), vars(self).pop("_weights")
            self._model = FourierModel(*arrays, len(self._extras["table"]["labels"]))

    def save(self, path: FilePath) -> None:
        """Write the policy to a file, atomically, for `mlmdp.load`."""
        # The empty `settings` and `features` make a release that does not know the name ask for an
        # upgrade, where it would otherwise call the file damaged.
        header = {"agent": NAME, "settings": {}, "features": {}, "stored": self.stored}
        if isinstance(self._model, FourierModel):
            header["agent"], arrays = earlier_policies.NAME, self._model.arrays
        else:
            header["model"], arrays = self._model._export()
        archive.write(path, header | {"extras": self._extras}, arrays)

    def __repr__(self) -> str:
        return f"Policy({len(self._extras['table']['labels'])} actions, from {self.stored:,} rows)"


def restore(path: FilePath, header: dict[str, Any], arrays: archive.Arrays) -> Policy:
    """Build a `Policy` from the contents of a file, for `mlmdp.load`."""
    model: Any = None
    if header["agent"] == NAME and isinstance(header.get("model"), dict):
        model = bandit.restore(path, header["model"], arrays, None)
    try:
        recipe = header["extras"]["table"]
        if model is None:
            model = FourierModel(arrays["frequencies"], arrays["weights"], len(recipe["labels"]))
        elif len(recipe["inputs"]["fixed"]) != len(recipe["labels"]):
            raise ValueError("the actions' features do not fit the actions")
        return Policy(model, header["stored"], recipe)
    except archive.CONTENT_ERRORS as error:
        raise archive.damaged(path, error) from None
