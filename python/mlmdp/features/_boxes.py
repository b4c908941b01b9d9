"""The private kinds of features that `make_agent` chooses for observations in a Gymnasium Box.

`Adaptive` is for continuous observations, and `Cells` for a Box that is really discrete.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp._compat import renames
from mlmdp._support import checks
from mlmdp.features._kinds import Features, Fourier, Function, OneHot, PerAction
from mlmdp_fast.common.arrays import as_numbers
from mlmdp_fast.inputs.encoder import Encoder


class Adaptive(Fourier):
    """Continuous observations, on which `FittedQIteration` builds features of its own.

    That agent has `n_per_kind` ReLU features and as many Fourier features, which it changes as it
    learns, and `n_linear` linear ones. Any other agent reads this object as fixed `Fourier`
    features of the same box.
    """

    __setstate__ = renames.set_state

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        n_actions: int,
        n_per_kind: int | None = None,
        n_linear: int | None = None,
    ) -> None:
        self._low, self._high = as_numbers(low, "low").ravel(), as_numbers(high, "high").ravel()
        self._width = checks.whole("the number of coordinates", self._low.size)
        if n_per_kind is None:
            n_per_kind = 96 if self._width <= 4 else 128 if self._width <= 256 else 256
        self._n_per_kind = checks.whole("n_per_kind", n_per_kind, 8, 4096)
        self.n_actions = checks.whole("n_actions", n_actions)
        if n_linear is None:
            n_linear = min(self._width, 3 * min(self._n_per_kind, 128))
        self.p = 2 * self._n_per_kind + 1 + checks.whole("n_linear", n_linear, 1, self._width)
        self.d = self.p * self.n_actions

    @property
    def _n_linear(self) -> int:
        return self.p - 2 * self._n_per_kind - 1

    @functools.cached_property
    def _arrays(self) -> tuple[NDArray[Any], ...]:  # type: ignore[override]
        return Fourier(self._low, self._high, self.d // self.p, self.p)._arrays

    def __call__(self, obs: Any) -> NDArray[np.float64]:
        raise TypeError(
            "fitted Q-iteration changes its features as it learns, so they cannot be called: use "
            "the agent's explain, or give an agent fixed features, such as Fourier"
        )

    def _saved(self) -> dict[str, Any]:
        saved = {
            "low": self._low, "high": self._high, "n_actions": self.n_actions,
            "bends": self._n_per_kind,  # the key is part of the file format
        }  # fmt: skip
        return saved | ({"n_linear": self._n_linear} if self._n_linear < self._width else {})

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Features:
        arguments = dict(saved)
        n_per_kind = arguments.pop("bends", None)
        arguments.setdefault("n_linear", np.size(arguments.get("low", ())))
        return cls(**arguments, n_per_kind=n_per_kind)


def as_adaptive(features: Any, all_linear: bool = False) -> Features:
    """Convert the features that a user gave to `FittedQIteration` into `Adaptive` ones.

    With `all_linear`, each number has a linear feature of its own. Such an agent is saved with the
    user's features, so the sizes that this gives it are part of the file format.
    """
    if isinstance(features, Function):
        return Function(features.function, as_adaptive(features.features, all_linear))
    if isinstance(features, PerAction):
        unbounded = np.full(features.p, np.inf)
        n_linear = features.p if all_linear else None
        return Adaptive(-unbounded, unbounded, features.d // features.p, n_linear=n_linear)
    if not isinstance(features, Adaptive):
        raise TypeError(
            f"fitted Q-iteration builds its own features from continuous observations, and cannot "
            f"take {features!r:.60}: give PerAction(p, n_actions) for observations of p numbers, "
            "or a function that returns one vector, or use LadderUCB (--agent ladder)"
        )
    return features


class Cells(OneHot):
    """An observation is a point in a box, which counts as the nearest of finitely many states.

    `n_states` has the number of values of each discrete variable. A variable is read from one
    number, or from a one-hot vector where `hot` is true.
    """

    def __init__(
        self, n_states: Sequence[int], n_actions: int, start: Sequence[int], hot: Sequence[bool]
    ) -> None:
        super().__init__(n_states, n_actions, start)
        self._hot = [checks.flag("hot", flag) for flag in hot]
        self._spans = [n if flag else 1 for n, flag in zip(self._sizes, self._hot, strict=True)]

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder(
            "cells", unit_norm, n_actions=self.n_actions, sizes=self._sizes, starts=self._starts,
            spans=self._spans,
        )  # fmt: skip

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"hot": self._hot}
