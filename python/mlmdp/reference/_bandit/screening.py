"""Finds pairs of columns that explain the residuals. See "Interactions within the context"."""

from __future__ import annotations

import math

import numpy as np

from mlmdp.reference._bandit.actions import Action
from mlmdp.reference._bandit.columns import PLAIN_KINDS, Column, FeatureMap
from mlmdp.reference._bandit.parsing import Array
from mlmdp.reference._bandit.regression import Samples

MAX_SCREENED = 64
PAIRS_PER_REVIEW = 4
FALSE_ALARMS, MIN_ODDS = 3, 20
ROUNDING = 1e-9


class Screen:
    """The candidate columns, and for each action its `sums` S and V, one above the other."""

    def __init__(self) -> None:
        self._candidates: list[Column] = []
        self._places: list[int] = []
        self.sums: dict[Action, Array] = {}

    @property
    def has_several_keys(self) -> bool:
        return len({column.key for column in self._candidates}) > 1

    def follow(self, x: list[Column]) -> None:
        """Take the candidates from these columns. The sums stay if all keep their places."""
        plain = [column for column in x if column.kind in PLAIN_KINDS]
        candidates = sorted(plain, key=lambda column: column.number)[:MAX_SCREENED]
        if candidates[: len(self._candidates)] != self._candidates:
            self.sums = {}
        self._candidates, self._places = candidates, [x.index(column) for column in candidates]

    def _means(self, samples: Samples) -> Array:
        return samples.mean(samples.x)[self._places]

    def add(self, action: Action, new: Samples, e: Array, noise: float, samples: Samples) -> None:
        """Add some of an action's samples, whose residuals are e. `samples` includes them."""
        c, m = new.x[:, self._places] - self._means(samples), len(self._places)
        s, v = self.sums.setdefault(action, np.zeros((2, MAX_SCREENED, MAX_SCREENED)))
        s[:m, :m] += (c.T * new.weights * e) @ c
        v[:m, :m] += (c.T**2 * new.weights * (e**2 + noise) / 2) @ c**2

    def _ratios(self, least: float) -> Array:
        """χ² over its bound, for every two candidates."""
        m = len(self._candidates)
        s, v = np.stack(list(self.sums.values()), axis=1)[..., :m, :m]
        counted = v > least
        chi_squared, dof = (s * (s / np.where(counted, v, np.inf))).sum(axis=0), counted.sum(axis=0)
        level = math.log(max(m * (m - 1) / (2 * FALSE_ALARMS), MIN_ODDS))
        return chi_squared / (dof + 2 * np.sqrt(dof * level) + 2 * level)

    def add_pairs(self, contexts: FeatureMap, samples: Samples, offset: float) -> bool:
        """Give columns to the pairs that pass the test. True if there were any."""
        if not (self.has_several_keys and self.sums):
            return False
        ratios = self._ratios(
            ROUNDING**2 * float(samples.weights @ (samples.rewards - offset) ** 2)
        )
        columns, means = self._candidates, self._means(samples).tolist()
        passed = [
            (j, k)
            for j, k in np.argwhere(np.tril(ratios, -1) > 1).tolist()
            if columns[j].key is not columns[k].key
            and not contexts.has_pair(columns[j], columns[k])
        ]
        added = 0
        while passed and added < PAIRS_PER_REVIEW and contexts.has_room_for_pair:
            largest = max(ratios[pair] for pair in passed)
            j, k = next(pair for pair in passed if ratios[pair] >= (1 - ROUNDING) * largest)
            contexts.add_pair({columns[j]: means[j], columns[k]: means[k]})
            keys = {columns[j].key, columns[k].key}
            passed = [pair for pair in passed if {columns[i].key for i in pair} != keys]
            added, self.sums = added + 1, {}
        return added > 0
