"""Doubly robust estimates (Dudík, Langford and Li, 2011) of several policies, with intervals.

A row's score for a policy is the reward that the reward model predicts for the policy, plus the
model's residual on the logged action times the importance weight. That weight is the policy's
probability of the logged action, divided by the propensity. The estimate is the mean score.
docs/methods/off-policy.md has the formulas of the interval.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mlmdp.tables._offpolicy.decisions import Decisions

# The order of the policies in every array. From FIRST_CONSTANT on, each always takes one action.
TARGET, LOGGING, UNIFORM, FIRST_CONSTANT = range(4)

# At this effective sample size, the residuals of a policy's own rows count as much for its variance
# as those of all the rows do.
_POOLING_ROWS = 30
_RULE_OF_THREE = 3.0  # n rows miss an event of probability 3 / n once in twenty times
# Where the log has no rows, the reward model may err by this many standard deviations of reward.
_EXTRAPOLATION_ERROR = 2.0

Array = NDArray[np.float64]
Index = NDArray[np.intp]


@dataclass
class Estimates:
    """Estimates with their 95% intervals. Each array has an entry for each policy.

    Attributes
    ----------
    effective_rows : array
        Kish's effective number of decisions.
    effective_clusters : array
        The same for the clusters, or for the decisions if there are none.
    design_effect : array
        The factor, at least 1, by which the clusters raise the variance.
    unsupported : array
        The share of the policy's actions that the log never tried in such rows.
    weight_deficit : array
        By how much the mean importance weight is below 1, beyond two standard errors.
    """

    values: Array
    lows: Array
    highs: Array
    effective_rows: Array
    effective_clusters: Array
    design_effect: Array
    unsupported: Array
    weight_deficit: Array


class _Moments:
    """Running sums over independent units, from which each mean and its interval follow.

    With s a unit's sample weight, which sums to 1 over the units, w its importance weight and e its
    residual, the sums are:

    "1", "score", "score²", "score³"   each times s, s² and s³, along the first axis
    "w"                                times s and s²
    "w²"                               times s² and s² e²
    "e²"                               times s
    """

    def __init__(self) -> None:
        self._sums: dict[str, Any] = defaultdict(float)

    def add(
        self, counts: Any, sample_weights: Array, scores: Array, weights: Array, residuals: Array
    ) -> None:
        """Add `counts` copies of each unit."""
        sums, squares = self._sums, scores * scores
        powers = counts * np.array([sample_weights, sample_weights**2, sample_weights**3])
        for name, values in (("score", scores), ("score²", squares), ("score³", squares * scores)):
            sums[name] += powers @ values
        sums["1"] += powers.sum(axis=1)
        sums["w"] += powers[:2] @ weights
        sums["w²"] += np.array([powers[1], powers[1] * residuals**2]) @ (weights * weights)
        sums["e²"] += powers[0] @ residuals**2

    @property
    def mean(self) -> Array:
        return np.asarray(self._sums["score"][0])

    @property
    def mean_weight(self) -> Array:
        return np.asarray(self._sums["w"][0])

    @property
    def effective_rows(self) -> Array:
        return np.asarray(self.mean_weight**2 / self._sums["w²"][0].clip(1e-300))

    @property
    def variance(self) -> Array:
        """The variance of the mean."""
        sums, mean = self._sums, self.mean
        variance = sums["score²"][1] - 2 * mean * sums["score"][1] + mean**2 * sums["1"][1]
        return np.asarray(variance.clip(0))

    def weight_deficit(self) -> Array:
        """The mean importance weight is 1 in expectation, less the share that lacks support."""
        variance = self._sums["w²"][0] - 2 * self._sums["w"][1] + self._sums["1"][1]
        return np.asarray((1 - self.mean_weight - 2 * np.sqrt(variance.clip(0))).clip(0))

    def margins(self, inflation: Array) -> tuple[Array, Array]:
        """How far the interval reaches below the mean and above it, with the variance inflated."""
        s3, mean, variance, n = self._sums["1"][2], self.mean, self.variance, self.effective_rows
        first, second, third = self._sums["score"], self._sums["score²"], self._sums["score³"]
        # The third central moment of the mean.
        skew = third[2] - 3 * mean * second[2] + 3 * mean**2 * first[2] - mean**3 * s3
        # A few heavily weighted rows can have small residuals by luck.
        squared_weights, own_noise = self._sums["w²"]
        missed_noise = (self._sums["e²"] * squared_weights - own_noise).clip(0)
        missed_noise = missed_noise * _POOLING_ROWS / (_POOLING_ROWS + n)
        # As in Wilson's interval, each end uses the variance that would hold at that end, which
        # changes with the mean at this slope. The clipping is a bound that the moments obey, but
        # that rounding can break when the scores are nearly equal.
        slope = (skew / variance.clip(1e-30)).clip(-np.sqrt(variance), np.sqrt(variance))
        variance = (variance + missed_noise) * inflation
        t = special.stdtrit((n - 1).clip(2), 0.975)
        down, up = ((side * t**2 * slope / 2).clip(0) for side in (-1, 1))
        return down + np.sqrt(down**2 + t**2 * variance), up + np.sqrt(up**2 + t**2 * variance)


class _ClusterMoments(_Moments):
    """Moments whose units are clusters, each with the weighted means of its decisions."""

    def __init__(self, clusters: Index) -> None:
        super().__init__()
        self._clusters, self._last_entry = clusters, np.zeros(clusters.max() + 1, np.intp)
        np.maximum.at(self._last_entry, clusters, np.arange(len(clusters)))
        self._unfinished: Any = 0.0  # the sums of a cluster that goes on in the next chunk

    def add_entries(
        self, entries: Index, mass: Array, scores: Array, weights: Array, residuals: Array
    ) -> None:
        """`mass` is the sum of the sample weights of each entry's decisions."""
        clusters = self._clusters[entries]
        terms = mass[:, None] * np.c_[np.ones(len(mass)), residuals, scores, weights]
        sums = np.add.reduceat(terms, np.flatnonzero(np.diff(clusters, prepend=-1)))
        sums[0] += self._unfinished
        self._unfinished = 0.0
        if entries[-1] != self._last_entry[clusters[-1]]:
            sums, self._unfinished = sums[:-1], sums[-1]
        means = sums[:, 1:] / sums[:, :1]
        mean_scores, mean_weights = np.hsplit(means[:, 1:], 2)
        self.add(1, sums[:, 0], mean_scores, mean_weights, means[:, 0])


