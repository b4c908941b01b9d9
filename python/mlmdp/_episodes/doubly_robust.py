"""One doubly robust estimate of a policy's value, on one basis, with a score for each episode.

The value function comes from least-squares temporal differences (LSTD) on the steps that took the
policy's action. The transposed system gives weights under which those steps stand for the ones
that the policy would visit. docs/methods/offline.md has the formulas.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mlmdp._episodes.bases import Basis
from mlmdp._episodes.log import Array, EpisodeLog, Index

FOLDS = 4
_VALUE_RIDGE = 1.0
_CHUNK_ROWS, _MOST_DENSE = 8_192, 1_500


@dataclass
class Fit:
    """`scores` has an entry for each episode, and its mean is the estimate.

    The other arrays have an entry for each row: its weight, its temporal-difference error, and its
    state's value. The last two come from a value function that was fitted to other episodes. They
    are computed only where they count, which is at first steps and around a weight other than 0.
    """

    scores: Array
    weights: Array
    errors: Array
    values: Array


def continuation(log: EpisodeLog) -> tuple[Array, Array]:
    """For each row, whether the next row follows it, and a weight that allows for truncation.

    The last step of an episode that was cut short has no successor. It is left out, and the steps
    that went on from the same step of other episodes stand in for it.
    """
    goes_on, weights = np.ones(len(log.actions)), np.ones(len(log.actions))
    goes_on[log.ends] = 0
    if len(cut := log.ends[log.cut_short]):
        lost = np.bincount(log.step[cut], minlength=log.longest)
        weights += goes_on * (lost / np.bincount(log.step, goes_on).clip(1))[log.step]
        weights[cut] = 0
    return goes_on, weights


def _rows(basis: Basis, extra: Array | None, rows: Index) -> Any:
    if sparse.issparse(basis):
        return basis[rows]
    return np.concatenate([basis[rows], *([] if extra is None else [extra[rows]])], 1, dtype=float)


def _solve(matrix: Any, ridge: float, target: Array) -> Array:
    if len(target) > _MOST_DENSE and sparse.issparse(matrix):
        return np.asarray(spsolve((matrix + ridge * sparse.eye_array(len(target))).tocsc(), target))
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    return np.asarray(np.linalg.solve(matrix + ridge * np.eye(len(target)), target))


def estimate(
    log: EpisodeLog, basis: Basis, extra: Array | None, ratios: Array, weight_ridge: float
) -> Fit:
    """`ratios` are those of `Support`, and `extra` has more columns for a dense basis."""
    n, n_episodes = len(log.actions), len(log.lengths)
    goes_on, sample_weights = continuation(log)
    sample_weights *= ratios
    sample_weights /= sample_weights[sample_weights > 0].mean() if sample_weights.any() else 1
    size = n if sparse.issparse(basis) else _CHUNK_ROWS

    def chunks(mask: Any) -> list[Index]:
        rows = np.flatnonzero(mask)
        return [rows[start : start + size] for start in range(0, max(len(rows), 1), size)]

    folds, matrices, targets = log.episode % FOLDS, list[Any](), list[Any]()
    for fold in range(FOLDS):
        matrix = target = 0
        for rows in chunks((folds == fold) & (sample_weights > 0)):
            x = _rows(basis, extra, rows)
            change = x - _rows(basis, extra, (rows + 1) % n) * goes_on[rows, None]
            x = x * sample_weights[rows, None]
            matrix, target = matrix + x.T @ change, target + x.T @ log.rewards[rows]
        matrices.append(matrix)
        targets.append(target)
    whole, all_targets = (sum(parts[1:], parts[0]) for parts in (matrices, targets))
    first: Any = sum(_rows(basis, extra, rows).sum(axis=0) for rows in chunks(log.step == 0))
    coefficients = [
        _solve(whole - own, _VALUE_RIDGE, all_targets - part)
        for own, part in zip(matrices, targets, strict=True)
    ]
    coefficients.append(_solve(whole.T, weight_ridge, first))
    stacked, fitted = np.transpose(coefficients), np.zeros((n, FOLDS + 1))
    is_used = sample_weights > 0
    for rows in chunks(is_used | np.roll(is_used, 1) | (log.step == 0)):
        fitted[rows] = _rows(basis, extra, rows) @ stacked
    values, weights = fitted[np.arange(n), folds], sample_weights * fitted[:, -1]
    errors = log.rewards + goes_on * np.roll(values, -1) - values
    scores = values[log.starts] + np.bincount(log.episode, weights * errors, n_episodes)
    return Fit(scores, weights, errors, values)


def importance_sampled(log: EpisodeLog, ratios: Array, fit: Fit) -> Fit:
    """The same estimate with each episode's own product of ratios as its weights.

    That needs no features and no Markov property, but few episodes follow a policy for long.
    """
    _, weights = continuation(log)
    weights, alive = weights * ratios, np.ones(len(log.lengths))
    for step in range(log.longest):
        episodes = np.flatnonzero(log.lengths > step)
        rows = log.starts[episodes] + step
        alive[episodes] *= weights[rows]
        alive /= alive.mean() or 1  # an episode that has ended keeps its last weight
        weights[rows] = alive[episodes]
    corrections = np.bincount(log.episode, weights * fit.errors)
    return Fit(fit.values[log.starts] + corrections, weights, fit.errors, fit.values)
