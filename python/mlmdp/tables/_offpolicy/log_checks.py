"""Checks of a log that need no reward model. `evaluate`, `replay` and `train` all run them.

Each check gives warnings that name the cause and a remedy. The thresholds are strict, so that a
sound log rarely gets one. `estimate_checks` has the checks that only `evaluate` can make.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from mlmdp._support.notes import WARNING, listing
from mlmdp._support.propensities import Z_THRESHOLD, excess_weight
from mlmdp._support.table_recipe import ColumnEncoding
from mlmdp.tables._encoding.column_types import words
from mlmdp.tables._encoding.row_encoder import feature_origins
from mlmdp.tables._offpolicy import logging_policy
from mlmdp.tables._offpolicy.decisions import clusters_in, intracluster_correlation

if TYPE_CHECKING:
    from mlmdp.tables._offpolicy.log import Log

MIN_EFFECTIVE_ROWS = 100  # an estimate from a smaller effective sample size is called rough
_MIN_TAIL_ROWS = 20  # the variance of the rewards must rest on this many rows
_MAX_DECISIONS = 200_000  # that a test draws from a shorter table of totals
_PROPENSITY_WORDS = {"p", "pscore", "prob", "proba", "probability", "propensity", "chance"}
_OUTCOME_WORDS = {
    "open", "opened", "click", "clicked", "visited", "converted", "conversion", "purchase",
    "purchased", "bought", "redeemed", "replied", "responded", "response", "churned",
    "unsubscribed", "outcome", "reward", "after",
}  # fmt: skip

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def _correlation(x: Array, y: Array) -> float:
    """Pearson's correlation, or 0 if either is constant."""
    x, y = x - x.mean(), y - y.mean()
    size = float(np.linalg.norm(x) * np.linalg.norm(y))
    return float(x @ y) / size if size > 0 else 0.0


def _may_be_a_probability(encoding: ColumnEncoding) -> bool:
    """Whether numbers between 0 and 1 can have this column's mean and standard deviation."""
    if "mean" not in encoding:
        return False
    return 0 < (mean := encoding["mean"]) < 1 and encoding["scale"] <= (mean * (1 - mean)) ** 0.5


def _matches_action_frequencies(log: Log, name: str, values: Array, sample: Index) -> bool:
    """Whether a column follows the propensities that a tree estimates from the other columns."""
    dataset, actions = log.dataset, log.actions[sample]
    origins = feature_origins(dataset.recipe["parts"]).values()
    others = [True, *(encoding["name"] != name for encoding, _ in origins)]
    x = dataset.encoder.encode(sample)[:, others]
    segments = logging_policy.assign_segments(logging_policy.find_segments(x, actions), x)
    cells = segments * len(log.labels) + actions
    frequencies = np.bincount(cells)[cells] / np.bincount(segments)[segments]
    return _correlation(frequencies, values) > 0.5


def propensity_in_features(log: Log, random: np.random.Generator) -> list[str]:
    """Warn of features that may be the propensity, and remove any that behaves like one.

    The propensity depends on the logged action, so as a feature it would leak that action.
    """
    dataset, found = log.dataset, []
    entries = logging_policy.subsample(log.decisions, dataset.encoder, len(log.labels), random)
    sample = log.decisions.rows[entries]
    for name in [one["name"] for one in dataset.recipe["parts"] if _may_be_a_probability(one)]:
        column = dataset.contexts[name]
        values = column.numbers(dataset.decimals[name])[0][column.codes[sample]]
        if not ((values > 1e-100) & (values <= 1)).all():
            continue
        # "p" counts as a whole name, but not in a name such as p2.
        by_name = bool(words(name) & _PROPENSITY_WORDS) and (len(name) == 1 or words(name) != {"p"})
        behaves = excess_weight(log.actions[sample], values, len(sample)) < 3
        # The mean inverse propensity should be the mean number of available actions.
        behaves &= np.mean(1 / values) > log.available.counts().mean() / 2
        if behaves and not by_name:
            behaves = _matches_action_frequencies(log, name, values, sample)
        if behaves:
            dataset.leave_out(name, "a propensity")
        if behaves or by_name:
            found.append(
                f"{WARNING}{name} looks like a propensity, and "
                + ("was left out of the features" if behaves else "is among the features")
                + f": if it is the probability of the logged action, give --propensity {name}"
            )
    return found


