"""`Bandit`, the contextual bandit for applications, whose inputs need no encoding.

This module holds its public methods and its saving and loading. The work is done in
`mlmdp_fast/bandit/`, whose `core.pyx` describes the parts.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import bandit_feedback as feedback
from mlmdp._support import archive, checks
from mlmdp._support.files import FilePath
from mlmdp_fast.bandit.batch_parsing import ValueBatch, read_batch, read_columns
from mlmdp_fast.bandit.core import BanditCore

if TYPE_CHECKING:
    import pandas as pd

NAME = "bandit"
SETTINGS = ("half_life", "seed", "explore")
_NORMAL_QUANTILE = 1.959964  # for an interval of 95%

# For each key: its known categories, and whether it takes numbers.
Keys = dict[str, tuple[list[str], bool]]


class Choice(NamedTuple):
    """The result of `Bandit.choose`.

    Attributes
    ----------
    action : label
        One of the labels on offer.
    probability : float
        The probability with which it was drawn: its propensity, for off-policy evaluation.
    """

    action: Any
    probability: float


class DataSummary(NamedTuple):
    """A summary of the data that a `Bandit` has seen, for matching a log's columns to it."""

    identifiers: list[Any]  # the identifier of each known action's label
    action_weights: list[float]  # the total weight of each action's updates
    contexts: Keys  # the keys of the contexts
    features: Keys  # the keys of the actions' features
    samples: dict[str, list[float]]  # a sample of the numbers under each key of the contexts
    feature_samples: dict[str, list[float]]  # likewise, of the features' distinct numbers


