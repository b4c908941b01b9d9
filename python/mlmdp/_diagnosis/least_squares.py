"""The features of many states as arrays, and least squares with separate weights for each group."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmdp._episodes.log import Array, Index
from mlmdp.features import Features
from mlmdp_fast.common.arrays import require_memory

_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class StateFeatures:
    """A feature vector is 0 outside one block of p numbers, and only that block is kept.

    Attributes
    ----------
    rows : array of (states, actions, p), or (states, 1, p) if the actions share a row
    blocks : array of (states, actions)
    """

    rows: Array
    blocks: Index
    n_blocks: int

    @classmethod
    def of(cls, features: Features, observations: Sequence[Any]) -> StateFeatures:
        n = len(observations)
        for i, (row, block) in enumerate(features._rows(observations)):
            if i == 0:
                require_memory(24 * n * row.size, "the diagnosis", "use fewer episodes or features")
                rows, blocks = np.empty((n, *row.shape)), np.empty((n, len(block)), np.intp)
            if len(block) != blocks.shape[1]:
                raise ValueError(
                    f"the features have {blocks.shape[1]} rows in one state and {len(block)} in "
                    "another: give a row for every action, and forbid actions with masks"
                )
            rows[i], blocks[i] = row, block
        return cls(rows, blocks, features.d // rows.shape[2])

    def of_pairs(self, states: Index, actions: Index) -> tuple[Array, Index]:
        return self.rows[states, actions % self.rows.shape[1]], self.blocks[states, actions]

    def estimates(self, weights: Array, states: Index | slice = slice(None)) -> Array:
        """As (states, actions), from weights of the shape (blocks, p)."""
        rows = self.rows[states]
        if rows.shape[2] == 1:
            return np.asarray(rows[:, :, 0] * weights[self.blocks[states], 0])
        return rows @ weights[0] if self.n_blocks == 1 else rows[:, 0] @ weights.T


def members(groups: Index) -> Iterator[Index]:
    """The indices of each group's members."""
    order = np.argsort(groups, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ()


def singular_parts(x: Array) -> tuple[Array, Array, Array]:
    """U, s and W such that U is an orthonormal basis of x's columns, and x W = U diag(s).

    Each column is first scaled to a mean square of 1, so that its units do not matter.
    """
    scale = np.sqrt(np.mean(np.square(x / (largest := abs(x).max(axis=0).clip(1e-300))), axis=0))
    scale = np.where(scale > 0, scale * largest, 1)
    u, s, v = np.linalg.svd(x / scale, full_matrices=False)
    kept = s > _RANK_TOLERANCE * s[0]
    return u[:, kept], s[kept], v[kept].T / scale[:, None]


class LeastSquares:
    """Regressions of any targets on the rows `x`, with separate weights for each group."""

    def __init__(self, x: Array, groups: Index) -> None:
        self._x, self._groups, self._is_scalar = x, groups, x.shape[1] == 1
        if self._is_scalar:  # one-hot features have very many groups
            squares = np.bincount(groups, x[:, 0] ** 2)[groups]
            self._share = x[:, 0] / np.where(squares > 0, squares, 1)
        else:
            self._parts = [(rows, *singular_parts(x[rows])) for rows in members(groups)]

    def weights(self, y: Array, n_groups: int, ridge: float = 0.0) -> Array:
        """As (groups, p). The ridge is on the scaled columns, where it is worth that many rows."""
        if self._is_scalar:
            counts = np.bincount(self._groups, minlength=n_groups).clip(1)
            sums = np.bincount(self._groups, self._share * y, n_groups)
            return np.asarray((sums * counts / (counts + ridge))[:, None])
        weights = np.zeros((n_groups, self._x.shape[1]))
        for rows, u, s, w in self._parts:
            weights[self._groups[rows[0]]] = w @ (y[rows] @ u * s / (s * s + ridge))
        return weights

    def residuals(self, y: Array) -> Array:
        """Of one target for each row, or of several as (rows, targets)."""
        if self._is_scalar and y.ndim > 1:
            return np.transpose([self.residuals(column) for column in y.T])
        if self._is_scalar:
            return y - self._x[:, 0] * np.bincount(self._groups, self._share * y)[self._groups]
        left = y.copy()
        for rows, u, _, _ in self._parts:
            left[rows] -= u @ (u.T @ y[rows])
        return left

    def leverages(self) -> Array:
        if self._is_scalar:
            return self._x[:, 0] * self._share
        found = np.empty(len(self._x))
        for rows, u, _, _ in self._parts:
            found[rows] = np.square(u).sum(axis=1)
        return found
