"""Converts a mask on each dimension of a `MultiDiscrete` or `MultiBinary` action to a joint one.

Agents choose among all combinations of the dimensions' values, so they need an entry for each
combination. Gymnasium and sb3-contrib give an entry for each value of each dimension instead.
"""

from __future__ import annotations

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
    """Makes masks for the listed `actions` of a space. For a `Discrete` one, those are a range."""

    def __init__(self, actions: Any) -> None:
        self._count = len(actions)
        self._sizes: list[int] = []
        if isinstance(actions, np.ndarray) and actions.dtype.kind in "biu":
            axes = [np.unique(x, return_inverse=True) for x in actions.reshape(self._count, -1).T]
            self._sizes = [len(values) for values, _ in axes]
            # For each dimension and action, the place of its value when all are joined end to end.
            starts = np.cumsum([0, *self._sizes[:-1]])
            self._places = starts[:, None] + [index for _, index in axes]
        self._is_ambiguous = len(self._sizes) > 1 and sum(self._sizes) == self._count

    def __call__(self, mask: Any) -> Any:
        """A copy of the mask, with an entry for each action. Environments may reuse theirs."""
        if not self._sizes or mask is None:
            return None if mask is None else np.array(mask)
        parts = _parts(mask)
        flat = np.concatenate(parts)
        if len(parts) == 1 and len(flat) == self._count:
            self._warn_if_ambiguous(flat)
            return flat
        if [len(part) for part in parts] in (self._sizes, [sum(self._sizes)]):
            allowed, highest = flat, 1
        elif self._sizes == [2] * len(flat):
            allowed, highest = np.stack([flat != 1, flat != 0], axis=1).ravel(), _EITHER
        else:
            allowed, highest = flat, -1
        if not np.isin(flat, range(highest + 1)).all():
            raise ValueError(
                f"the mask {mask!r:.60} does not fit actions of sizes {self._sizes}: give a 0 or 1 "
                "for each value of each dimension, as a tuple of arrays or joined end to end, or "
                f"one for each of the {self._count} combinations"
            )
        return allowed[self._places].all(axis=0)

    def _warn_if_ambiguous(self, flat: NDArray[Any]) -> None:
        if self._is_ambiguous and not flat.all():
            self._is_ambiguous = False
            warnings.warn(
                f"a mask of {self._count} entries for actions of sizes {self._sizes} was taken to "
                "have one for each combination: if it has one for each value of each dimension, "
                "as sb3-contrib's does, give it as a tuple of arrays",
                stacklevel=2,
            )