class Bandit:
    """A contextual bandit that takes named values and a changing set of actions, with no tuning.

    A context is a mapping or a data frame's row. Its values may be numbers in any unit, text,
    booleans, lists of tags, embeddings, or missing. An offer is the set of actions to choose from:
    a list of labels, or a mapping from each label to the action's features, which take the same
    kinds of value. Memory is bounded, and threads may share one bandit. docs/guide/bandit.md lists
    the accepted inputs and the limits, and docs/guide/serving.md covers several workers.

    Parameters
    ----------
    half_life : float, optional
        The number of later rewards after which an observed reward has half of its weight. By
        default nothing is forgotten.
    seed : int, optional
        The same seed and the same calls give the same choices, in any process and in any copy.
        Without a seed, every copy draws independently, whether it was loaded, unpickled or forked.
        A service with several workers needs that, or its probabilities are false.
    explore : float
        The share of choices that are made uniformly at random, on top of the bandit's own
        exploration. About 0.1 lets its log show what other policies would have earned.

    Examples
    --------
    >>> bandit = Bandit(seed=0)
    >>> for age in range(20, 80):
    ...     choice = bandit.choose({"age": age}, ["tea", "cola"])
    ...     bandit.learn({"age": age}, choice.action, choice.action == "tea")
    >>> bandit.rank({"age": 33}, ["cola", "tea"])
    ['tea', 'cola']
    """

    def __init__(
        self, half_life: float | None = None, seed: int | None = None, *, explore: float = 0.0
    ) -> None:
        self._start(half_life, seed, explore)

    def _start(self, half_life: float | None, seed: int | None, explore: float = 0.0) -> None:
        half_life = None if half_life is None else checks.half_life(half_life)
        self._settings: dict[str, Any] = {"half_life": half_life, "seed": checks.seed(seed)}
        self._core = BanditCore(checks.stream(seed, "agent"), half_life, seed is not None)
        self._weight_sums: feedback.Sums = {}
        self.explore = explore

    @property
    def explore(self) -> float:
        """The share of choices that are made uniformly at random. It may be changed at any time."""
        return float(self._settings.get("explore", 0))

    @explore.setter
    def explore(self, share: float) -> None:
        self._core.set_explore(share := checks.real("explore", share, 0, 1))
        others = {name: value for name, value in self._settings.items() if name != "explore"}
        self._settings = others | ({"explore": share} if share else {})

    def choose(self, context: Any, offer: Iterable[Hashable]) -> Choice:
        """Draw one of the offered actions at random, favouring those that may be the best.

        Choosing does not train the bandit, so any number of choices may await their rewards.

        Parameters
        ----------
        context : mapping
            What is known about the situation.
        offer : list or mapping
            The actions' labels, or a mapping from each label to its features.

        Returns
        -------
        Choice
            The `action`, and the `probability` with which it was drawn, which is never 0. Log both.
        """
        return tuple.__new__(Choice, self._core.choose(context, offer))

    def choose_many(self, context: Any, offer: Iterable[Hashable], k: int) -> list[Choice]:
        """Draw k different actions, as for the places of a slate.

        Each is drawn as `choose` would draw it from the actions that are left, so its probability
        is conditional on those before it. Call `learn` for each action whose reward you see.
        """
        found = self._core.choose_many(context, offer, checks.whole("k", k, 0))
        return [Choice(*choice) for choice in found]

    def choose_batch(self, contexts: Any, offer: Iterable[Any]) -> list[Choice]:
        """Return what `choose` would for each of many contexts, several times faster.

        Parameters
        ----------
        contexts : data frame, mapping of columns, or list of contexts
        offer : list or mapping
            One offer for all of them. A list or a column of offers, with one for each row, is taken
            too, but is little faster than a loop.
        """
        batch = read_batch(contexts, self._core.by_position)
        return self._core.choose_batch(
            batch, feedback.read_offers(contexts, offer, batch.n_rows), Choice
        )

    def learn(
        self,
        context: Any,
        action: Hashable,
        reward: float,
        features: Any = None,
        *,
        weight: float = 1.0,
    ) -> None:
        """Learn from the reward of one action.

        Rewards may come at any time and in any order, and the action need not have been chosen by
        this bandit.

        Parameters
        ----------
        context : mapping
            The context as it was when the action was chosen.
        action : label
            The action's label. One that was never offered becomes a new action.
        reward : float
            The reward, in any unit. Higher is better.
        features : mapping, optional
            The action's features. By default, those that it was offered with.
        weight : float
            How many such observations this one counts as. With 0, nothing is learned.
        """
        if type(action) is Choice:  # as a tuple, it would be taken for a new label
            raise TypeError("action is a whole Choice: give choice.action")
        if features is not None and isinstance(features, (float, np.floating)):
            raise TypeError(
                f"features is the number {features}: learn needs no probability, and an action's "
                "features are a mapping, like {'price': 2}"
            )
        if type(weight) is not float or weight != 1:
            weight = feedback.read_weight(weight)
        if warning := self._core.learn(context, action, reward, features, weight):
            warnings.warn(warning, stacklevel=2)

    def learn_batch(
        self,
        contexts: Any,
        actions: Any,
        rewards: Any,
        propensities: Any = None,
        *,
        features: Any = None,
        weights: Any = None,
    ) -> None:
        """Learn from many rewards at once, such as those of another system's log.

        This is several times faster than `learn` for thousands of rows, and the order of the rows
        does not change what is learned. With a half-life it does: they are taken to be in order of
        time. A label is remembered with the features of its last row, as by `learn`.

        Parameters
        ----------
        contexts : data frame, mapping of columns, or list of contexts
            Only what was known before each decision. Leave out the action and the reward.
        actions, rewards : sequence
            One for each row.
        propensities : sequence or float, optional
            The probability with which each action was chosen. Give them if the choices depended on
            something that the contexts lack. The rows are then weighted to undo that.
        features : mapping, data frame or sequence, optional
            A mapping from label to features, or each row's offer or the features of its action. A
            data frame has a row for each decision, unless its index holds labels that are text. By
            default, as for `learn`.
        weights : sequence, optional
            How many observations each row counts as.
        """
        batch = read_batch(contexts, self._core.by_position)
        n = batch.n_rows
        feedback.check_alignment(
            contexts, actions=actions, rewards=rewards, propensities=propensities,
            features=features, weights=weights,
        )  # fmt: skip
        labels, codes = feedback.read_actions(actions, n, Choice)
        rewards = feedback.read_numbers("rewards", rewards, n, -1e100, 1e100)
        given = feedback.read_features(features, labels, codes)
        if weights is None:
            weights = np.ones(n)
        else:
            weights = feedback.read_numbers("weights", weights, n, 0, feedback.HEAVIEST)
        sums = None
        if propensities is not None:
            propensities = [propensities] * n if np.isscalar(propensities) else propensities
            propensities = feedback.read_numbers("propensities", propensities, n, 1e-100, 1)
            weights, sums = feedback.importance_weights(
                propensities, labels, codes, weights, self._weight_sums
            )
        weights = np.where(weights >= feedback.LIGHTEST, weights, 0)
        warning = self._fit(batch, np.arange(n), labels, codes, rewards, weights, given)
        self._weight_sums = self._weight_sums if sums is None else sums
        if warning:
            warnings.warn(warning, stacklevel=2)

    def probabilities(self, context: Any, offer: Iterable[Hashable]) -> dict[Any, float]:
        """Return the probability that `choose` would now give to each label.

        The arguments are those of `choose`. No random number is drawn.
        """
        labels, probabilities = self._core.score(context, offer, True)
        return dict(zip(labels, probabilities.tolist(), strict=True))

    def rank(self, context: Any, offer: Iterable[Hashable], k: int | None = None) -> list[Any]:
        """Return the labels in order of estimated reward, best first, without exploring.

        With `k`, only the best k are returned. Labels with equal estimates keep the offer's order.
        """
        k = None if k is None else checks.whole("k", k, 0)
        labels, estimates = self._core.score(context, offer, False)
        return [labels[i] for i in np.argsort(-estimates, kind="stable")[:k].tolist()]

    def explain(self, context: Any, offer: Iterable[Hashable]) -> pd.DataFrame:
        """Return what the bandit makes of an offer in a context. No random number is drawn.

        Returns
        -------
        pandas.DataFrame
            A row for each label, in the offer's order. `estimate` is its expected reward, and `low`
            and `high` are the model's 95% interval for that, which is infinite until two rewards
            have differed. `probability` is what `choose` would give it.

            `attrs["effects"]` has the keys in use, by falling effect: the most that leaving the key
            out would change the gap between two of the estimates. `attrs["ignored"]` has the other
            keys, each with the reason.
        """
        import pandas as pd  # slow to import

        labels, estimates, errors, probabilities, effects, ignored = self._core.explain(
            context, offer
        )
        margins = _NORMAL_QUANTILE * errors
        columns = {"estimate": estimates, "low": estimates - margins, "high": estimates + margins}
        is_mixed = len(set(map(type, labels))) > 1  # as are 1 and None, which must stay as they are
        dtype: Any = object if is_mixed else None
        index = pd.Index(labels, dtype=dtype, name="action", tupleize_cols=False)
        frame = pd.DataFrame(columns | {"probability": probabilities}, index)
        frame.attrs["effects"] = dict(sorted(effects.items(), key=lambda item: -item[1]))
        frame.attrs["ignored"] = ignored
        return frame

    @property
    def memory(self) -> int:
        """The bytes reserved. The part for names and remembered features is an estimate."""
        return self._core._locked(self._core.nbytes)

    def save(self, path: FilePath) -> None:
        """Write the bandit to a file, atomically. `mlmdp.load` reads it back."""
        archive.write(path, *self._export())

    def _export(self) -> tuple[dict[str, Any], archive.Arrays]:
        metadata, arrays = self._core._locked(self._core.export)
        # Files call the metadata "words". The empty "features" makes a release that has no Bandit
        # ask for an upgrade.
        header = {"agent": NAME, "settings": self._settings, "features": {}, "words": metadata}
        return header | {"weight_sums": list(self._weight_sums.items())}, arrays

    def _read(self, columns: Mapping[str, Any], n_rows: int) -> ValueBatch:
        """Parse columns of contexts once, for any number of calls of `_fit` and `_score`."""
        return read_columns(columns.items(), n_rows, self._core.by_position)

    def _fit(
        self,
        batch: ValueBatch,
        rows: NDArray[np.intp],
        labels: list[Any],
        actions: NDArray[np.intp],
        rewards: NDArray[np.float64],
        weights: NDArray[np.float64],
        features: list[Any] | None,
    ) -> str | None:
        """Learn from some rows of a batch, and return any warning. `actions` index `labels`."""
        return self._core.learn_batch(batch, rows, labels, actions, rewards, weights, features)

    def _score(
        self, batch: ValueBatch, rows: NDArray[np.intp], offer: Any, as_probabilities: bool
    ) -> NDArray[np.float64]:
        """Estimates or probabilities, as (rows, actions). The offer is not remembered."""
        return self._core.score_batch(batch, rows, offer, as_probabilities)

    def _data_summary(self) -> DataSummary:
        return DataSummary(*self._core._locked(self._core.summary))

    def _import(self, header: dict[str, Any], arrays: archive.Arrays) -> None:
        self._start(**header["settings"])
        self._core.restore(header["words"], arrays)
        self._weight_sums = feedback.restore_sums(header.get("weight_sums", ()))

    def __getstate__(self) -> tuple[Any, ...]:
        others = {name: value for name, value in vars(self).items() if name != "_core"}
        return *self._export(), others

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        header, arrays, others = state
        vars(self).update(others)
        self._import(header, arrays)

    def __repr__(self) -> str:
        shown = ", ".join(f"{k}={v!r}" for k, v in self._settings.items() if v is not None)
        return f"{type(self).__name__}({shown})"


def restore(
    path: FilePath, header: dict[str, Any], arrays: archive.Arrays, seed: int | None
) -> Bandit:
    """Build a `Bandit` from the contents of a file, for `mlmdp.load`."""
    settings = header.get("settings")
    if isinstance(settings, dict) and (extra := sorted(set(settings) - set(SETTINGS))):
        raise archive.newer(path, f"setting {extra[0]!r:.40}")
    bandit = Bandit.__new__(Bandit)
    try:
        if seed is not None:
            header["settings"]["seed"] = seed
        bandit._import(header, arrays)
    except archive.CONTENT_ERRORS as error:
        raise archive.damaged(path, error) from None
    if seed is not None:
        bandit._core._reseed(checks.stream(seed, "agent"))
    return bandit
