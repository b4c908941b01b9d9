"""The features on which a policy's value function is estimated. They are not the critics' own.

A basis is a matrix with a row for each step of the log. Each log gets a poor and a rich one, so
that the distance between their estimates shows how much the choice of features matters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from mlmdp._episodes.fitting import standardisation
from mlmdp._episodes.log import Array, EpisodeLog, Index
from mlmdp_fast.offline.ensemble import Inputs

# A dense array in single precision, or a sparse one.
Basis = Any
_STEP_BINS, _TIME_KNOTS = 16, 3
_ROWS_PER_FEATURE, _LEAST_RANDOM, _MOST_RANDOM = 40, 16, 160
_MOST_LINEAR = 24  # more coordinates than this are multiplied by nothing
_MOST_LAGS = 8
_WEIGHT_RIDGE, _LEAST_TABLE_RIDGE, _TABLE_RIDGE = 0.03, 0.001, 0.5
_INTERCEPT = 10.0  # a feature this large is hardly penalised


def _flags(index: Index, count: int) -> Any:
    return sparse.csr_array(
        (np.ones(len(index)), index, np.arange(len(index) + 1)), (len(index), count)
    )


def _step_flags(log: EpisodeLog) -> Any:
    """A flag for each step, or for each range of steps. Sparse late steps share one."""
    if log.time_limit is not None:
        bins = log.step * min(log.longest, _STEP_BINS) // log.longest
    else:
        edges = np.unique(np.quantile(log.step, np.arange(_STEP_BINS) / _STEP_BINS, method="lower"))
        bins = edges.searchsorted(log.step, "right") - 1
    return _INTERCEPT * _flags(bins, int(bins.max()) + 1)


def _hats(log: EpisodeLog) -> Array:
    """Piecewise linear functions of the step, which add up to 1."""
    knots = min(_TIME_KNOTS, log.longest)
    position = log.step * (knots - 1) / max(log.longest - 1, 1)
    return np.asarray(np.maximum(1 - abs(position[:, None] - np.arange(knots)), 0))


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def standardised(columns: Array) -> Array:
    deviations = columns.std(axis=0)
    varies = deviations > 1e-9 * abs(columns).max(axis=0)
    return np.asarray((columns - columns.mean(axis=0))[:, varies] / deviations[varies])


def joined(*parts: Any) -> Basis:
    if sparse.issparse(parts[0]):
        return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")
    return np.concatenate(parts, axis=1, dtype=np.float32)


def _history(log: EpisodeLog, summaries: Array) -> Array:
    """What came before each step.

    That is the last reward and action, the scaled sums of all the earlier ones, and the last change
    in each of the `summaries` of the state.
    """
    common = np.argsort(-np.bincount(log.actions), kind="stable")[:-1][:_MOST_LAGS]
    past = standardised(np.c_[log.rewards, log.actions[:, None] == common])
    totals = np.cumsum(past, axis=0) - past
    totals -= totals[log.starts][log.episode]
    later = (log.step > 0)[:, None]
    changes = standardised(later * (summaries - np.roll(summaries, 1, axis=0)))[:, :_MOST_LAGS]
    totals /= np.sqrt(log.step.clip(1))[:, None]
    return np.arcsinh(np.c_[later * np.roll(past, 1, axis=0), totals, changes], dtype=np.float32)


def _randomness(log: EpisodeLog, states: Index) -> float:
    """How often the same action in the same state led to different states."""
    following = np.roll(states, -1)
    following[log.ends] = -1
    rows = np.delete(np.arange(len(states)), log.ends[~log.terminated])
    pairs = states[rows] * len(log.labels) + log.actions[rows]
    order = np.argsort(pairs, kind="stable")
    differs = np.diff(following[rows][order])[np.diff(pairs[order]) == 0] != 0
    return float(differs.mean()) if len(differs) else 1.0


class Bases:
    """The poor and the rich basis of a log, in `shared`. Either serves any policy.

    With discrete observations, `states` has each row's state, and the bases are flags for those.
    """

    def __init__(self, log: EpisodeLog, critics_values: Array, random: np.random.Generator) -> None:
        self.states: Index | None = None
        steps, hats = _step_flags(log), _hats(log).astype(np.float32)
        values = standardised(critics_values[:, None]).astype(np.float32)
        if log.discrete:
            names, states = np.unique(log.observations[:, 0], return_inverse=True)
            self.states, flags = states, _flags(states, len(names))
            self.shared, self.history = [joined(flags, steps, values)], _history(log, values[:, :0])
            if log.time_limit is not None:
                by_time = (flags * hat[:, None] for hat in hats.T)
                self.shared.append(joined(self.shared[0], *by_time))
            # A loop among a few noisy steps is an accident, and must not get a huge weight.
            self.weight_ridge = _LEAST_TABLE_RIDGE + _TABLE_RIDGE * _randomness(log, states)
            return
        z = Inputs(standardisation(log, False))(log.observations, log.step).astype(np.float32)
        width, self.weight_ridge = z.shape[1], _WEIGHT_RIDGE
        self.history = _history(log, np.c_[values, z[:, :_MOST_LINEAR]])
        self._linear = np.c_[
            np.ones(len(z), np.float32), values, z[:, : width * (width <= _MOST_LINEAR)]
        ]
        poor = joined(
            steps.astype(np.float32).toarray(),
            values,
            z,
            _products(self._linear[:, 1:], hats[:, 1:]),
        )

        count = int(
            np.clip(len(z) / len(log.labels) / _ROWS_PER_FEATURE, _LEAST_RANDOM, _MOST_RANDOM)
        )
        z = np.c_[z, values, standardised(log.step[:, None] * 1.0)].astype(np.float32)
        # A ReLU feature uses a few coordinates, and has its kink at one of the log's rows.
        slopes = random.normal(size=(z.shape[1], count))
        ranks = random.random(slopes.shape).argsort(axis=0)
        slopes *= ranks < random.integers(1, 4, count)
        slopes = (slopes / np.linalg.norm(slopes, axis=0)).astype(np.float32)
        kinks = (z[random.integers(len(z), size=count)] * slopes.T).sum(axis=1)
        self.shared = [poor, joined(poor, np.maximum(z @ slopes - kinks, 0))]

    def by_action(self, actions: Index) -> Array | None:
        """Features that let a policy's value jump where its action changes."""
        if self.states is not None:
            return None
        counts = np.bincount(actions)
        others = np.argsort(-counts, kind="stable")[1:4]
        others = others[counts[others] >= 0.02 * len(actions)]
        return _products((actions[:, None] == others).astype(np.float32), self._linear)
