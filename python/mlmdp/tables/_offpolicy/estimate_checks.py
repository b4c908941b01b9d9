"""Checks that `evaluate` makes once it has the propensities, the reward model and the estimates.

Like those of `log_checks`, each gives warnings that name the cause and a remedy.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING
from mlmdp.tables._encoding.column_types import MAX_CATEGORIES
from mlmdp.tables._offpolicy.decisions import clusters_in
from mlmdp.tables._offpolicy.doubly_robust import LOGGING, TARGET, UNIFORM, Estimates
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.log_checks import (
    MIN_EFFECTIVE_ROWS,
    Z_THRESHOLD,
    describe_smallest,
    independent_decisions,
)

_PERIODS = 20  # consecutive blocks of rows, to test whether time is a confounder
_MAX_CELLS = 5_000_000  # groups times actions, in one test for a confounder
_MIN_CLUSTERS = 20  # an estimate from fewer effective ones is rough
# An id is warned of if it raises a variance by this factor, and by this many standard errors.
_MAX_DESIGN_EFFECT, _DESIGN_EFFECT_Z = 1.2, 4.0
# The largest weight deficit that passes without a warning, by policy.
_MAX_DEFICIT = {TARGET: 0.1, UNIFORM: 0.25}

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def poor_overlap(
    log: Log,
    names: list[str],
    estimates: Estimates,
    propensities: Array,
    weighted_rows: float,
    clipped: bool,
) -> Iterator[str]:
    """Warn if the target policy's actions are too rare in the log for a reliable estimate.

    `weighted_rows` is the effective number of rows under the sample weights alone, and `clipped`
    says whether any of the target policy's importance weights was clipped.
    """
    smallest = describe_smallest(log, propensities)
    if estimates.unsupported[TARGET] >= 0.01:
        yield (
            f"{WARNING}in {estimates.unsupported[TARGET]:.0%} of the rows the model takes an "
            "action that the log never tried in such rows, so the estimate is a guess there: give "
            "a log that did"
        )
    for i, limit in _MAX_DEFICIT.items():
        if estimates.weight_deficit[i] - estimates.unsupported[i] > limit and not clipped:
            yield (
                f"{WARNING}by their importance weights, the log's rows cover only "
                f"{1 - estimates.weight_deficit[i]:.0%} of {names[i]}, and the intervals allow for "
                "that. Some actions were almost never tried in some rows"
                + ", or the propensities are not those of the logged action"
                * (log.propensities is not None)
            )
            break
    if clipped:
        yield (
            f"{WARNING}{smallest}. Importance weights were clipped so that no row decides over a "
            "tenth of the estimate, which therefore relies more on the reward model"
        )
    if (effective_rows := estimates.effective_rows[TARGET]) < MIN_EFFECTIVE_ROWS:
        size, unit = log.decisions.counts.sum(), f"{log.decisions.unit}s"
        if weighted_rows / len(log.labels) > 2 * MIN_EFFECTIVE_ROWS:
            cause = f"the log seldom took the policy's actions ({smallest}): give one that did"
        elif weighted_rows < size / 2 and log.half_life is not None:
            cause = (
                f"the half-life leaves most of the weight on about {weighted_rows:,.0f} {unit}: "
                "give a longer one"
            )
        elif weighted_rows < size / 2:
            cause = f"about {weighted_rows:,.0f} rows have most of the weight: give more like them"
        else:
            cause = f"{size:,.0f} {unit} are few for {len(log.labels)} actions: give a longer log"
        yield (
            f"{WARNING}the effective sample size is only {effective_rows:,.0f} {unit}, so the "
            f"estimate is rough. That is because {cause}"
        )


def _duplicated_decisions(log: Log, propensities: Array) -> Iterator[str]:
    """Warn if rows with equal features have equal actions far more often than independent ones."""
    hashes = log.dataset.encoder.hashes()
    # Shuffled first, since a log that is sorted by action would put equal actions side by side.
    shuffled = np.random.default_rng(0).permutation(log.n_rows)
    order = shuffled[np.argsort(hashes[shuffled], kind="stable")]
    equal = hashes[order[1:]] == hashes[order[:-1]]
    first, second = order[:-1][equal], order[1:][equal]
    differing = np.count_nonzero(log.actions[first] != log.actions[second])
    expected = (1 - propensities[first]).sum()
    if expected > max(2 * differing + Z_THRESHOLD**2, 0.05 * log.n_rows):
        yield (
            f"{WARNING}{len(first):,} rows repeat the columns of another, and "
            f"{1 - differing / len(first):.0%} of them its action too. If one decision appears in "
            "several rows, as after a join, the estimate is too optimistic and the intervals are "
            "too narrow: give one row for each decision, or name what they share with --cluster"
        )


def _design_effect(clusters: Index, values: Array, counts: Array) -> float:
    """The factor by which the clusters raise the variance of the mean, or 1 if not significant."""
    deviations = (values - np.average(values, weights=counts)) / (np.ptp(values) or 1)
    sums, squares, fourths = (np.bincount(clusters, counts * deviations**k) for k in (1, 2, 4))
    # The sum of the products of two decisions in one cluster, and its variance under independence.
    products, variance = (sums**2 - squares).sum(), 2 * (squares**2 - fourths).sum()
    significant = products > _DESIGN_EFFECT_Z * np.sqrt(max(variance, 1e-12))
    return float(1 + products / squares.sum()) if significant else 1.0


def _recurring_ids(log: Log, scores: Array) -> Iterator[str]:
    """Warn of the id whose rows are most alike, in their rewards or in the target's `scores`."""
    decisions, effects = log.decisions, {}
    for column in log.id_columns:
        clusters = clusters_in(log.dataset.usable_rows(column))[decisions.rows]
        effects[column.name] = max(
            _design_effect(clusters, values, decisions.counts)
            for values in (scores, decisions.rewards)
        )
    if effects and effects[name := max(effects, key=effects.__getitem__)] > _MAX_DESIGN_EFFECT:
        yield (
            f"{WARNING}rows with the same {name} are alike, but were taken to be independent. If "
            f"the estimates should hold for other values of {name}, the intervals are too narrow, "
            f"by a factor of up to {effects[name] ** 0.5:.1f}: give --cluster {name}"
        )


