"""Remembers actions' features until their reward comes. See "Late feedback"."""

from __future__ import annotations

from collections.abc import Hashable

from mlmdp.reference._bandit.parsing import (
    Value,
    Values,
    Vector,
    categories_of,
    without_short_vectors,
)

GENERATION_SIZE = 65_536
BYTES_PER_UNIT = 100


def _size(features: Values | None) -> int:
    """An entry counts one for itself, one for each key and each tag, and its vectors' bytes."""
    if features is None:
        return 0
    tags = sum(len(v) for v in features.values() if isinstance(v, tuple))
    units = sum(len(v.data) // BYTES_PER_UNIT for v in features.values() if isinstance(v, Vector))
    return 1 + len(features) + tags + units


def context_key(context: Values) -> Hashable:
    """Equal for contexts with the same values. A single tag is the same as its text."""

    def exact(value: Value) -> Hashable:
        return value.hex() if isinstance(value, float) else categories_of(value) or value

    return frozenset((key, exact(value)) for key, value in without_short_vectors(context).items())


class FeatureMemory:
    """Features by name, in a current and a previous generation."""

    def __init__(self) -> None:
        self._current: dict[Hashable, Values] = {}
        self._previous: dict[Hashable, Values] = {}
        self._current_size = 0

    def begin_call(self) -> None:
        """Start a new generation if the current one is full."""
        if self._current_size > GENERATION_SIZE:
            self._previous, self._current, self._current_size = self._current, {}, 0

    def get(self, name: Hashable) -> Values | None:
        return self._current.get(name, self._previous.get(name))

    def put(self, name: Hashable, features: Values) -> None:
        self._current_size += _size(features) - _size(self._current.get(name))
        self._current[name] = features
        if self._current_size > 2 * GENERATION_SIZE:
            self.pop(name)

    def pop(self, name: Hashable) -> Values | None:
        features = self.get(name)
        self._current_size -= _size(self._current.pop(name, None))
        self._previous.pop(name, None)
        return features
