"""Keeps the samples, and fits all weights to them in one ridge regression. See "The model"."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from mlmdp.reference._bandit.actions import Action
from mlmdp.reference._bandit.columns import Column
from mlmdp.reference._bandit.parsing import Array

# Beyond so many weights, the same matrices are stored without their zeros. No result depends on it.
MAX_DENSE_SIZE = 400


@dataclass
class Samples:
    """One row for each update. `own_x`, which meets an action's own weights, is at first `x`."""

    x: Array
    own_x: Array
    z: Array
    rewards: Array
    weights: Array
    serials: NDArray[np.int64]

    @classmethod
    def empty(cls, p: int, q: int) -> Samples:
        x, own_x, z = np.zeros((0, p)), np.zeros((0, p)), np.zeros((0, q))
        return cls(x, own_x, z, np.zeros(0), np.zeros(0), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, rows: slice | NDArray[np.bool_]) -> Samples:
        return Samples(*(array[rows] for array in vars(self).values()))

    def of(self, action: Action) -> Samples:
        return self[self.serials == action.serial]

    def add(self, x: Array, z: Array, reward: float, weight: float, action: Action) -> None:
        new = x, x, z, reward, weight, action.serial
        for (name, array), row in zip(vars(self).items(), new, strict=True):
            setattr(self, name, np.concatenate([array, np.array([row])]))

    def mean(self, rows: Array) -> Array:
        return self.weights @ rows / self.weights.sum()

    def replace_own_x_by_mean(self, action: Action) -> None:
        own = self.of(action)
        if own.weights.any():
            self.own_x[self.serials == action.serial] = own.mean(own.x)


def with_columns(rows: Array, old: list[Column], new: list[Column]) -> Array:
    """The same rows for another list of columns. A column that they never had is 0."""
    index = {column: i for i, column in enumerate(old)}
    return np.pad(rows, [(0, 0), (0, 1)])[:, [index.get(column, -1) for column in new]]


class Fit:
    """The ridge regression on one design matrix: each action's own weights, then the shared ones.

    `loss` is the weighted sum of squared residuals plus the penalty, at the solution.
    """

    def __init__(
        self,
        samples: Samples,
        u: Array,
        targets: Array,
        own_penalties: list[Array],
        shared_penalties: Array,
    ) -> None:
        self._starts = np.cumsum([0, *map(len, own_penalties)])
        self.shared = slice(self._starts[-1], None)
        penalties = np.concatenate([*own_penalties, shared_penalties])
        design = self._design(samples, u, len(penalties))
        self._solve: Callable[[Array], Array]
        if isinstance(design, np.ndarray):
            gram = (design.T * samples.weights) @ design + np.diag(penalties)
            factor = cho_factor(gram, check_finite=False)
            self._solve = partial(cho_solve, factor, check_finite=False)
        else:
            gram = design.T @ sparse.diags(samples.weights) @ design + sparse.diags(penalties)
            self._solve = splu(gram.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0).solve
        self.weights = self._solve(design.T @ (samples.weights * targets))
        residuals = targets - design @ self.weights
        self.loss = float(samples.weights @ residuals**2 + penalties @ self.weights**2)

    def _design(self, samples: Samples, u: Array, size: int) -> Array | sparse.csr_matrix:
        """A row has `own_x` under its action's weights, as many as there are, and u at the end."""
        widths = np.diff(self._starts)[samples.serials]
        rows, columns = np.nonzero(np.arange(samples.own_x.shape[1]) < widths[:, None])
        places = rows, self._starts[samples.serials[rows]] + columns
        shape = len(samples), self._starts[-1]
        if size > MAX_DENSE_SIZE:
            own = sparse.csr_matrix((samples.own_x[rows, columns], places), shape)
            return sparse.hstack([own, sparse.csr_matrix(u)], "csr")
        own = np.zeros(shape)
        own[places] = samples.own_x[rows, columns]
        return np.hstack([own, u])

    def own(self, action: Action) -> slice:
        return slice(self._starts[action.serial], self._starts[action.serial + 1])

    def shared_variances(self, u: Array) -> Array:
        """u' C u for each row, where C is the shared weights' part of the inverse Gram matrix."""
        vectors = np.zeros((len(self.weights), len(u)))
        vectors[self.shared] = u.T
        return (vectors * self._solve(vectors)).sum(axis=0)

    def variance(self, action: Action, x: Array, u: Array) -> float:
        """That of a known action's expected reward. x has an entry for each of its own weights."""
        vector = np.zeros(len(self.weights))
        vector[self.own(action)], vector[self.shared] = x, u
        return float(vector @ self._solve(vector))

    def weight_variances(self) -> Array:
        """The diagonal of the inverse Gram matrix, from a few hundred of its columns at a time."""
        size, step = len(self.weights), 256
        return np.concatenate(
            [
                self._solve(np.eye(size, min(step, size - start), -start)).diagonal(-start).copy()
                for start in range(0, size, step)
            ]
        )


def own_gram(samples: Samples, penalties: Array) -> Array:
    """A_a: the part of the Gram matrix for an action's block, from that action's samples."""
    return (samples.own_x.T * samples.weights) @ samples.own_x + np.diag(penalties)