def dependent_rows(log: Log, estimates: Estimates, scores: Array, propensities: Array) -> list[str]:
    """A warning if the clusters are few, or if there are none and the rows seem to need them."""
    if log.assigned_by is not None:  # which has its own warning
        return []
    if log.decisions.clusters is None:
        found = [] if log.episode_warnings else list(_recurring_ids(log, scores))
        if not found and log.decisions.are_plain:
            return list(_duplicated_decisions(log, propensities))
        return found
    if (effective := estimates.effective_clusters[[TARGET, LOGGING]].min()) >= _MIN_CLUSTERS:
        return []
    units = "rows" if log.cluster_name is None else f"clusters of {log.cluster_name}"
    return [
        f"{WARNING}the intervals rest on {log.n_clusters:,} {units}, of which {effective:,.0f} are "
        "effective, so they are rough: give a log with more"
    ]


def _groupings(log: Log) -> Iterator[tuple[str, Index]]:
    """The possible confounders, with each row's group: time, and each column whose values recur.

    That includes columns that are encoded as numbers, or that were left out automatically.
    """
    steps = np.sign(np.diff(log.rewards))
    # Neither totals nor rows that were sorted by reward are in order of time.
    if steps.min() < 0 < steps.max() and not log.decisions.are_counted:
        yield "the order of the rows", np.arange(log.n_rows) * _PERIODS // log.n_rows
    for name, column in log.dataset.contexts.items():
        if 1 < len(column.values) <= min(log.n_rows / 2, _MAX_CELLS / len(log.labels)):
            yield name, column.codes


def _is_confounder(actions: Index, groups: Index, propensities: Array, residuals: Array) -> bool:
    """Whether the groups that took an action more than predicted also earned more, or less.

    Summed over the groups, the product of these two errors is the bias of that action's estimate.
    It must be significant, and also exceed the estimate's standard error. The `residuals` are
    standardised, and the bias and both thresholds are n times their values per row.
    """
    n_actions, sizes = actions.max() + 1, np.bincount(groups).clip(1)
    cells = groups * n_actions + actions
    weight_sums = np.bincount(cells, 1 / propensities, len(sizes) * n_actions)
    surplus = weight_sums.reshape(-1, n_actions) - sizes[:, None]
    residual_sums = np.bincount(groups, residuals)
    weight_variance = np.maximum(np.bincount(actions, propensities**-2.0) / len(actions) - 1, 1e-9)
    # A row's product with itself is not evidence about its group, so it is taken out.
    same_row = np.bincount(actions, residuals / propensities / sizes[groups])
    same_row = same_row - (residual_sums / sizes).sum()
    bias = abs((residual_sums / sizes) @ surplus - same_row)
    null_variance = np.maximum(
        (1 / sizes) @ surplus**2, weight_variance * (residual_sums**2 / sizes).sum()
    )
    standard_error = np.sqrt(weight_variance * len(actions))
    return bool((bias > np.maximum(Z_THRESHOLD * np.sqrt(null_variance), standard_error)).any())


def confounders(log: Log, propensities: Array, residuals: Array) -> Iterator[str]:
    """Warn of a confounder that both the estimated propensities and the reward model miss."""
    entries = independent_decisions(log)
    rows, residuals = log.decisions.rows[entries], residuals[entries]
    if not residuals.std():
        return
    residuals = (residuals - residuals.mean()) / residuals.std()
    found = [
        name
        for name, groups in _groupings(log)
        if _is_confounder(log.actions[rows], groups[rows], propensities[rows], residuals)
    ]
    if found:
        yield (
            f"{WARNING}both the action and {log.reward_name} depend on {' and on '.join(found)}, "
            "which the features do not capture, so the estimates are confounded: give "
            f"--propensity, or add a column that says the same in at most {MAX_CATEGORIES} "
            "categories"
        )
