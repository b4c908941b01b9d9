"""The clones and the critics. Each is fitted when it is made, and is then a function of points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from mlmdp.reference._adaptive_features import AdaptiveFeatures, divisors, rounded_weights
from mlmdp.reference._base import Mask
from mlmdp.reference._features import Array

Index = NDArray[np.intp]


class Features(AdaptiveFeatures):
    """Those of fitted Q-iteration, for points that have been standardised."""

    def __init__(self, width: int, random: np.random.Generator) -> None:
        super().__init__(width, 96 if width <= 4 else 128)
        self.directions = self.draw(random, sparse=False)

    def _standardised(self, points: Array) -> Array:
        return points


def _mixture(logits: Array, noise: Array, allowed: Mask) -> tuple[Array, Array]:
    """The regression's probabilities, and those of the mixture."""
    deliberate, at_random = softmax(np.where(allowed, logits, -np.inf), axis=1), allowed * noise
    at_random /= at_random.sum(axis=1, keepdims=True)
    return deliberate, (1 - noise.sum()) * deliberate + noise.sum() * at_random


class Clone:
    """Fitted to the first `n` points. The others decide how small the ridge may be."""

    def __init__(
        self, points: Array, actions: Index, allowed: Mask, n: int, random: np.random.Generator
    ) -> None:
        self._features, n_actions = Features(points.shape[1], random), allowed.shape[1]
        x, taken = self._features.rounded(points), actions[:, None] == np.arange(n_actions)
        weights, noise = np.zeros((x.shape[1], n_actions)), np.full(n_actions, 0.1 / n_actions)
        best = -np.inf
        for ridge, steps in ((100, 10), (3, 20), (0.03, 60)):
            inverse = np.linalg.inv(x[:n].T @ x[:n] / 2 + ridge * np.eye(x.shape[1]))
            ahead = weights
            for step in range(steps):
                deliberate, mixed = _mixture(x[:n] @ ahead, noise, allowed[:n])
                on_purpose = (1 - noise.sum()) * deliberate[taken[:n]] / mixed[taken[:n]]
                gradient = x[:n].T @ (on_purpose[:, None] * (taken[:n] - deliberate))
                noise = (1 - on_purpose) @ taken[:n] / (n + 1) + 1e-9 / n
                new = ahead + inverse @ (gradient - ridge * ahead)
                weights, ahead = new, new + step / (step + 3) * (new - weights)
            likelihood = np.log(_mixture(x[n:] @ weights, noise, allowed[n:])[1][taken[n:]]).sum()
            if likelihood < best:
                break
            best, self._weights, self._noise = likelihood, weights, noise

    def __call__(self, points: Array, allowed: Mask) -> Array:
        return _mixture(self._features(points) @ self._weights, self._noise, allowed)[1]


class TableClone:
    """Points are the indices of states, of which the last stands for any that the log lacks."""

    def __init__(self, points: Array, actions: Index, shape: tuple[int, int]) -> None:
        counts = np.zeros(shape)
        np.add.at(counts, (points[:, 0].astype(int), actions), 1)
        self._counts = counts + 1e-4 * (counts.sum(axis=0) + 1e-9) / len(actions)

    def __call__(self, points: Array, allowed: Mask) -> Array:
        counts = self._counts[points[:, 0].astype(int)] * allowed
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))


class Transitions(NamedTuple):
    """An entry for each point. One that starts no transition has the action -1.

    `following` is the index of the next point, or -1 where the episode terminated.
    """

    points: Array
    steps: Index
    actions: Index
    rewards: Array
    following: Index
    log_probabilities: Array


def soft_values(estimates: Array, log_probabilities: Array, temperature: float | Array) -> Array:
    weights = softmax(log_probabilities + estimates / temperature, axis=1)
    return np.asarray((weights * estimates).sum(axis=1))