class DoublyRobust:
    """Accumulates the scores of several policies, a chunk of decisions at a time.

    It estimates each policy's value, and how far the target and the logging policy are from each.
    Inside, rewards are centred and divided by their range, so that their cubes stay finite.

    Parameters
    ----------
    decisions : Decisions
    sample_weights : array
        The weight of a decision, for each entry.

    Attributes
    ----------
    weighted_rows : float
        The effective number of decisions under the sample weights alone.
    """

    def __init__(self, decisions: Decisions, sample_weights: Array) -> None:
        rewards, counts = decisions.rewards, decisions.counts
        self._sample_weights = sample_weights / (counts @ sample_weights)
        self._range = rewards.min(), rewards.max()
        self._centre, self._unit = np.average(rewards, weights=counts), np.ptp(rewards) or 1.0
        scaled = (rewards - self._centre) / self._unit
        central = (decisions.quantiles([0.005, 0.995]) - self._centre) / self._unit
        self._central_range = central if central[0] < central[1] else (scaled.min(), scaled.max())
        self._deviation = np.sqrt(np.average(scaled**2, weights=counts))
        # The moments have three blocks of columns: each policy's score, the target's lead over
        # each, and the logging policy's.
        self._moments = _Moments()
        self._clusters = None if decisions.clusters is None else _ClusterMoments(decisions.clusters)
        self._unsupported: Any = 0.0
        self.weighted_rows = 1 / float(counts @ self._sample_weights**2)

    def add(
        self,
        entries: Index,
        counts: Array,
        predicted: Array,
        weights: Array,
        residuals: Array,
        unsupported: Array,
    ) -> None:
        """Add the scores of `counts` decisions from each of these entries.

        `predicted` rewards, importance `weights` and the probability of an `unsupported` action are
        arrays of (entries, policies). A cluster's entries must come one after another, in order.
        """
        sample_weights, residuals = self._sample_weights[entries], residuals / self._unit
        scores = (predicted - self._centre) / self._unit + weights * residuals[:, None]
        scores, weights = (
            np.hstack([x, x[:, [TARGET]] - x, x[:, [LOGGING]] - x]) for x in (scores, weights)
        )
        weights, mass = abs(weights), counts * sample_weights
        self._moments.add(counts, sample_weights, scores, weights, residuals)
        if self._clusters is not None:
            self._clusters.add_entries(entries, mass, scores, weights, residuals)
        self._unsupported += mass @ unsupported

    def _block(self, values: Any, subject: int | None) -> Array:
        """The columns of the policies' values, or of a `subject`'s lead over each."""
        return np.asarray(np.reshape(values, (3, -1))[0 if subject is None else 1 + subject])

    def _margins(self, inflation: Array, subject: int | None) -> tuple[Array, Array]:
        inflation = np.tile(inflation, 3)
        margins = np.array(self._moments.margins(inflation))
        if self._clusters is not None:
            # With few clusters, the variance about their own mean is too small.
            n = self._clusters.effective_rows.clip(2)
            margins = np.maximum(margins, self._clusters.margins(inflation * n / (n - 1)))
        return self._block(margins[0], subject), self._block(margins[1], subject)

    def _unseen(self, subject: int | None) -> Array:
        """The probability of an outcome that the log may have missed."""
        effective_rows = self._block(self._moments.effective_rows, subject)
        return _RULE_OF_THREE / effective_rows.clip(_RULE_OF_THREE)

    def _weight_deficit(self) -> Array:
        return self._block((self._clusters or self._moments).weight_deficit(), None)

    def _extrapolation_margin(self) -> Array:
        """The allowance for the part of each policy that only the reward model speaks for."""
        share = np.maximum(self._unsupported, self._weight_deficit())
        return np.asarray(share * _EXTRAPOLATION_ERROR * self._deviation)

    def values(self, instability: float) -> Estimates:
        """Each policy's value.

        `instability` is the share of rows in which a learned target policy could easily have been
        different. There each fold's rewards chose the actions in the other folds, so the folds'
        scores are correlated, which can double the variance.
        """
        moments, (lowest, highest) = self._moments, self._central_range
        mean, units = self._block(moments.mean, None), self._clusters or moments
        down, up = self._margins(1 + instability * (np.arange(len(mean)) == TARGET), None)
        unseen, extrapolation = self._unseen(None), self._extrapolation_margin()
        mean = mean.clip(*((end - self._centre) / self._unit for end in self._range))
        low = mean - np.maximum(down, unseen * (mean - lowest)) - extrapolation
        high = mean + np.maximum(up, unseen * (highest - mean)) + extrapolation
        unscaled = self._centre + self._unit * np.array([mean, low, high])
        mean, low, high = unscaled.clip(*self._range)
        design_effect = (units.variance / moments.variance.clip(1e-30)).clip(1)
        return Estimates(
            mean, low, high, self._block(moments.effective_rows, None),
            self._block(units.effective_rows, None), self._block(design_effect, None),
            self._unsupported, self._weight_deficit(),
        )  # fmt: skip

    def differences(self, subject: int, instability: float) -> Estimates:
        """The value of TARGET or LOGGING minus each policy's, with intervals from paired scores.

        The other fields describe each policy itself, as in `values`.
        """
        each, extrapolation = self.values(instability), self._extrapolation_margin()
        down, up = self._margins(np.full(len(each.values), 1 + instability), subject)
        # Half of the mean weight estimates the share of rows in which the two policies differ.
        differing = (self._block(self._moments.mean_weight, subject) / 2).clip(0, 1)
        unseen = self._unseen(subject) * differing * np.ptp(self._central_range)
        extrapolation = extrapolation + extrapolation[subject]
        difference, unit = each.values[subject] - each.values, self._unit
        low = (difference - unit * (np.maximum(down, unseen) + extrapolation)).clip(-unit)
        high = (difference + unit * (np.maximum(up, unseen) + extrapolation)).clip(max=unit)
        return replace(each, values=difference, lows=low, highs=high)
