"""Converts coba's contexts and actions to the values and labels that the agents take.

In coba, either may be a scalar, a dense sequence or a sparse mapping.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Iterable
from typing import Any

from mlmdp.features._hashed import Values
from mlmdp_fast.bandit.parsing import flatten


def is_scalar(value: Any) -> bool:
    return (
        isinstance(value, (str, bytes))
        or not isinstance(value, Iterable)
        or getattr(value, "ndim", None) == 0
    )


def as_mapping(value: Any) -> Any:
    """Key a sequence by position, so that text in it is a column's category and not a tag."""
    if value is None or hasattr(value, "items"):
        return value
    return {"0": value} if is_scalar(value) else {str(i): item for i, item in enumerate(value)}


def values_of(value: Any, name: str) -> Values:
    return flatten(as_mapping(value), name, max_values=sys.maxsize)


def is_one_hot(action: Any) -> bool:
    if is_scalar(action) or hasattr(action, "items"):
        return False
    values = action.tolist() if hasattr(action, "tolist") else tuple(action)
    try:
        return bool(values.count(0) == len(values) - 1 and 1 in values)
    except ValueError:  # it holds arrays
        return False


def is_bare_label(action: Any) -> bool:
    """Whether an action is text or a non-finite float, neither of which can serve as features."""
    return isinstance(action, str) or (isinstance(action, float) and not math.isfinite(action))


def label_of(action: Any) -> Hashable:
    """Return a label that a `Bandit` accepts, and that is equal for equal actions."""
    if is_bare_label(action):
        return action if isinstance(action, str) else (str(action),)
    if is_scalar(action) and isinstance(action, Hashable):
        return action
    if is_one_hot(action):
        return len(action), tuple(action).index(1)
    return tuple(sorted(values_of(action, "an action").items()))
