"""The part of the Bellman error that a richer model predicts on held-out episodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from mlmdp._diagnosis import richer_model
from mlmdp._diagnosis.least_squares import LeastSquares, StateFeatures, members
from mlmdp._episodes.log import Array, EpisodeLog, Index, Mask
from mlmdp._support import checks
from mlmdp.features import Dense, Features, Function, OneHot

LEAST_EPISODES = 2 * richer_model.FOLDS
_POOLED_BACKUPS = 50
_RIDGE = 1.0
_MOST_LEVERAGE = 0.8  # on average; beyond it, too little of the errors is left to examine
_NEGLIGIBLE = 1e-6  # of the targets' size: observations are often in single precision


class OnNumbers(Function):
    """A function of an observation's numbers as the log has encoded them."""

    def __repr__(self) -> str:
        return repr(self.features)


def is_one_hot(features: Features) -> bool:
    """Whether each observation that a log can hold has weights of its own."""
    return isinstance(features.features if isinstance(features, OnNumbers) else features, OneHot)


@dataclass(frozen=True)
class HeldOut:
    """For each row of the log that could be used, what was found with its fold held out.

    Attributes
    ----------
    rows, states : array of int
        Its index in the log, and a number that rows with the same observation share.
    errors, predictions : array
        The Bellman error and the richer model's prediction, each less its linear fit in the fold.
    directions : array
        The predictions, scaled to a mean square of 1 in each fold.
    inflation : array
        What restores an error's variance, which that fit has lowered.
    values : (float, float)
        The least and greatest value of a next state in the targets.
    size : float
        The largest target. No misfit can exceed it.
    is_overfitted : bool
        Whether the rows are so few that the features fit whatever they hold.
    fits_constant : bool
        Whether the features can add the same amount to every estimate.
    """

    rows: Index
    episodes: Index
    states: Index
    errors: Array
    predictions: Array
    directions: Array
    inflation: Array
    values: tuple[float, float]
    size: float
    is_overfitted: bool
    fits_constant: bool

    @property
    def is_shown(self) -> bool:
        return bool(self.misfit()[1][0] > 0)

    def misfit(self, labels: Index | None = None) -> tuple[Array, Array, Array]:
        """For the rows of each label, or for all: the estimate, and the ends of its 95% interval.

        The estimate is the errors' component along the predictions, which is at most the root mean
        square of their expectation.
        """
        labels = np.zeros(len(self.rows), np.intp) if labels is None else labels
        counts = np.bincount(labels).clip(1)
        sizes = np.sqrt(np.bincount(labels, self.directions**2) / counts)
        unit = self.directions / sizes.clip(1e-9)[labels]
        estimate = np.bincount(labels, self.errors * unit) / counts
        influence = (self.errors - estimate[labels] * unit) * self.inflation * unit
        influence += estimate[labels] * (unit**2 - 1) / 2
        n = self.episodes.max() + 1
        clusters, which = np.unique(labels * n + self.episodes, return_inverse=True)
        variance = np.bincount(clusters // n, np.bincount(which, influence) ** 2) / counts**2
        freedom = (np.bincount(clusters // n) - 1).clip(1)
        # Each fold trains the others' models, which at most doubles the variance.
        half = special.stdtrit(freedom, 0.975) * np.sqrt(2 * variance * (1 + 1 / freedom))
        low = np.where(estimate - half > _NEGLIGIBLE * self.size, estimate - half, 0)
        if self.is_overfitted and not low.any():
            half = np.maximum(half, self.size - estimate.clip(0))
        # Its true value is not negative, so a negative estimate says no more than 0 does.
        return estimate.clip(0), low, estimate.clip(0) + half


def _states(log: EpisodeLog, features: Features) -> tuple[StateFeatures, Index, Index]:
    """The features of the distinct observations, and each row's state and next state, or -1."""
    goes_on = np.flatnonzero(~log.terminated & np.isfinite(log.last_observations).all(axis=1))
    points = np.vstack([log.observations, log.last_observations[goes_on]]) + 0.0
    as_bytes = np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel()
    _, first, states = np.unique(as_bytes, return_index=True, return_inverse=True)
    if isinstance(features, Function) and not isinstance(features, OnNumbers):
        places = np.r_[log.episode, goes_on], np.r_[log.step, log.lengths[goes_on]]
        seen = list(map(log.original, *(part[first].tolist() for part in places)))
    elif isinstance(features, Dense) and points.shape[1] % features.d == 0:
        seen = list(points[first].reshape(len(first), -1, features.d))
    else:
        seen = list(points[first])
    here = states[: len(log.actions)]
    following = np.roll(here, -1)
    following[log.ends] = -1
    following[log.ends[goes_on]] = states[len(here) :]
    return StateFeatures.of(features, seen), here, following


def _next_values(
    log: EpisodeLog,
    table: StateFeatures,
    rows: Index,
    pairs: tuple[Array, Index],
    following: Index,
    allowed: Mask,
    pooled: bool,
) -> Array:
    """V(s') for each of the rows, by least-squares value iteration on all of them.

    The test is valid for any V. This one is what an agent with these features would plan with.
    """
    later = np.cumsum(log.rewards[::-1])[::-1]
    to_go = later - np.append(later, 0)[log.ends + 1][log.episode]
    low, high = min(to_go.min(), 0), max(to_go.max(), 0)
    rewards, steps, values = log.rewards[rows], log.step[rows], np.zeros(len(rows))

    def back_up(regression: LeastSquares, fitted: Index, before: Index) -> None:
        weights = regression.weights((rewards + values)[fitted], table.n_blocks, _RIDGE)
        before = before[following[before] >= 0]
        if len(before) > len(table.rows) / 2:
            estimates = table.estimates(weights)[following[before]]
        else:
            estimates = table.estimates(weights, following[before])
        values[before] = np.where(allowed[before], estimates, -np.inf).max(axis=1).clip(low, high)

    if pooled:
        regression, every = LeastSquares(*pairs), np.arange(len(rows))
        for _ in range(min(log.longest - 1, _POOLED_BACKUPS)):
            back_up(regression, every, every)
        return values
    by_step = list(members(steps))
    for fitted, before in zip(by_step[:0:-1], by_step[-2::-1], strict=False):
        back_up(LeastSquares(pairs[0][fitted], pairs[1][fitted]), fitted, before)
    return values


def _action_indices(log: EpisodeLog, n_actions: int) -> Index:
    """The features' index of each of the log's actions."""
    if len(log.labels) == n_actions:
        return np.arange(n_actions)
    if all(isinstance(label, int) and 0 <= label < n_actions for label in log.labels):
        return np.array(log.labels)
    raise ValueError(
        f"the log has {len(log.labels)} different actions, and the features have {n_actions}: "
        f"give features for each of the log's, in sorted order, or number them from 0"
    )


def _usable_rows(
    log: EpisodeLog, following: Index, pooled: bool, random: np.random.Generator
) -> Index:
    """A step is of no use if its episode went on, and the log does not say where to.

    Leaving out only those would choose rows by their outcome. So at each step the same share of the
    rows that terminate is left out too.
    """
    is_lost, terminates = np.zeros((2, len(following)), bool)
    is_over = log.terminated | ((log.lengths == log.longest) & (not pooled or log.longest == 1))
    is_lost[log.ends], terminates[log.ends] = ~is_over & (following[log.ends] < 0), log.terminated
    if is_lost.any():
        share = np.bincount(log.step, is_lost) / np.bincount(log.step, ~terminates).clip(1)
        is_lost |= terminates & (random.random(len(following)) < share[log.step])
    return np.flatnonzero(~is_lost)


def hold_out(
    log: EpisodeLog, features: Features, pooled: bool, sees_step: bool, seed: int | None
) -> HeldOut:
    """With `pooled`, all steps share their weights. `sees_step` is about the richer model.

    The noise of the next values can hide a misfit in the rewards. So if none is shown, the value
    function 0 is tried too. Each of the two raises a false alarm with probability 2.5%.
    """
    random = np.random.default_rng(checks.stream(seed, "rows"))
    table, states, following = _states(log, features)
    indices = _action_indices(log, table.blocks.shape[1])
    allowed = np.zeros((len(states), table.blocks.shape[1]), bool)
    allowed[:, indices] = np.roll(log.allowed, -1, axis=0)
    allowed[log.ends[:, None], indices] = log.last_allowed
    rows = _usable_rows(log, following, pooled, random)
    episodes = np.unique(log.episode[rows], return_inverse=True)[1]
    if (count := episodes.max(initial=-1) + 1) < LEAST_EPISODES:
        raise ValueError(
            f"some episodes must be held out, and there are {count}: give at least {LEAST_EPISODES}"
        )
    states, steps, actions = (
        states[rows],
        log.step[rows].astype(np.intp),
        indices[log.actions[rows]],
    )
    x, blocks = table.of_pairs(states, actions)
    values = _next_values(log, table, rows, (x, blocks), following[rows], allowed[rows], pooled)

    folds = (random.permutation(count) % richer_model.FOLDS)[episodes]
    groups = (blocks + (0 if pooled else steps * table.n_blocks)) * richer_model.FOLDS + folds
    linear = LeastSquares(x, np.unique(groups, return_inverse=True)[1])
    inflation = 1 / np.sqrt((1 - (leverages := linear.leverages())).clip(1e-6))
    is_overfitted = bool(leverages.mean() > _MOST_LEVERAGE) and not is_one_hot(features)
    fits_constant = bool(np.mean(linear.residuals(np.ones(len(rows))) ** 2) < 1e-4)

    n_actions = table.blocks.shape[1]
    inputs = [log.observations[rows]] + [x] * (table.rows.shape[1] > 1 or log.discrete)
    tables, groupings = [states * n_actions + actions], [np.zeros_like(actions), actions]
    if sees_step:
        tables += [tables[0] * log.longest + steps]
        groupings += [steps, steps * n_actions + actions]
        inputs[0] = np.c_[inputs[0], steps]

    def test(values: Array) -> HeldOut:
        targets = log.rewards[rows] + values
        errors = linear.residuals(targets / (size := float(abs(targets).max()) or 1.0))
        predictions = richer_model.predict(errors, linear, folds, inputs, tables, groupings, random)
        sizes = richer_model.fold_rms(predictions, folds)
        directions = np.where(sizes > 1e-12, predictions / sizes.clip(1e-12), 0)
        return HeldOut(
            rows, episodes, states, size * errors, size * predictions, directions, inflation,
            (float(values.min()), float(values.max())), size, is_overfitted, fits_constant,
        )  # fmt: skip

    found = test(values)
    if found.is_shown or not (values.any() and found.directions.any()):
        return found
    return of_rewards if (of_rewards := test(0 * values)).is_shown else found