class Critic:
    """On a table of `n_states` states if that is given, and otherwise on adaptive features."""

    def __init__(
        self,
        data: Transitions,
        discount: float,
        schedule: list[int],
        n_states: int | None,
        random: np.random.Generator,
    ) -> None:
        self._data, self._discount, self._n_states = data, discount, n_states
        self._acted = data.actions >= 0
        self._taken = data.actions[:, None] == np.arange(data.log_probabilities.shape[1])
        self._bound_values()
        self._features = None if n_states else Features(data.points.shape[1], random)
        self._weights = np.zeros((self._rows(data.points[:1]).shape[1], self._taken.shape[1]))
        self._error_model = self._utility = np.zeros(len(self._weights))
        self.temperature, ridge = np.inf, 3.0
        for refit, sweeps in enumerate(schedule):
            sample_weights, old = self._acted * 1.0, self._held_rows(None) @ self._weights
            if self._features and refit and len(old) >= len(self._weights):
                sample_weights = self._replace_features(self._features, old, random)
            ridge = self._iterate(old, sample_weights, ridge, sweeps)

    def _rows(self, points: Array) -> Array:
        if self._features:
            return self._features(points)
        return np.asarray(points == np.arange(self._n_states or 0), float)

    def _held_rows(self, sample_weights: Array | None) -> Array:
        if self._features:
            return self._features.rounded(self._data.points, sample_weights)
        return self._rows(self._data.points)

    def _bound_values(self) -> None:
        rewards, ended = self._data.rewards[self._acted], self._data.following[self._acted] < 0
        least, most, reach = rewards.min(), rewards.max(), 1 / (1 - self._discount)
        ongoing = np.r_[0, rewards[~ended]]
        self._scale, self._uses_peng = most - least or abs(most), least < ongoing.min()
        self._range, self._offset = (reach * least, reach * most), reach * rewards.mean()
        if ended.any():
            self._range = (
                min(least, 0) + reach * ongoing.min(),
                max(most, 0) + reach * ongoing.max(),
            )
            self._offset = 0.0

    def _sweep(self, estimates: Array) -> tuple[Array, Array]:
        """Each transition's target, less the offset, and its error."""
        data, (low, high) = self._data, self._range
        top = soft_values(estimates, data.log_probabilities, self.temperature)
        own, targets = (estimates * self._taken).sum(axis=1), np.zeros(len(top))
        values, gaps = (
            (self._offset + top).clip(low, high),
            0.65 * np.minimum(top - own, high - low),
        )
        for step in np.unique(data.steps[self._acted])[::-1]:
            now = np.flatnonzero(self._acted & (data.steps == step))
            after = np.where(data.following[now] >= 0, values[data.following[now]], 0)
            returns = (data.rewards[now] + self._discount * after).clip(low, high)
            targets[now] = returns - self._offset - gaps[now]
            values[now] += (
                returns - values[now] if self._uses_peng else targets[now] - own[now]
            ) / 2
        return targets, targets - own

    def _replace_features(
        self, features: Features, estimates: Array, random: np.random.Generator
    ) -> Array:
        """Return the sample weights, which are lower where the errors are predicted to be large."""
        points = self._data.points
        factors = self._acted / divisors(features.rounded(points) @ self._error_model)
        weights = rounded_weights(factors * self._acted.sum() / factors.sum())
        by_action, errors = self._taken * weights[:, None], self._sweep(estimates)[1]
        features.replace_weakest(random, points, by_action, errors, self._utility)
        return np.asarray(weights)

    def _iterate(self, old: Array, sample_weights: Array, ridge: float, sweeps: int) -> float:
        """Alternate targets and two-stage regressions. Return the ridge for the next refit."""
        rows, by_action = self._held_rows(sample_weights), self._taken.T * sample_weights
        ridges, factor = ((1, 30), 1 / 0.35) if self._features else ((0.3, 3), 0.5)
        grams, eye = np.array([rows.T * w @ rows for w in by_action]), np.eye(rows.shape[1])
        shared = np.linalg.inv(grams.sum(axis=0) + ridges[0] * ridge * eye)
        inverses = np.linalg.inv(grams + ridges[1] * ridge * eye)
        if self._features:
            self._weights = shared @ (rows.T * sample_weights) @ old
        for _ in range(sweeps):
            targets, errors = self._sweep(rows @ self._weights)
            mean = np.average(targets, weights=sample_weights)
            common = shared @ (rows.T @ (sample_weights * (targets - mean)))
            rest = (by_action * (targets - mean - rows @ common)) @ rows
            self._weights = (common + np.einsum("aij,aj->ai", inverses, rest)).T
            self._offset += float(mean)
            mean_error = abs(errors[self._acted]).mean()
            self.temperature = factor * mean_error + 1e-6 * self._scale + 1e-100
        sizes = abs(errors) / (mean_error + 1e-6 * self._scale + 1e-300)
        self._error_model = shared @ (rows.T @ (sample_weights * (sizes.clip(0, 6) - 1)))
        spread = np.average((rows - np.average(rows, 0, sample_weights)) ** 2, 0, sample_weights)
        self._utility = (self._weights**2).sum(axis=1) * spread
        signal = (rows @ self._weights)[self._taken].var() + (1e-6 * self._scale) ** 2 + 1e-300
        return float(np.clip(np.average(errors**2, weights=sample_weights) / signal, 0.03, 10))

    def __call__(self, points: Array) -> Array:
        return np.asarray(self._offset + self._rows(points) @ self._weights)
