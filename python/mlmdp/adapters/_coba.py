"""A coba learner."""

from __future__ import annotations

import numbers
import zlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from coba.primitives import Learner
from numpy.typing import NDArray

from mlmdp._runs.make import build
from mlmdp._support import checks
from mlmdp.features import Dense, PerAction


def _items(value: Any) -> list[tuple[Any, Any]]:
    """A context or an action as (position or key, value) pairs."""
    if value is None:
        return []
    if hasattr(value, "items"):
        return [(str(key), item) for key, item in value.items()]
    return [(0, value)] if isinstance(value, (str, numbers.Number)) else list(enumerate(value))


class _Vectoriser:
    """A constant, the dense numbers in place, and text and sparse keys hashed; of length 1."""

    def __init__(self, example: Any, buckets: int) -> None:
        items = _items(example)
        self._dense = sum(isinstance(key, int) for key, _ in items)
        hashed = hasattr(example, "items") or any(isinstance(item, str) for _, item in items)
        self._buckets = buckets if hashed else 0
        self.size = 1 + self._dense + self._buckets

    def __call__(self, value: Any) -> NDArray[np.float64]:
        x = np.zeros(self.size)
        x[0] = 1
        for key, item in _items(value):
            if item is None or item != item:
                continue
            if isinstance(item, str):
                key, item = f"{key}={item}", 1
            if isinstance(key, int) and key < self._dense:
                x[1 + key] = item
            elif isinstance(key, str) and self._buckets:
                x[1 + self._dense + zlib.crc32(key.encode()) % self._buckets] += item
            else:
                raise ValueError(f"{value!r:.60} has another form than the first one: keep to one")
        return x / np.linalg.norm(x)


def _is_label(action: Any) -> bool:
    if isinstance(action, (str, numbers.Number)):
        return True
    values = [item for _, item in _items(action)]
    return not hasattr(action, "items") and values.count(1) == 1 == len(values) - values.count(0)


class CobaLearner(Learner):
    """A bandit agent with coba's `predict`, `learn` and `params`.

    Actions that are labels (text, numbers or one-hot tuples) each get their own weights.
    Actions with features share weights over the products of context and action features.

    Parameters
    ----------
    agent : str
    seed : int
    n_actions : int, optional
        The most labels there will be. By default, as many as the first round offers.
    buckets : int
        The room for hashed text and sparse features; a quarter of it for actions.
    **settings
        Keywords of the agent's class.
    """

    def __init__(
        self,
        agent: str = "ladder",
        seed: int = 0,
        n_actions: int | None = None,
        buckets: int = 64,
        **settings: Any,
    ) -> None:
        build(agent, 1, {"seed": seed}, settings)  # bad settings fail now, not in an experiment
        self._name, self._seed, self._settings = agent, seed, settings
        self._n_actions, self._buckets = n_actions, checks.whole("buckets", buckets, 4)
        self._labels: dict[Hashable, int] = {}
        self._agent: Any = None

    @property
    def params(self) -> dict[str, Any]:
        return {"family": f"mlmdp-{self._name}", "seed": self._seed, **self._settings}

    def _start(self, context: Any, action: Any, n_actions: int | None) -> None:
        self._context = _Vectoriser(context, self._buckets)
        self._action = None if _is_label(action) else _Vectoriser(action, self._buckets // 4)
        features: Dense | PerAction
        if self._action is not None:
            features = Dense(self._context.size * self._action.size)
        elif count := self._n_actions or n_actions:
            features = PerAction(self._context.size, count)
        else:
            raise ValueError(
                "learn came before predict, so the actions are unknown: give n_actions"
            )
        self._agent = build(self._name, features, {"seed": self._seed}, self._settings)

    def _slot(self, action: Any) -> int:
        key = action if isinstance(action, (str, numbers.Number)) else tuple(action)
        if key not in self._labels and len(self._labels) == self._agent.features.n_actions:
            raise ValueError(
                f"{action!r} is one action more than expected: give a larger n_actions"
            )
        return self._labels.setdefault(key, len(self._labels))

    def _rows(self, context: Any, actions: Sequence[Any]) -> NDArray[Any]:
        assert self._action is not None
        return np.kron([self._action(action) for action in actions], self._context(context))

    def predict(self, context: Any, actions: Sequence[Any]) -> tuple[Any, float]:
        """The chosen action. Ties apart, the choice is certain, so its probability is 1."""
        if not actions:
            raise ValueError("these agents choose among finitely many actions: offer some")
        if self._agent is None:
            example = next((action for action in actions if not _is_label(action)), actions[0])
            self._start(context, example, len(actions))
        if self._action is not None:
            return actions[self._agent.act(self._rows(context, actions))], 1.0
        slots = [self._slot(action) for action in actions]
        mask = np.zeros(self._agent.features.n_actions, bool)
        mask[slots] = True
        return actions[slots.index(self._agent.act(self._context(context), mask=mask))], 1.0

    def learn(
        self, context: Any, action: Any, reward: float, probability: Any = None, **_: Any
    ) -> None:
        if self._agent is None:
            one_hot = not isinstance(action, (str, numbers.Number))
            self._start(context, action, len(action) if one_hot else None)
        if self._action is not None:
            self._agent.learn(self._rows(context, [action]), 0, reward)
        else:
            self._agent.learn(self._context(context), self._slot(action), reward)
