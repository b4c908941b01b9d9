"""Weights the reward model's rows by inverse propensity, if the columns do not explain the logging.

If the logging policy knew something that the columns lack, an action's rows are not typical of
their context, and an unweighted regression learns the wrong reward for it. Weights correct that but
add noise, so they are used only if a test finds the bias. Arrays have a number for each entry of
`log.decisions`, and `weights` are the sample weights of single decisions.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mlmdp.tables._offpolicy.log import Log

NOTE = (
    "the propensities predict rewards that the columns' regression misses, so the policy was "
    "learned with inverse-propensity weights. If the logging policy used other columns, add them "
    "to the log"
)
_SIGNIFICANCE = 0.001

Array = NDArray[np.float64]


def stabilised(log: Log, weights: Array) -> Array | None:
    """Inverse propensities with mean 1 for each segment and action, or None if they do not vary."""
    if log.propensities is None:
        return None
    decisions = log.decisions
    cells = log.logging_policy.segment_of[decisions.rows] * len(log.labels) + decisions.actions
    mass = decisions.counts * weights

    def normalised(values: Array) -> Array:
        return np.asarray(
            values * np.bincount(cells, mass)[cells] / np.bincount(cells, mass * values)[cells]
        )

    ratios = normalised(1 / log.propensities[decisions.rows])
    ratios = normalised(np.minimum(ratios, np.sqrt(np.bincount(cells, decisions.counts))[cells]))
    return ratios if np.ptp(ratios) > 1e-6 else None


def are_needed(log: Log, ratios: Array, weights: Array, residuals: Array) -> bool:
    """Whether an unweighted fit's residuals correlate with the `ratios`, by a chi-squared test."""
    actions, counts, clusters = log.decisions.actions, log.decisions.counts, log.decisions.clusters
    residuals = residuals / (abs(residuals).max() or 1)
    excess, noise = weights * (ratios - 1), np.average(residuals**2, weights=counts * weights)
    terms = counts * excess * residuals
    # With rare clicks, the rows of large weight often have none, and their residuals are too small.
    variances = np.bincount(actions, counts * excess**2 * (residuals**2 + noise) / 2)
    if clusters is not None:
        cells, cell_of = np.unique(clusters * len(log.labels) + actions, return_inverse=True)
        by_cluster = np.bincount(cells % len(log.labels), np.bincount(cell_of, terms) ** 2)
        variances = np.asarray(np.maximum(variances, by_cluster))
    if not (tested := variances > 1e-12 * variances.max()).any():
        return False
    statistic = (np.bincount(actions, terms)[tested] ** 2 / variances[tested]).sum()
    return bool(special.chdtrc(tested.sum(), statistic) < _SIGNIFICANCE)


def applied(log: Log, ratios: Array, weights: Array) -> Array:
    """The weights times the `ratios`, scaled so that each action's sum is its effective size."""
    actions, mass = log.decisions.actions, log.decisions.counts * weights
    scales = np.bincount(actions, mass * ratios) / np.bincount(actions, mass * ratios**2)
    return np.asarray(weights * ratios * scales[actions])
