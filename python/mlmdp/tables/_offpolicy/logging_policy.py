"""Models the logging policy: where each action has support, and with what propensities.

A decision tree predicts the logged action from the features. Its leaves, called segments, are the
regions in which the logging policy behaved differently. An action that is rare in a segment lacks
support there, and the actions' frequencies in each segment are the simplest propensity model.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mlmdp._support.table_recipe import ColumnEncoding, Condition, SupportRule
from mlmdp.tables._encoding.action_support import satisfies
from mlmdp.tables._encoding.available_actions import AvailableActions
from mlmdp.tables._encoding.row_encoder import RowEncoder, feature_origins, in_chunks
from mlmdp.tables._offpolicy.decisions import Decisions

_MAX_SEGMENTS = 32
_SPLIT_SIGNIFICANCE = 0.01  # the probability of any split, if the actions ignore the features
_MAX_TESTS_PER_FEATURE = 100  # a number's thresholds count as this many independent tests at most
_MIN_TRIES = 5  # an action with so many rows in a segment has support there
# An action that is absent from a segment had probability 0 there if, even at the segment's smallest
# propensity, it would be expected this often; or if it was available in this many rows.
_MIN_EXPECTED_TRIES, _MANY_ROWS = 7, 300
_INVERSE_PENALTIES = 0.03, 1.0, 30.0  # the values of C to try in the logistic regression

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Segment = list[Condition]


def describe_segment(
    segment: Segment, encodings: list[ColumnEncoding], binary_values: dict[str, list[Any]]
) -> str:
    """The segment in the columns' own units, such as "age > 60 and town is Bern".

    `binary_values` has the lower and the higher value of each column that holds just two numbers.
    """
    phrases, origins = {}, feature_origins(encodings)
    for feature, threshold, above in segment:
        encoding, offset = origins[feature]
        if "categories" in encoding or offset:  # a numeric column's second feature marks missing
            value = (
                encoding["categories"][offset] if "categories" in encoding else ""
            ) or "missing"
            text = f"is {'' if above else 'not '}{value}"
        elif encoding["name"] in binary_values:
            text = f"is {binary_values[encoding['name']][above]}"
        else:
            text = (
                f"{'>' if above else '<='} {encoding['mean'] + threshold * encoding['scale']:.4g}"
            )
        # A later condition on the same side of a feature is tighter, and replaces the earlier.
        phrases[feature, above] = f"{encoding['name']} {text}"
    return " and ".join(phrases.values())


def subsample(
    decisions: Decisions, encoder: RowEncoder, n_actions: int, random: np.random.Generator
) -> Index:
    """The entries of a random sample of decisions, to which a tree can be fitted in seconds."""
    size = max(2_000, min(100_000, 10**7 // encoder.p, 10**8 // (encoder.p * n_actions)))
    return decisions.sample(size, random)


def find_segments(x: Array, actions: Index) -> list[Segment]:
    """The leaves of a tree that splits only where the actions' frequencies differ significantly."""
    from sklearn.tree import DecisionTreeClassifier

    n_tests = sum(min(len(np.unique(column[:1000])) - 1, _MAX_TESTS_PER_FEATURE) for column in x.T)
    if not n_tests or (n_actions := len(np.unique(actions))) < 2:
        return [[]]
    # A split's gain in bits, times 2 n log 2, is the statistic of a G-test. The threshold has
    # Bonferroni's correction for the number of possible splits.
    critical_value = special.chdtri(n_actions - 1, _SPLIT_SIGNIFICANCE / n_tests)
    tree = DecisionTreeClassifier(
        criterion="entropy", min_impurity_decrease=critical_value / (2 * len(x) * np.log(2)),
        max_leaf_nodes=_MAX_SEGMENTS, min_samples_leaf=10, random_state=0,
    )  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about many classes in a short log
        nodes = tree.fit(x, actions).tree_

    def leaves(node: int, path: Segment) -> Iterator[Segment]:
        if nodes.children_left[node] < 0:
            yield path
            return
        split = [int(nodes.feature[node]), float(nodes.threshold[node])]
        yield from leaves(nodes.children_left[node], [*path, [*split, False]])
        yield from leaves(nodes.children_right[node], [*path, [*split, True]])

    return list(leaves(0, []))


def assign_segments(segments: list[Segment], x: Array) -> Index:
    """The index of each row's segment."""
    return np.argmax([satisfies(segment, x) for segment in segments], axis=0)


