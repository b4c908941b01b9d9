"""Turns several estimates of a policy's value into one interval, or says why the log cannot tell.

Each estimate's standard error leaves out its bias. So the interval covers all of them, and widens
for the steps at which the policy would take an action that the log has not tried.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from mlmdp._episodes import bases, doubly_robust
from mlmdp._episodes.doubly_robust import Fit
from mlmdp._episodes.log import Array, EpisodeLog, Index
from mlmdp._episodes.support import Support, find_support, propensities_fit, seen_once

LEAST_EFFECTIVE = 20  # episodes
_MOST_UNTRIED = 0.2  # the share of the policy's episodes that take an untried action
_HOPELESS = 0.3  # with this share of untried rows, nothing is fitted
_LONG = 50  # steps of a mean episode, beyond which the errors of a basis add up to anything
_MOST_NEGATIVE = 0.3  # of the weights, as a share of the positive ones
_NEARLY_AS_EFFECTIVE = 1 / 3
_LONGER = 10  # with no time limit, an untried action may make an episode so many times as long
_HISTORY_LEVEL, _Z_DISAGREES = 0.01, 2.5


@dataclass
class Valuation:
    """What the log says of one policy.

    Attributes
    ----------
    estimates : list of array
        The episodes' scores under each estimate. The first gives the `value`.
    below, above : float
        How far the untried actions could move the value.
    cause : str
        Why the log cannot tell, or the empty string if it can.
    """

    estimates: list[Array]
    effective_episodes: float
    below: float = 0.0
    above: float = 0.0
    cause: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def value(self) -> float:
        return float(self.estimates[0].mean())


def _interval(scores: Array) -> tuple[float, float]:
    """Student's interval, lengthened on the side of the scores' longer tail."""
    n, mean, deviation = len(scores), float(scores.mean()), float(scores.std())
    if n < 2:
        return -math.inf, math.inf
    skew = float((((scores - mean) / (deviation or 1)) ** 3).mean())
    quantile, error = special.stdtrit(n - 1, 0.975), deviation / math.sqrt(n - 1)
    shift = skew * (2 * quantile**2 + 1) / (6 * math.sqrt(n))
    return mean - error * (quantile + max(-shift, 0)), mean + error * (quantile + max(shift, 0))


def interval(own: Valuation, other: Valuation | None = None) -> tuple[float, float]:
    """The 95% interval of a value, or of its lead over an `other` value."""
    other = other or Valuation([np.zeros(1)], 0)
    ends = [_interval(a - b) for a in own.estimates for b in other.estimates]
    low, high = min(low for low, _ in ends), max(high for _, high in ends)
    return float(low - own.below - other.above), float(high + own.above + other.below)


def possible_returns(log: EpisodeLog, longer: float = math.inf) -> tuple[float, float]:
    """The least and the greatest return, with rewards and a time limit like the log's.

    Without a time limit, episodes may be so many times `longer` than the log's longest.
    """
    ongoing = np.delete(log.rewards, log.ends[log.terminated])
    steps = longer * log.longest if log.time_limit is None else log.time_limit - 1
    low, high = ongoing.min(initial=0), ongoing.max(initial=0)
    return (
        float(log.rewards.min() + (low and low * steps)),
        float(log.rewards.max() + (high and high * steps)),
    )


def _effective_episodes(log: EpisodeLog, weights: Array) -> float:
    """The effective sample size of the episodes' total weights, or of the rows' if that is less."""
    if (total := weights.sum()) <= 0:
        return 0.0
    by_episode = np.bincount(log.episode, abs(weights)) / log.lengths
    by_row = total * len(log.lengths) / (weights**2).sum()
    return float(min(by_episode.sum() ** 2 / (by_episode**2).sum(), by_row, len(log.lengths)))


def _history_matters(log: EpisodeLog, basis: bases.Basis, history: Array, fit: Fit) -> bool:
    """Whether the steps before predict the errors of the logging policy's value function."""
    rows = np.flatnonzero(fit.weights)[:100_000]
    x, past = basis[rows].astype(float), history[rows]
    gram = x.T @ x
    if sparse.issparse(gram):
        past = past - x @ sparse.linalg.splu(
            (gram + sparse.eye_array(gram.shape[0])).tocsc()
        ).solve(x.T @ past)
    else:
        past = past - x @ np.linalg.solve(gram + np.eye(len(gram)), x.T @ past)
    sums = np.array([np.bincount(log.episode[rows], one * fit.errors[rows]) for one in past.T])
    if not sums.any():
        return False
    total = sums.sum(axis=1)
    statistic = total @ np.linalg.pinv(sums @ sums.T, 1e-9, hermitian=True) @ total
    return bool(special.chdtrc(len(total), statistic) < _HISTORY_LEVEL)


