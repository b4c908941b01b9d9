"""Converts a mask on each dimension of a `MultiDiscrete` or `MultiBinary` action to a joint one.

Agents choose among all combinations of the dimensions' values, so they need an entry for each
combination. Gymnasium and sb3-contrib give an entry for each value of each dimension instead.
An agent that was given a list of actions needs only their entries.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

_EITHER = 2  # in Gymnasium's mask for MultiBinary, where 0 and 1 are the only value allowed


def _parts(mask: Any) -> list[NDArray[Any]]:
    """The flat arrays in a mask that may be nested."""
    if np.iterable(mask) and any(isinstance(inner, (tuple, list, np.ndarray)) for inner in mask):
        return [part for inner in mask for part in _parts(inner)]
    return [np.ravel(mask)]


class JointMasks:
    """Makes masks for the listed `actions` of a space. All of a `Discrete` one's are a range.

    A list that may be partial or out of order needs the space's `value_ranges`. A mask that could
    be either for the whole space or for the list is then taken for the first, unless `list_first`.
    """

    def __init__(self, actions: Any, ranges: Any = None, list_first: bool = False) -> None:
        self._count, self._list_first = len(actions), list_first or ranges is None
        self._sizes: list[int] = []
        if not isinstance(actions, range) and (actions := np.asarray(actions)).dtype.kind in "biu":
            columns = actions.reshape(self._count, -1).T
            if ranges is None:
                axes = [np.unique(x, return_inverse=True) for x in columns]
                self._sizes = [len(values) for values, _ in axes]
                self._digits = np.array([index for _, index in axes])
            else:
                low, high = np.array(ranges, np.int64)
                self._sizes = (high - low + 1).tolist()
                self._digits = columns.astype(np.int64) - low[:, None]
            # For each dimension and action, the place of its value when all are joined end to end.
            self._places = np.cumsum([0, *self._sizes[:-1]])[:, None] + self._digits
        self._combinations = math.prod(self._sizes)
        self._is_ambiguous = len(self._sizes) > 1 and sum(self._sizes) == self._combinations

    def __call__(self, mask: Any) -> Any:
        """A copy of the mask, with an entry for each action. Environments may reuse theirs."""
        if not self._sizes or mask is None:
            return None if mask is None else np.array(mask)
        parts = _parts(mask)
        flat = np.concatenate(parts)
        fits_list = len(parts) == 1 and len(flat) == self._count
        if fits_list and self._list_first:
            self._warn_if_ambiguous(flat)
            return flat
        if len(parts) == 1 and len(flat) == self._combinations:
            self._warn_if_ambiguous(flat)
            return flat[np.ravel_multi_index(tuple(self._digits), self._sizes)]
        if [len(part) for part in parts] in (self._sizes, [sum(self._sizes)]):
            allowed, highest = flat, 1
        elif self._sizes == [2] * len(flat):
            allowed, highest = np.stack([flat != 1, flat != 0], axis=1).ravel(), _EITHER
        elif fits_list:
            return flat
        else:
            allowed, highest = flat, -1
        if not np.isin(flat, range(highest + 1)).all():
            raise ValueError(
                f"the mask {mask!r:.60} does not fit actions of sizes {self._sizes}: give a 0 or 1 "
                "for each value of each dimension, as a tuple of arrays or joined end to end, or "
                f"one for each of the {self._count} combinations that the agent plays"
            )
        return allowed[self._places].all(axis=0)

    def _warn_if_ambiguous(self, flat: NDArray[Any]) -> None:
        if self._is_ambiguous and len(flat) == self._combinations and not flat.all():
            self._is_ambiguous = False
            warnings.warn(
                f"a mask of {len(flat)} entries for actions of sizes {self._sizes} was taken to "
                "have one for each combination: if it has one for each value of each dimension, "
                "as sb3-contrib's does, give it as a tuple of arrays",
                stacklevel=2,
            )