@dataclass
class LoggingPolicy:
    """The log's segments, and how often each action was taken in each.

    Attributes
    ----------
    segments : list of Segment
    segment_of : array of int
        Each row's segment.
    counts : array of (segments, actions)
        The number of independent draws of each action, which in a plain log is that of its rows.
    never_tried : array of bool, like `counts`
        The part of `rarely_tried` where the action has no row, and where the propensities, if
        there are any, make it unlikely that this is an accident.
    rarely_tried : array of bool, like `counts`
        Where an action has fewer than five rows, and far fewer than its overall rate would give.
    """

    segments: list[Segment]
    segment_of: Index
    counts: Array
    never_tried: NDArray[np.bool_]
    rarely_tried: NDArray[np.bool_]

    @classmethod
    def fit(
        cls,
        encoder: RowEncoder,
        actions: Index,
        n_actions: int,
        available: AvailableActions,
        propensities: Array | None,
        decisions: Decisions,
        random: np.random.Generator,
    ) -> LoggingPolicy:
        sample = decisions.rows[subsample(decisions, encoder, n_actions, random)]
        draws = np.bincount(decisions.rows, decisions.draws)
        segments = find_segments(encoder.encode(sample), actions[sample])
        segment_of = np.zeros(encoder.n_rows, np.intp)
        counts, n_rows, n_available = np.zeros((3, len(segments), n_actions))
        for rows in in_chunks(np.arange(encoder.n_rows)):
            if len(segments) > 1:
                segment_of[rows] = assign_segments(segments, encoder.encode(rows))
            in_segment = np.eye(len(segments))[segment_of[rows]].T * draws[rows]
            n_available += in_segment @ available.mask(rows)
        np.add.at(counts, (segment_of, actions), draws)
        np.add.at(n_rows, (segment_of, actions), 1)
        expected = n_available * counts.sum(axis=0) / n_available.sum(axis=0)
        rarely_tried = (np.maximum(counts, n_rows) < _MIN_TRIES) & (expected >= 4 * counts + 10)
        never_tried = rarely_tried & (counts == 0)
        if propensities is not None:
            smallest = np.ones(len(segments))
            np.minimum.at(smallest, segment_of, propensities)
            expected_at_least = n_available * smallest[:, None]
            never_tried &= (expected_at_least >= _MIN_EXPECTED_TRIES) | (n_available >= _MANY_ROWS)
        return cls(segments, segment_of, counts, never_tried, rarely_tried)

    def support_rules(self, excluded: NDArray[np.bool_]) -> list[SupportRule]:
        """`never_tried` or `rarely_tried` as rules, which apply to new rows too."""
        return [
            {"where": segment, "actions": np.flatnonzero(row).tolist()}
            for segment, row in zip(self.segments, excluded, strict=True)
            if row.any()
        ]

    def split_columns(self, encodings: list[ColumnEncoding]) -> list[str]:
        """The names of the columns that the tree splits on, and so that the actions depend on."""
        origins = feature_origins(encodings)
        features = (feature for segment in self.segments for feature, _, _ in segment)
        return list(dict.fromkeys(origins[feature][0]["name"] for feature in features))


def _logistic_regression(inverse_penalty: float) -> Any:
    from sklearn.linear_model import LogisticRegression

    regression = LogisticRegression(max_iter=60)
    if "alpha" in regression.get_params():  # scikit-learn 1.10 replaces C by its inverse
        return regression.set_params(alpha=1 / inverse_penalty)
    return regression.set_params(C=inverse_penalty)


def estimate_propensities(
    policy: LoggingPolicy,
    encoder: RowEncoder,
    actions: Index,
    available: AvailableActions,
    decisions: Decisions,
    random: np.random.Generator,
) -> Array:
    """The probability of each logged action, by the model that best predicts held-out actions.

    The default model is the actions' frequencies in each segment. Its rivals are logistic
    regressions on the features, the segment and the available actions, and also the uniform policy
    if availability varies. A rival must lead in log-likelihood by more than one standard error.
    """
    from sklearn.exceptions import ConvergenceWarning

    n_segments, n_actions = policy.counts.shape

    def inputs(rows: Index) -> Array:
        blocks = [encoder.encode(rows), np.eye(n_segments)[policy.segment_of[rows]]]
        return np.hstack(blocks + [available.mask(rows)] * available.varies)

    def fit(model: str | float, train: Index) -> Callable[[Index], Array]:
        """A function from rows to unnormalised probabilities. A number is a regression's C."""
        if model == "uniform":
            return lambda rows: np.ones((len(rows), n_actions))
        if model == "frequencies":
            return lambda rows: policy.counts[policy.segment_of[rows]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # held-out rows judge the fit
            regression = _logistic_regression(float(model)).fit(inputs(train), actions[train])

        def predict(rows: Index) -> Array:
            probabilities = np.zeros((len(rows), n_actions))
            probabilities[:, regression.classes_] = regression.predict_proba(inputs(rows))
            return probabilities + 1e-3 / len(train)  # above 0 for an action that `train` lacks

        return predict

    def propensities(predict: Callable[[Index], Array], which: Index) -> Array:
        chunks = []
        for rows in in_chunks(which):
            masked = predict(rows) * available.mask(rows)
            chunks.append(masked[np.arange(len(rows)), actions[rows]] / masked.sum(axis=1))
        return np.concatenate(chunks)

    sample = random.permutation(decisions.rows[subsample(decisions, encoder, n_actions, random)])
    held_out, train = np.split(sample, [len(sample) // 3])
    best: str | float = "frequencies"
    if len(held_out) >= 30 and 1 < len(np.unique(actions[train])) < len(train) / 2:
        rivals: list[str | float] = [*["uniform"] * available.varies, *_INVERSE_PENALTIES]
        scores = {m: np.log(propensities(fit(m, train), held_out)) for m in [best, *rivals]}
        gains = {model: scores[model] - scores[best] for model in rivals}
        winner = max(rivals, key=lambda model: gains[model].mean())
        if gains[winner].mean() > gains[winner].std() / np.sqrt(len(held_out)):
            best = winner
    return propensities(fit(best, sample), np.arange(encoder.n_rows))
