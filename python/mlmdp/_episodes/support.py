"""Finds where a log supports a policy's actions, and weights the steps that took them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from mlmdp._episodes.log import Array, EpisodeLog, Index, Mask
from mlmdp._support.propensities import Z_THRESHOLD, excess_weight

_LEAST_EXPECTED = 5  # steps that are absent although so many were expected are absent by design
_LEAST_EXPECTED_AT_STEP = 10  # more, as there are many steps at which chance could do it
_NEIGHBOURS = 50
_LEAST_STEPS = 10  # a calibrated propensity rests on about this many steps that took the action


@dataclass
class Support:
    """Arrays with an entry for each row of the log.

    Attributes
    ----------
    ratios : array
        1 over the propensity where the log took the policy's action, and 0 elsewhere.
    untried : array of bool
        Where the policy's action is one that the log does not take in such a state.
    """

    ratios: Array
    untried: Mask


def _calibrated(matched: Mask, predicted: NDArray[np.floating]) -> tuple[Array, Mask]:
    """The rate of matches, as a rising function of its prediction; and where it is 0 by design."""
    order = np.argsort(predicted, kind="stable")
    sorted_matches = matched[order]
    rates, untried = np.empty(len(order)), np.zeros(len(order), bool)
    gap = int(sorted_matches.argmax()) if matched.any() else len(order)
    beyond = sorted_matches[gap : gap + max(gap, _NEIGHBOURS)]
    if len(beyond) and gap * beyond.mean() < _LEAST_EXPECTED:
        gap = 0
    untried[order[:gap]], rates[order[:gap]] = True, 1
    if gap < len(order):
        # Each bin has a few matches, so that no single one can get a rate near 0.
        before: Index = np.cumsum(sorted_matches[gap:]) - sorted_matches[gap:]
        bins = np.minimum(before // _LEAST_STEPS, max(matched.sum() // _LEAST_STEPS - 1, 0))
        sizes = np.bincount(bins)
        fitted = isotonic_regression(np.bincount(bins, sorted_matches[gap:]) / sizes, weights=sizes)
        rates[order[gap:]] = fitted.x[bins]
    return rates, untried


def _never_matched(groups: Index, matched: Mask, rates: Array) -> Mask:
    """The rows of the groups that have no match, although their rates promise many."""
    groups = np.unique(groups, return_inverse=True)[1]
    expected, found = np.bincount(groups, rates), np.bincount(groups, matched)
    return np.asarray(((found == 0) & (expected >= _LEAST_EXPECTED_AT_STEP))[groups])


def propensities_fit(log: EpisodeLog) -> bool:
    """Whether no action's sum of inverse propensities is far above the number of rows."""
    if log.propensities is None:
        return True
    return excess_weight(log.actions, log.propensities, len(log.actions)) < Z_THRESHOLD


def seen_once(log: EpisodeLog, states: Index) -> Mask:
    """The rows whose state is in no other episode. A table meets new states about as often."""
    pairs = np.unique(states * len(log.lengths) + log.episode)
    return np.asarray(np.bincount(pairs // len(log.lengths))[states] == 1)


def find_support(
    log: EpisodeLog, actions: Index, predicted: NDArray[np.floating], states: Index | None
) -> Support:
    """`actions` are the policy's, with -1 for one that the log lacks.

    `predicted` has the logging policy's probabilities, from a clone that was not fitted to the row.
    With discrete `states`, their counts take its place.
    """
    matched = actions == log.actions
    if states is None:
        own = np.where(actions < 0, 0, predicted[np.arange(len(actions)), actions])
        rates, untried = _calibrated(matched, own)
    else:
        n_actions = len(log.labels)
        counts = np.bincount(
            states * n_actions + log.actions, minlength=(states.max() + 1) * n_actions
        )
        tries = np.where(actions < 0, 0, counts[states * n_actions + actions])
        rates, untried = tries.clip(1) / np.bincount(states)[states], tries == 0
    if log.step_matters:  # the logging policy may keep an action for some of the steps
        cells, expected = (actions + 1) * log.longest + log.step, rates * ~untried
        untried = untried | _never_matched(cells, matched, expected)
        if states is not None:
            untried |= _never_matched(cells * (states.max() + 1) + states, matched, expected)
    propensities = rates if log.propensities is None else log.propensities
    return Support(matched / propensities, untried | (actions < 0))