def id_with_one_action(log: Log) -> str | None:
    """The name of the coarsest id for each of whose values the action seems to be drawn once."""
    if not log.decisions.are_plain:
        return None
    for column in sorted(log.id_columns, key=lambda column: len(column.values)):
        clusters = clusters_in(log.dataset.usable_rows(column))
        recurs = log.n_rows - clusters.max() > max(log.n_rows / 3, 50)
        if recurs and intracluster_correlation(clusters, log.actions, np.ones(log.n_rows)) > 0.9:
            return column.name
    return None


def _binary_values(log: Log) -> dict[str, list[Any]]:
    """The lower and the higher value of each column that has just two."""
    found = {}
    for name, column in log.dataset.contexts.items():
        if len(column.values) == 2:
            numbers = column.numbers(log.dataset.decimals[name])[0]
            found[name] = [column.values[i] for i in numbers.argsort().tolist()]
    return found


def _drop_hint(log: Log) -> str:
    """One column that determines the action may be a property of the action, such as its cost."""
    columns = log.logging_policy.split_columns(log.dataset.recipe["parts"])
    if len(columns) == 1 and (np.count_nonzero(log.logging_policy.counts, axis=1) == 1).all():
        return f". If {columns[0]} follows from the action, give --drop {columns[0]}"
    return ""


def _missing_support(log: Log) -> Iterator[str]:
    """A warning for actions that some segment never tried, and a note for those it hardly tried."""
    policy, binary_values = log.logging_policy, _binary_values(log)
    labels: dict[tuple[bool, str], list[str]] = {}
    origins = feature_origins(log.dataset.recipe["parts"])
    for i in np.argsort(-policy.counts.sum(axis=1), kind="stable"):
        if any(origins[step[0]][0]["name"] == log.assigned_by for step in policy.segments[i]):
            continue
        where = logging_policy.describe_segment(
            policy.segments[i], log.dataset.recipe["parts"], binary_values
        )
        where += f" ({np.count_nonzero(policy.segment_of == i):,} rows)"
        for action in np.flatnonzero(policy.rarely_tried[i]):
            key = policy.never_tried[i, action], where
            labels.setdefault(key, []).append(str(log.labels[action]))
    for never, start, how in ((True, WARNING, "never tried"), (False, "", "hardly tried")):
        cases = [f"{listing(names)} {'was' if len(names) == 1 else 'were'} {how} where {where}"
                 for (kind, where), names in labels.items() if kind == never]  # fmt: skip
        if cases:
            more = f"; and {len(cases) - 3} more like these" * (len(cases) > 3)
            yield (
                f"{start}{'; '.join(cases[:3])}{more}. The log cannot tell what that would earn, "
                "so a policy learned from it does not choose it there" + _drop_hint(log) * never
            )


def _depends_on_action(log: Log, sample: Index, high: NDArray[np.bool_], suspect: bool) -> bool:
    """Whether the split of the `sample` into `high` and other rows seems caused by the action."""
    from scipy.stats.contingency import expected_freq  # slow to import, and only logs need it

    decisions = log.decisions
    actions, rewards, sides = decisions.actions[sample], decisions.rewards[sample], (high, ~high)
    if log.propensities is not None:
        propensities = log.propensities[decisions.rows[sample]]
        return any(excess_weight(actions[s], propensities[s], s.sum()) > Z_THRESHOLD for s in sides)
    # Without propensities, a cause of the action looks the same as an effect of it. So more
    # evidence is needed: a `suspect` name or position, or a side with one action and one reward.
    counts = np.array([np.bincount(actions[s], minlength=len(log.labels)) for s in sides])
    expected = expected_freq(counts)
    # Pearson's statistic, with a floor that keeps a rare action from dominating it.
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    pure = any(np.ptp(actions[s]) == 0 == np.ptp(rewards[s]) for s in sides)
    return (suspect or pure) and special.chdtrc(len(log.labels) - 1, statistic) < 1e-6


def _summed_outcomes(log: Log) -> Iterator[str]:
    """The features of a table of totals that were summed or averaged, and follow the reward."""
    dataset, roles = log.dataset, {column.name for column in log.role_columns.values()}
    recurring = {
        column.name: dataset.usable_rows(column).codes
        for column in log.table.columns
        if column.name not in roles and 2 * len(column.values) <= len(column.codes)
        if column.name not in dataset.recipe["answers"] or column.name == log.cluster_name
    }
    n_actions, propensities = len(log.labels), [log.propensities] * (log.propensities is not None)

    def n_distinct(*keys: Any) -> int:
        return len(pd.MultiIndex.from_arrays(keys).unique())

    for name in [one["name"] for one in dataset.recipe["parts"] if "mean" in one]:
        column = dataset.contexts[name]
        x = np.nan_to_num(column.numbers(dataset.decimals[name])[0][column.codes])
        x = x / (abs(x).max() or 1)
        per_decision = x / log.weights if _correlation(x, log.weights) > 0.3 else x
        r = min(max(abs(_correlation(values, log.rewards)) for values in (x, per_decision)), 1)
        # The incomplete beta function gives the p-value of a correlation.
        if r < 0.5 or log.n_rows < 3 or special.betainc(log.n_rows / 2 - 1, 0.5, 1 - r * r) > 0.01:
            continue
        # The rows were not grouped by it if the other columns tell them apart. It is then no
        # property of the context or of the action if it differs within each.
        keys = [np.zeros(log.n_rows), *(codes for key, codes in recurring.items() if key != name)]
        are_apart = n_distinct(*keys, log.actions, *propensities) == log.n_rows
        if are_apart and n_distinct(*keys, x) > n_distinct(*keys) and n_distinct(x) > n_actions:
            yield name


