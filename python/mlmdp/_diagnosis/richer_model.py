"""Predicts residuals on held-out folds, by a stack of tables and of random-feature regressions."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from mlmdp._diagnosis.least_squares import LeastSquares, members
from mlmdp._episodes.log import Array, Index

FOLDS = 4
_CLIP = 3  # in a fold's root mean squares: noise with heavy tails would mislead the models
_ROUNDING = 1e-9  # a prediction this much smaller than the residuals is none
_RANDOM_FEATURES, _MOST_LINEAR = 160, 96
_FREQUENCIES = 0.5, 3.0  # the range of their lengths, on standardised inputs
_PENALTIES = 0.1, 20.0  # one suits tasks without noise, and one a weak signal in much noise
_ROWS_PER_GROUP = 300  # with fewer on average, a regression for each group is not tried
# The sets of folds that are trained on. Three predict the fourth, and two serve the stacking.
_TRAINED = [*itertools.combinations(range(FOLDS), 3), *itertools.combinations(range(FOLDS), 2)]


def fold_rms(values: Array, folds: Index) -> Array:
    """For each row, the root mean square of its fold's values."""
    return np.asarray(np.sqrt(np.bincount(folds, values**2) / np.bincount(folds))[folds])


def _standardised(x: Array) -> Array:
    """The columns are sorted by their contents, so that their order in a table does not matter."""
    x = x[:, np.ptp(x, axis=0) > 0]
    x = x / abs(x).max(axis=0, initial=0)
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).clip(-6, 6)
    return np.asarray(x[:, np.argsort(np.sin(np.arange(1, len(x) + 1)) @ x)])


def _basis(inputs: list[Array], random: np.random.Generator) -> Array:
    """A constant, the inputs, and random Fourier features of 1, 2, 3 or all of one input's columns.

    Each of the three parts has a mean squared length of about a third.
    """
    n, inputs = len(inputs[0]), [z for x in inputs if (z := _standardised(x)).size]
    parts = [np.ones((n, 1))]
    for z in inputs:
        width, count = z.shape[1], _RANDOM_FEATURES // len(inputs)
        used = random.random((width, count)).argsort(axis=0) < np.resize([1, 2, 3, width], count)
        frequencies = used * random.normal(size=(width, count))
        frequencies *= np.geomspace(*_FREQUENCIES, count) / np.linalg.norm(frequencies, axis=0)
        waves = np.cos(z @ frequencies + random.uniform(0, 2 * np.pi, count))
        if width > (most := _MOST_LINEAR // len(inputs)):
            z = z @ random.normal(size=(width, most)) / np.sqrt(width)
        parts += [z / np.sqrt(z.shape[1] * len(inputs)), waves * np.sqrt(2 / _RANDOM_FEATURES)]
    return np.hstack(parts) / np.sqrt(3)


def _table(cells: Index, residuals: Array, folds: Index) -> Iterator[Array]:
    """For each penalty, each training set's shrunk mean of every row's cell."""
    shape = FOLDS, cells.max() + 1
    counts, sums = (
        np.bincount(folds * shape[1] + cells, weights, np.prod(shape)).reshape(shape)
        for weights in (None, residuals)
    )
    for penalty in _PENALTIES:
        means = [sums[[*own]].sum(0) / (counts[[*own]].sum(0) + penalty) for own in _TRAINED]
        yield np.array(means)[:, cells]


def _ridge(basis: Array, groups: Index, residuals: Array, folds: Index) -> Array:
    """As `_table`, but with a ridge regression for each group."""
    found = np.zeros((len(_PENALTIES), len(_TRAINED), len(basis)))
    uses = np.array([[fold in own for fold in range(FOLDS)] for own in _TRAINED], float)
    for rows in members(groups):
        x, y = basis[rows], residuals[rows]
        by_fold = [(x[folds[rows] == fold], y[folds[rows] == fold]) for fold in range(FOLDS)]
        grams = np.tensordot(uses, [part.T @ part for part, _ in by_fold], 1)
        sums = uses @ [targets @ part for part, targets in by_fold]
        for i, penalty in enumerate(_PENALTIES):
            weights = np.linalg.solve(grams + penalty * np.eye(x.shape[1]), sums[:, :, None])
            found[i][:, rows] = weights[:, :, 0] @ x.T
    return found


def predict(
    residuals: Array,
    linear: LeastSquares,
    folds: Index,
    inputs: list[Array],
    tables: list[Index],
    groupings: list[Index],
    random: np.random.Generator,
) -> Array:
    """Each row's prediction, to which no residual of its own fold has contributed.

    The residuals are those of `linear`, so what that can fit is taken out of every prediction too.
    Each of `tables` and `groupings` gives every row a label. A table has a mean for each label, and
    a grouping has a regression on the `inputs` for each.
    """
    limits = _CLIP * fold_rms(residuals, folds)
    residuals = linear.residuals(residuals.clip(-limits, limits))
    basis, models = _basis(inputs, random), list[Array]()
    for labels in tables:
        models += _table(np.unique(labels, return_inverse=True)[1], residuals, folds)
    tried = set[int]()
    for labels in groupings:
        count = len(np.unique(labels))
        if count == 1 or len(labels) >= _ROWS_PER_GROUP * count:
            if (key := hash(np.unique(labels, return_inverse=True)[1].tobytes())) not in tried:
                models += list(_ridge(basis, labels, residuals, folds))
            tried.add(key)
    for model in models:
        model[:] = linear.residuals(np.ascontiguousarray(model.T)).T

    def held_out(fold: int, also: int) -> Array:
        trained = _TRAINED.index(tuple(f for f in range(FOLDS) if f not in (fold, also)))
        return np.transpose([model[trained, folds == fold] for model in models])

    predictions = np.empty(len(residuals))
    for fold in range(FOLDS):
        others = [other for other in range(FOLDS) if other != fold]
        x = np.vstack([held_out(other, fold) for other in others])
        y = np.concatenate([residuals[folds == other] for other in others])
        x *= (scale := np.linalg.norm(x, axis=0)) > _ROUNDING * np.linalg.norm(y)
        scale = scale.clip(1e-100)
        # The small ridge makes the solution unique where two models agree.
        x, y = np.vstack([x / scale, 1e-3 * np.eye(len(models))]), np.r_[y, np.zeros(len(models))]
        weights = optimize.nnls(x, y, maxiter=100 * len(models))[0] / scale
        # Where no model helps, any of them still gives a fair test.
        predictions[folds == fold] = held_out(fold, fold) @ (
            weights if weights.any() else np.full(len(models), 1 / len(models))
        )
    return predictions
