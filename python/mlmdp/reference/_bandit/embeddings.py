"""Reduces vectors to principal components and to dot products. See "Embeddings"."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mlmdp.reference._bandit.parsing import MAX_MAGNITUDE, Array, Values, Vector, shortened
from mlmdp.reference._bandit.scaling import splitmix

MAX_COMPARED = 4
FINAL_SAMPLE, BATCH_SAMPLE = 256, 1024
ITERATIONS = 2
LEADING_COMPONENTS, LEADING_VARIANCE = 8, 0.25
LEAST_SPREAD, LEAST_NEW_LENGTH = 1e-9, 1e-6


def with_dot_products(features: Values | None, context: Values) -> Values | None:
    """The features, and the dot products of their vectors with the context's."""

    def vectors(values: Values) -> list[tuple[str, Array]]:
        found = sorted(values.items())
        return [(key, one.entries) for key, one in found if isinstance(one, Vector)][:MAX_COMPARED]

    if features is None:
        return None
    return features | {
        shortened(f"{c} · {a}"): float(np.nansum(x * z).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE))
        for c, x in vectors(context)
        for a, z in vectors(features)
        if len(x) == len(z)
    }


def _hash(vector: Vector) -> int:
    bits = vector.entries.view(np.uint64).tolist()
    known = np.flatnonzero(~np.isnan(vector.entries)).tolist()
    return sum(splitmix((bits[j] + j) % 2**64) for j in known) % 2**64


def _leading_directions(x: Array, k: int) -> Array:
    """At most k orthonormal rows, by subspace iteration from the first rows of x."""
    rows = x[: min(k, len(x) - 1)]
    for _ in range(ITERATIONS):
        images, rows = rows @ x.T @ x, x[:0]
        for image in images:
            new = image - rows @ image @ rows
            new -= rows @ new @ rows  # again, for the rounding error
            if np.linalg.norm(new) > LEAST_NEW_LENGTH * np.linalg.norm(image):
                rows = np.vstack([rows, new / np.linalg.norm(new)])
    return rows


class Embedding:
    """One key's distinct vectors, and a row of `directions` for each component."""

    def __init__(self, length: int, max_components: int) -> None:
        self._length, self.max_components = length, max_components
        self._sample: dict[Vector, None] = {}
        self.fitted_on = 0
        self._mean, self.directions = np.zeros(length), np.zeros((0, length))

    def observe(self, vector: Vector, limit: int = FINAL_SAMPLE) -> None:
        if self.fitted_on < FINAL_SAMPLE and len(self._sample) < limit:
            self._sample[vector] = None

    def observe_batch(self, vectors: Iterable[Vector]) -> None:
        for vector in sorted(vectors, key=lambda one: (_hash(one), one.data)):
            self.observe(vector, BATCH_SAMPLE)

    def is_out_of_date(self, relearning: bool) -> bool:
        n = len(self._sample)
        has_grown = n >= 2 and n > self.fitted_on
        return has_grown and (relearning or n >= 2 * self.fitted_on or n >= FINAL_SAMPLE)

    def _resized(self, vector: Vector) -> Array:
        entries = vector.entries[: self._length]
        return np.concatenate([entries, np.full(self._length - len(entries), np.nan)])

    def fit(self) -> None:
        x = np.array([self._resized(vector) for vector in self._sample])
        self._mean = np.nansum(x, axis=0) / (~np.isnan(x)).sum(axis=0).clip(1)
        x = np.nan_to_num(x - self._mean)
        spread = np.sqrt((x**2).mean(axis=0))
        spread[spread <= np.maximum(LEAST_SPREAD * abs(self._mean), 1 / MAX_MAGNITUDE)] = np.inf
        self.directions = _leading_directions(x / spread, self.max_components) / spread
        if len(self.directions):
            variance = ((x @ self.directions[:LEADING_COMPONENTS].T) ** 2).mean()
            self.directions *= np.sqrt(LEADING_VARIANCE / variance)
        self.fitted_on = len(x)

    def component(self, vector: Vector, index: int) -> float:
        terms = self.directions[index] * (self._resized(vector) - self._mean)
        return float(terms[~np.isnan(terms)].sum())
