"""Divides a log among the members, and chooses an action from what they say."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlmdp._support import checks
from mlmdp._support.explanation import Decision
from mlmdp.reference._base import Mask
from mlmdp.reference._features import Array
from mlmdp.reference._offline.members import (
    Clone,
    Critic,
    Index,
    TableClone,
    Transitions,
    soft_values,
)


class OfflinePolicy:
    """The reference implementation of `mlmdp.offline.fit`, with the same parameters.

    It takes mappings whose observations are arrays and whose actions are whole numbers, with at
    most 32,768 steps in all. It does not check them.
    """

    def __init__(self, episodes: Sequence[Mapping[str, Any]], seed: int = 0) -> None:
        self._read(episodes)
        n, n_episodes = len(self._actions), len(episodes)
        if n > 32_768:
            raise ValueError(f"the log has {n:,} steps, and the reference takes at most 32,768")
        self._measure_scale()
        self._inputs = self._encode(self._observations, self._steps)
        groups = self._episodes if n_episodes >= 10 else np.arange(n) // min(32, n // 10)
        random = np.random.default_rng(checks.stream(seed, "rows"))
        sides = [(random.permutation(groups[-1] + 1) % 2)[groups] for _ in range(5)]
        halves = [np.flatnonzero(side == own) for side in sides for own in (0, 1)]
        randoms = list(map(np.random.default_rng, checks.stream(seed, "agent").spawn(10)))
        self._clones: list[Clone | TableClone] = []
        subsets = np.random.default_rng(checks.stream(seed, "task"))
        for own, other, random in zip(halves[:2], halves[1::-1], randoms, strict=False):
            if self._is_table:
                shape = len(self._states) + 1, len(self.actions)
                self._clones.append(TableClone(self._inputs[:n], self._actions, shape))
                continue
            if len(other) > 8_192:
                ranks = subsets.permutation(groups[-1] + 1)[groups[other]]
                other = np.sort(other[np.argsort(ranks, kind="stable")[:8_192]])
            rows = np.r_[own, other]
            x, allowed = self._inputs[rows], self._allowed[rows]
            self._clones.append(Clone(x, self._actions[rows], allowed, len(own), random))
        self._critics = list(map(self._critic, halves[2:], randoms[2:]))

    def _read(self, episodes: Sequence[Mapping[str, Any]]) -> None:
        """Lay out the steps, and after them each episode's last observation."""

        def joined(key: str) -> Any:
            return np.concatenate([one[key] for one in episodes])

        lengths = np.array([len(one["actions"]) for one in episodes])
        last, longest = np.cumsum(lengths + 1) - 1, lengths.max()
        order = np.r_[np.delete(np.arange(last[-1] + 1), last), last]
        self._observations = joined("observations").reshape(len(order), -1)[order].astype(float)
        self._steps = np.concatenate([np.arange(length + 1) for length in lengths])[order]
        self._episodes = np.repeat(np.arange(len(lengths)), lengths)
        self._rewards, taken = joined("rewards").astype(float), joined("actions")
        if episodes[0].get("masks") is None:
            self.actions = np.unique(taken).tolist()
            self._allowed = np.ones((len(order), len(self.actions)), bool)
        else:
            self._allowed = joined("masks")[order].astype(bool)
            self.actions = list(range(self._allowed.shape[1]))
        self._actions = np.searchsorted(self.actions, taken)

        at_limit = self._steps[: len(taken)] == longest - 1
        sizes = abs(self._rewards - np.median(self._rewards))
        timed = longest > 1 and at_limit.sum() >= max(5, len(lengths) / 20)
        timed = timed and (longest <= 64 or sizes[at_limit].mean() > 3 * sizes[~at_limit].mean())
        values = np.unique(self._observations)
        discrete = self._observations.shape[1] == 1 and (values % 1 == 0).all()
        discrete = discrete and len(values) <= len(order) / 3
        self._states = np.unique(self._observations[: len(taken)] if discrete else [])
        self._is_table = discrete and (not timed or len(self._states) > 64)
        self._limit = longest if timed and not self._is_table else 0

        ended = np.array([one["terminations"][-1] for one in episodes], bool)
        ended |= lengths == self._limit
        self._following = np.arange(1, len(taken) + 1)
        after = len(taken) + np.arange(len(lengths))
        self._following[np.cumsum(lengths) - 1] = np.where(ended, -1, after)

    def _coordinates(self, observations: Array, steps: Any) -> Array:
        flags = observations[:, :1] == self._states
        if self._is_table:
            return (
                np.where(flags.any(axis=1), flags.argmax(axis=1), len(self._states))[:, None] * 1.0
            )
        steps = np.minimum(steps, self._limit - 1)
        clock = [steps, 1 / (self._limit - steps)] if self._limit else []
        return np.column_stack([observations, flags, *clock])

    def _measure_scale(self) -> None:
        n = len(self._actions)
        x = self._coordinates(self._observations[:n], self._steps[:n])
        low, high = np.quantile(x, [0.001, 0.999], axis=0, method="nearest")
        x = np.where(low < high, x.clip(low, high), x)
        self._mean, deviation = x.mean(axis=0), x.std(axis=0)
        size = np.where(self._mean == 0, 1, abs(self._mean))
        self._deviation = np.where(deviation > 1e-10 * abs(self._mean), deviation, size)

    def _encode(self, observations: Array, steps: Any) -> Array:
        x = self._coordinates(observations, steps)
        return x if self._is_table else np.arcsinh((x - self._mean) / self._deviation)

    def _log_probabilities(self, points: Array, allowed: Mask) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.mean([np.log(one(points, allowed)) for one in self._clones], 0))

    def _critic(self, rows: Index, random: np.random.Generator) -> Critic:
        following = self._following[rows]
        points = np.r_[rows, np.setdiff1d(following[following >= 0], rows)]
        place = {point: i for i, point in enumerate(points.tolist())}
        others = np.zeros(len(points) - len(rows), int)
        data = Transitions(
            self._inputs[points], self._steps[points], np.r_[self._actions[rows], others - 1],
            np.r_[self._rewards[rows], others],
            np.r_[[place.get(point, -1) for point in following.tolist()], others - 1],
            self._log_probabilities(self._inputs[points], self._allowed[points]),
        )  # fmt: skip
        schedule = [min(sweeps, self._limit + 2 if self._limit else 30) for sweeps in (30, 20, 20)]
        n_states = len(self._states) + 1 if self._is_table else None
        is_continuing = self._following.min() >= 0 and not self._is_table
        discount = 0.999 if self._limit else 0.95 if is_continuing else 0.99
        return Critic(data, discount, schedule, n_states, random)

    def explain(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> Decision:
        point = self._encode(np.array(obs, float).reshape(1, -1), np.array([step]))
        allowed = np.ones(len(self.actions), bool) if mask is None else np.array(mask, bool)
        logits = self._log_probabilities(point, allowed[None])
        usual = int(np.argmax(logits[0] >= logits.max() - 1e-6))
        q = np.concatenate([critic(point) for critic in self._critics])
        leads = q - q[:, [usual]]
        t = leads.mean(axis=0) / (leads.std(axis=0, ddof=1) + 1e-7 * abs(q).sum(axis=0) + 1e-300)
        scores = logits[0] + 0.8 * t.clip(-6, 6)
        tied = scores >= scores.max() - 1e-6
        chosen = usual if tied[usual] else int(tied.argmax())
        temperatures = np.array([[critic.temperature] for critic in self._critics])
        values = soft_values(q, logits, temperatures)[:, None]
        estimates, shares = values + 0.35 * (q - values), np.exp(logits[0])
        figures = shares / shares.sum(), estimates.mean(0), estimates.std(0, ddof=1)
        return Decision(
            self.actions[chosen], self.actions[usual], chosen == usual, self.actions,
            *(np.where(allowed, x, np.nan) for x in (*figures, 0.35 * leads.mean(0), t)),
        )  # fmt: skip

    def act(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> int:
        return int(self.explain(obs, step, mask).action)
