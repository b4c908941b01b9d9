"""The features on which a policy's value function is estimated. They are not the critics' own.

A basis is a matrix with a row for each step of the log. Each log gets a poor and a rich one, so
that the distance between their estimates shows how much the choice of features matters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlmdp._episodes.fitting import standardisation
from mlmdp._episodes.log import EpisodeLog, Index
from mlmdp_fast.offline.ensemble import Inputs

# A dense array in single precision, or a sparse one.
Basis = Any
Array = NDArray[Any]
_STEP_BINS, _LEAST_KNOTS, _MOST_BY_TIME = 16, 3, 64
_ROWS_PER_FEATURE, _LEAST_RANDOM, _MOST_RANDOM = 40, 16, 128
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


def _hats(log: EpisodeLog, knots: int) -> NDArray[np.float32]:
    """Piecewise linear functions of the step, which add up to 1."""
    knots = min(knots, log.longest)
    position = log.step * (knots - 1) / max(log.longest - 1, 1)
    return np.maximum(1 - abs(position[:, None] - np.arange(knots)), 0).astype(np.float32)


def _affordable(log: EpisodeLog, size: int, least: int, most: int) -> int:
    """How many groups of `size` features the steps that took one action can bear."""
    groups = len(log.actions) / len(log.labels) / _ROWS_PER_FEATURE / size
    return int(max(min(groups, most), least))


def _random_relu(z: Array, count: int, random: np.random.Generator) -> Array:
    """Each feature uses one to three coordinates, and has its kink at one of the log's rows."""
    slopes = random.normal(size=(z.shape[1], count))
    slopes *= random.random(slopes.shape).argsort(axis=0) < random.integers(1, 4, count)
    slopes = (slopes / np.linalg.norm(slopes, axis=0)).astype(np.float32)
    features = z @ slopes
    features -= features[random.integers(len(z), size=count), np.arange(count)]
    return np.asarray(np.maximum(features, 0, out=features))


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(
        len(first), first.shape[1] * second.shape[1]
    )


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
    """The features that serve any policy on one log.

    Attributes
    ----------
    shared : list
        The poor basis and then the rich one. Flags for states need no second, unless time matters.
    history : array
        Features of the earlier steps, for a log whose observations leave something out.
    states : array of int or None
        With discrete observations, each row's state.
    weight_ridge : float
        The penalty that keeps the balancing weights from growing without limit.
    """

    def __init__(self, log: EpisodeLog, critics_values: Array, random: np.random.Generator) -> None:
        self.states: Index | None = None
        values = standardised(critics_values[:, None]).astype(np.float32)
        if log.discrete:
            self._for_states(log, values)
        else:
            self._for_coordinates(log, values, random)

    def _for_states(self, log: EpisodeLog, values: Array) -> None:
        names, self.states = np.unique(log.observations[:, 0], return_inverse=True)
        flags = _flags(self.states, len(names))
        self.shared = [common := joined(flags, _step_flags(log), values)]
        if log.time_limit is not None or log.step_matters:
            knots = _LEAST_KNOTS - 1, _affordable(log, len(names), _LEAST_KNOTS, _STEP_BINS)
            by_time = ([flags * hat[:, None] for hat in _hats(log, n).T] for n in knots)
            self.shared = [joined(common, *parts) for parts in by_time]
        self.history = _history(log, values[:, :0])
        # A loop among a few noisy steps is an accident, and must not get a huge weight.
        self.weight_ridge = _LEAST_TABLE_RIDGE + _TABLE_RIDGE * _randomness(log, self.states)

    def _for_coordinates(self, log: EpisodeLog, values: Array, random: np.random.Generator) -> None:
        z = Inputs(standardisation(log, False))(log.observations, log.step).astype(np.float32)
        self.history = _history(log, np.c_[values, z[:, :_MOST_LINEAR]])
        self.weight_ridge = _WEIGHT_RIDGE
        slopes = joined(values, z) if z.shape[1] <= _MOST_LINEAR else values
        self._linear = joined(np.ones((len(z), 1)), slopes)
        common = joined(_step_flags(log).astype(np.float32).toarray(), values, z)
        size = self._linear.shape[1]
        knots = _affordable(log, 2 * size, _LEAST_KNOTS, _MOST_BY_TIME // size)
        count = _affordable(log, 1, _LEAST_RANDOM, _MOST_RANDOM)
        # The rich basis comes first, so that its parts are freed before the poor one is made.
        rich = joined(
            common,
            _products(slopes, _hats(log, knots)[:, 1:]),
            _random_relu(joined(z, values, standardised(log.step[:, None] * 1.0)), count, random),
        )
        self.shared = [joined(common, _products(slopes, _hats(log, _LEAST_KNOTS)[:, 1:])), rich]

    def by_action(self, actions: Index) -> Array | None:
        """Features that let a policy's value jump where its action changes."""
        if self.states is not None:
            return None
        counts = np.bincount(actions[actions >= 0])
        others = np.argsort(-counts, kind="stable")[1:4]
        others = others[counts[others] >= 0.02 * len(actions)]
        return _products((actions[:, None] == others).astype(np.float32), self._linear)