def _outcomes_in_features(log: Log, propensities_fit: bool) -> Iterator[str]:
    """Warn of features that seem to have been recorded after the action."""
    recipe, encoder, decisions = log.dataset.recipe, log.dataset.encoder, log.decisions
    sample = logging_policy.subsample(decisions, encoder, 1, np.random.default_rng(0))
    x, actions = encoder.encode(decisions.rows[sample]), decisions.actions[sample]
    rewards = decisions.rewards[sample]
    rewards = rewards / (abs(rewards).max() or 1)
    means = np.bincount(actions, rewards) / np.bincount(actions).clip(1)
    nonzero, reasons = rewards != 0, dict[str, str]()
    # If most features stand before the action's column, the columns seem to be in order of time,
    # and those after it are suspect.
    position = {name: i for i, name in enumerate(recipe["columns"])}
    names = [encoding["name"] for encoding in recipe["parts"]]
    late = {name for name in names if position[name] > position.get(recipe["target"], np.inf)}
    late = late if 2 * len(late) <= len(names) else set()
    for index, (encoding, _) in feature_origins(recipe["parts"]).items():
        name, feature = encoding["name"], x[:, index]
        high, lowest = feature > feature.mean(), feature == feature.min()
        if len(sample) < 50 or high.all() or not high.any():
            continue
        # An amount spent, say, is at its minimum exactly where the reward is 0.
        mixed = 10 <= nonzero.sum() <= len(sample) - 10
        same_zeros = abs(_correlation(lowest * 1.0, nonzero * 1.0)) if mixed else 0.0
        # The mean of many decisions has little noise, so a category may well account for it.
        may_copy = "mean" in encoding or not decisions.are_counted
        if may_copy and max(same_zeros, abs(_correlation(feature, rewards))) > 0.95:
            reasons[name] = f"it nearly duplicates {log.reward_name}"
            continue
        reward_z = abs(_correlation(feature, rewards - means[actions])) * np.sqrt(len(sample))
        if reward_z > Z_THRESHOLD and propensities_fit:
            suspect = name in late or bool(words(name) & _OUTCOME_WORDS)
            if _depends_on_action(log, sample, high, suspect):
                reasons.setdefault(
                    name, f"it is associated with both the action and {log.reward_name}"
                )
    for name in _summed_outcomes(log) if decisions.are_counted else ():
        reasons[name] = f"it differs between the actions of a context, along with {log.reward_name}"
    for name, reason in reasons.items():
        yield (
            f"{WARNING}{name} looks like an outcome, as {reason}. If it was not known before the "
            f"action, the estimate and the policy are wrong: give --drop {name}"
        )


def rare_rewards(
    log: Log, rewards: Array, counts: Array, which_rows: str, remedy: str
) -> list[str]:
    """A warning if nearly all of these rewards are equal. `which_rows` names them in the text."""
    values, value_of = np.unique(rewards, return_inverse=True)
    usual = values[np.bincount(value_of, counts).argmax()]
    if (others := int(counts[rewards != usual].sum())) >= _MIN_TAIL_ROWS:
        return []
    return [
        f"{WARNING}{log.reward_name} differs from {usual:g} in only {others} of the {which_rows}, "
        f"too few for the interval to be trusted: {remedy}"
    ]


