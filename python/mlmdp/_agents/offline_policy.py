"""The policy that is learned from logged episodes. `_episodes/fitting.py` fits its members.

It is defined here, below the code that fits it, so that `mlmdp.load` can restore one quickly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp._agents.row_reader import RowReader, mask_from_names
from mlmdp._support import archive, checks
from mlmdp._support.explanation import Decision
from mlmdp._support.files import FilePath
from mlmdp.features._masks import JointMasks
from mlmdp_fast.inputs.encoder import Encoder
from mlmdp_fast.offline.ensemble import Ensemble
from mlmdp_fast.runtime.agent import AgentCore

NAME = "offline"
_ANY_STEP = 2**31 - 1


class Policy:
    """A fixed policy from `mlmdp.offline.fit`, or from `evaluate` on a table of episodes.

    It takes observations, and gives actions, in the form that its log had. It neither explores nor
    learns. `mlmdp.run`, `mlmdp play` and `mlmdp.tables.predict` take it.

    Attributes
    ----------
    actions : list
        The actions that it chooses among. A mask has an entry for each, or if they are whole
        numbers, for each number from 0.
    horizon : int or None
        The time limit of the logged episodes, if the log shows one. Later steps are allowed.
    stored : int
        The number of steps that it was learned from.
    """

    def __init__(self, header: dict[str, Any], arrays: archive.Arrays) -> None:
        self._header, self._arrays = header, arrays
        self._extras: dict[str, Any] = dict(header["extras"])
        self.actions: list[Any] = list(header["labels"])
        self.stored = checks.whole("stored", header["stored"])
        self.horizon = header["horizon"] and checks.whole("horizon", header["horizon"])
        self._longest = checks.whole("longest", header["longest"])
        self._labels = np.array(self.actions, object if isinstance(self.actions[0], str) else None)
        self._reader = RowReader(self._extras["table"]) if "table" in self._extras else None
        self._core = self._new_core()

    def _new_ensemble(self) -> Ensemble:
        """One with scratch space of its own, which needs no lock."""
        return Ensemble(self._arrays, horizon=_ANY_STEP, seed=0, random_ties=False)

    def _new_core(self, reads_rows: bool = True) -> AgentCore:
        core, ensemble = AgentCore(), self._new_ensemble()
        encoder = Encoder("point", False, p=ensemble.p, n_actions=len(self.actions))
        core._attach(ensemble, encoder, self._reader if reads_rows else None, None)
        core._names = self._header["names"]
        return core

    def _own_mask(self, obs: Any, mask: Any) -> Any:
        """A mask with an entry for each of `actions`, from one that may be for all the task's."""
        if mask is None:
            return self._reader and self._reader.mask(obs)
        if (labels := self._labels).ndim > 1:
            return JointMasks(labels)(mask)
        if np.iterable(mask) and all(isinstance(name, str) for name in mask):
            return mask_from_names(mask if isinstance(mask, str) else list(mask), self.actions)
        is_wider = labels.dtype.kind == "i" and labels.min() >= 0 and np.ndim(mask) == 1
        return np.asarray(mask)[labels] if is_wider and len(mask) > labels.max() else mask

    def _label(self, index: int) -> Any:
        return self._labels[index].copy() if self._labels.ndim > 1 else self.actions[index]

    def act(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> Any:
        """Choose an action.

        Parameters
        ----------
        obs
            An observation like those of the log. For a table, it is a mapping with the table's
            columns, or their values in order.
        step : int
            The step of the episode, from 0. It matters if the logged episodes had a short limit.
        mask : array_like of bool, optional
            True for each action that is allowed, or the names of those. If the table had a column
            of available actions, the default is what `obs` has there.
        """
        return self._label(self._core.act(obs, step, self._own_mask(obs, mask)))

    def act_batch(self, obs: Any, step: ArrayLike = 0, mask: Any = None) -> NDArray[Any]:
        """The action for each of many observations, with one `step` for all or one for each."""
        return np.asarray(self._labels[self._indices(obs, step, mask)])

    def _indices(self, obs: Any, step: ArrayLike, mask: Any) -> NDArray[np.int64]:
        if self._reader is not None:
            obs = self._reader.rows(obs)
        if mask is None and self._extras.get("table", {}).get("available"):
            masks = [self._own_mask(row, None) for row in obs]
            mask = [np.ones(len(self.actions), bool) if one is None else one for one in masks]
        elif mask is not None and not (
            isinstance(mask, np.ndarray)
            and mask.shape[1:] == (len(self.actions),)
            and mask.dtype.kind != "U"
        ):
            mask = [None if one is None else self._own_mask(None, one) for one in mask]
        return self._core.act_batch(obs, step, mask)

    def explain(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> Decision:
        """Whether the policy follows the log here or departs from it, and how sure it is."""
        core = self._new_core()
        chosen = core.act(obs, step, self._own_mask(obs, mask))
        ensemble: Any = core._engine
        usual, probabilities, leads, t_statistics, estimates = ensemble.latest()
        figures = probabilities, estimates.mean(0), estimates.std(0, ddof=1), leads, t_statistics
        return Decision(
            self._label(chosen), self._label(usual), chosen == usual, list(self.actions),
            *(np.where(probabilities > 0, figure, np.nan) for figure in figures),
        )  # fmt: skip

    def save(self, path: FilePath) -> None:
        """Write the policy to a file, atomically, for `mlmdp.load`."""
        # The empty `settings` and `features` make an earlier release ask for an upgrade.
        archive.write(
            path, self._header | {"agent": NAME, "settings": {}, "features": {}}, self._arrays
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._header, self._arrays)

    def __repr__(self) -> str:
        return f"offline.Policy({len(self.actions)} actions, from {self.stored:,} steps)"


def restore(path: FilePath, header: dict[str, Any], arrays: archive.Arrays) -> Policy:
    try:
        return Policy(header, arrays)
    except archive.CONTENT_ERRORS as error:
        raise archive.damaged(path, error) from None