class Valuer:
    """Values any policy on one log.

    `predicted` has the logging policy's probabilities in each row, and `critics_values` the value
    of its state. Both come from members that were not fitted to that row.
    """

    def __init__(
        self,
        log: EpisodeLog,
        predicted: NDArray[np.floating],
        critics_values: Array,
        random: np.random.Generator,
    ) -> None:
        self._log, self._predicted = log, predicted
        self._bases = bases.Bases(log, critics_values, random)
        rich, history = self._bases.shared[-1], self._bases.history
        own = doubly_robust.estimate(
            log, rich, None, np.ones(len(log.actions)), self._bases.weight_ridge
        )
        self.uses_history = _history_matters(log, rich, history, own)
        self.propensities_fit = propensities_fit(log)
        self.logged = Valuation([log.returns], len(log.lengths))
        # What the logging policy would have earned, had no episode been cut short.
        self.uncut = Valuation([own.scores], len(log.lengths)) if log.cut_short.any() else None

    def _support(self, actions: Index) -> Support:
        return find_support(self._log, actions, self._predicted, self._bases.states)

    def _fit(self, basis: bases.Basis, actions: Index, support: Support, history: bool) -> Fit:
        extra = self._bases.by_action(actions)
        if history and extra is None:
            basis = bases.joined(basis, self._bases.history)
        elif history:
            extra = bases.joined(extra, self._bases.history)
        return doubly_robust.estimate(
            self._log, basis, extra, support.ratios, self._bases.weight_ridge
        )

    def value(self, actions: Index, optimistic: Index | None = None) -> Valuation:
        """Value the policy that takes these `actions` in the log's rows.

        For a learned policy they come from members that did not see the row, which is pessimistic.
        Then `optimistic` has the actions of all the members.
        """
        log, support = self._log, self._support(actions)
        if optimistic is not None and self._bases.states is not None:
            support.untried |= seen_once(log, self._bases.states)
        if (actions == log.actions).all() and self.uncut is None and not support.untried.any():
            few = len(log.lengths) < LEAST_EFFECTIVE
            return Valuation(
                [log.returns], len(log.lengths), cause=self._few(len(log.lengths)) * few
            )
        if (share := support.untried.mean()) >= _HOPELESS or not support.ratios.any():
            cause = f"in {share:.0%} of the logged states its action was never tried"
            return Valuation([log.returns], 0.0, cause=cause)
        *poor, rich = self._bases.shared
        fit = self._fit(rich, actions, support, self.uses_history)
        found = self._judge(fit, support)
        if found.cause:
            return found
        found.estimates += [self._fit(basis, actions, support, False).scores for basis in poor]
        # The test of the history can miss a weak effect, which still adds up over an episode.
        other = self._fit(rich, actions, support, not self.uses_history)
        if _effective_episodes(log, other.weights) >= LEAST_EFFECTIVE / 2:
            found.estimates.append(other.scores)
        sampled = doubly_robust.importance_sampled(log, support.ratios, fit)
        if (effective := _effective_episodes(log, sampled.weights)) >= LEAST_EFFECTIVE:
            gaps = sampled.scores - fit.scores
            disagrees = abs(gaps.mean()) * math.sqrt(len(gaps)) > _Z_DISAGREES * gaps.std()
            if disagrees or effective >= _NEARLY_AS_EFFECTIVE * found.effective_episodes:
                found.estimates.append(sampled.scores)
        if optimistic is not None:
            in_sample = self._fit(rich, optimistic, self._support(optimistic), self.uses_history)
            found.above += max(float(in_sample.scores.mean()) - found.value, 0)
        return found

    @staticmethod
    def _few(episodes: float) -> str:
        return (
            f"the estimate would rest on {episodes:,.0f} effective episodes, and needs "
            f"{LEAST_EFFECTIVE}"
        )

    def _judge(self, fit: Fit, support: Support) -> Valuation:
        """Measure how far the weights can be trusted."""
        log, weights = self._log, fit.weights
        found = Valuation([fit.scores], _effective_episodes(log, weights))
        leads_to_untried = doubly_robust.continuation(log)[0] * np.roll(support.untried, -1)
        visits = support.untried[log.starts].sum() + weights.clip(0) @ leads_to_untried
        untried, length = min(visits / len(log.lengths), 1), weights.sum() / len(log.lengths)
        least, most = possible_returns(log, _LONGER)
        found.below = untried * max(found.value - least, 0)
        found.above = untried * max(most - found.value, 0)
        is_dense, slack = self._bases.states is None, (most - least) / 10 + 1e-6 * abs(most)
        if untried >= _MOST_UNTRIED:
            found.cause = (
                f"up to {untried:.0%} of its episodes would take an action that the log never "
                "tried in such a state"
            )
        elif is_dense and max(length, log.lengths.mean()) > _LONG:
            found.cause = (
                "the episodes are too long. Small errors add up over their steps, and too few of "
                "them follow its actions throughout"
            )
        elif found.effective_episodes < LEAST_EFFECTIVE:
            found.cause = self._few(found.effective_episodes)
        elif log.time_limit is None and length > max(1.5 * log.lengths.mean(), 0.3 * log.longest):
            found.cause = "its episodes would last longer than the log shows"
        elif -weights.clip(max=0).sum() > _MOST_NEGATIVE * weights.clip(0).sum() or not (
            least - slack <= found.value <= most + slack
        ):
            found.cause = "it would lead to states that are unlike those of the log"
        return found