def _heavy_tails(log: Log) -> Iterator[str]:
    """Warn if the rewards are constant, or if a few rows make up most of their variance."""
    rewards, counts = log.decisions.rewards, log.decisions.counts
    if np.ptp(rewards) == 0:
        yield f"{WARNING}{log.reward_name} is {rewards[0]:g} in every row, so no action is better"
        return
    squares = ((rewards - np.average(rewards, weights=counts)) / np.ptp(rewards)) ** 2
    # The number of rows that the variance rests on: n over the kurtosis, so n / 3 if normal.
    tail_rows = (counts @ squares) ** 2 / (counts @ squares**2)
    if tail_rows >= min(_MIN_TAIL_ROWS, counts.sum() / 10):
        return
    if rare := rare_rewards(log, rewards, counts, f"{log.decisions.unit}s", "give a longer log"):
        yield from rare
        return
    entry = squares.argmax()
    share = counts[entry] * squares[entry] / (counts @ squares)
    yield (
        f"{WARNING}{log.reward_name} is too heavy-tailed for the interval to be trusted: its "
        f"outlier {rewards[entry]:g}, in {log.row_number(log.decisions.rows[entry])}, makes "
        f"{share:.0%} of its variance. Correct it if it is an error, or cap the rewards"
    )


def _drift(log: Log) -> Iterator[str]:
    """Warn if one action's mean reward changes between the log's halves, unlike the others'."""
    n_actions, rewards = len(log.labels), log.rewards / (abs(log.rewards).max() or 1)
    weights = np.ones(log.n_rows)
    if log.propensities is not None:
        weights = log.propensities.min() / log.propensities
    cells = log.actions + n_actions * (np.arange(log.n_rows) >= log.n_rows // 2)

    def total(values: Array) -> Array:
        """The sums by (half, action)."""
        return np.asarray(np.bincount(cells, values, 2 * n_actions), float).reshape(2, -1)

    sizes = total(weights).clip(1e-200)
    effective_rows = sizes * (sizes / total(weights**2 / log.decisions.draws).clip(1e-200))
    if (tested := np.flatnonzero(effective_rows.min(axis=0) >= 30)).size < 2 or not rewards.var():
        return
    all_means = total(weights * rewards) / sizes
    means = all_means[:, tested]
    row_variances = (total(weights * rewards**2) / sizes)[:, tested] - means**2
    variances = (np.maximum(row_variances, rewards.var()) / effective_rows[:, tested]).sum(axis=0)
    if (clusters := log.decisions.clusters) is not None:
        pairs, pair_of = np.unique(clusters * 2 * n_actions + cells, return_inverse=True)
        errors = np.bincount(pair_of, weights * (rewards - all_means.ravel()[cells]))
        squares = np.bincount(pairs % (2 * n_actions), errors**2, 2 * n_actions).reshape(2, -1)
        variances = np.maximum(variances, (squares / sizes / sizes)[:, tested].sum(axis=0))
    changes = means[1] - means[0]
    z_scores = abs(changes - np.average(changes, weights=1 / variances)) / np.sqrt(variances)
    if z_scores.max() > Z_THRESHOLD:
        worst = z_scores.argmax()
        before, after = means[:, worst] * abs(log.rewards).max()
        yield (
            f"{WARNING}{log.labels[tested[worst]]} earned {before:.3g} in the first half of the "
            f"log and {after:.3g} in the second, unlike the other actions. If the rows are in "
            "order of time, give --half-life ROWS, so that the last ones count most"
        )


def independent_decisions(log: Log) -> Index:
    """The entries of decisions that a test may take to be independent. In a plain log, all."""
    return log.decisions.sample(max(log.n_rows, _MAX_DECISIONS), np.random.default_rng(0))


def check_log(log: Log) -> list[str]:
    """The notes and warnings of every check but `propensity_in_features`, which runs earlier."""
    found = []
    rows = log.decisions.rows[independent_decisions(log)]
    propensities_fit = (
        log.propensities is None
        or excess_weight(log.actions[rows], log.propensities[rows], len(rows)) < Z_THRESHOLD
    )
    if log.assigned_by is not None:
        propensities_fit = False  # the tests that use them need independent actions
        found.append(
            f"{WARNING}each {log.assigned_by} keeps to one action, but the rows were taken to be "
            "independent, so the intervals may be far too narrow: give `mlmdp evaluate` the option "
            f"--cluster {log.assigned_by}"
        )
    elif not propensities_fit:
        found.append(
            f"{WARNING}the propensities do not fit the log, as some action was taken far more "
            "often than they allow: give the probability that the logged action had, and all of "
            "the rows"
        )
    found += _missing_support(log)
    found += _outcomes_in_features(log, propensities_fit)
    found += _heavy_tails(log)
    # Totals are usually sorted by their context, and not by time.
    return found + ([] if log.in_time_order or log.decisions.are_counted else list(_drift(log)))


def describe_smallest(log: Log, propensities: Array) -> str:
    row = propensities.argmin()
    return f"the smallest propensity is {propensities[row]:.3g}, in {log.row_number(row)}"
