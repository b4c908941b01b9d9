"""`Bandit`, the contextual bandit for applications, whose inputs need no encoding.

This module holds its public methods and its saving and loading. The work is done in
`mlmdp_fast/bandit/`, whose `core.pyx` describes the parts.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mlmdp._support import archive, checks
from mlmdp._support.files import FilePath
from mlmdp_fast.bandit.core import BanditCore

NAME = "bandit"
SETTINGS = ("half_life", "seed")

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


class Bandit:
    """A contextual bandit that takes named values and a changing set of actions, with no tuning.

    A context is a mapping or a data frame's row. Its values may be numbers in any unit, text,
    booleans, lists of tags, or missing. An offer is the set of actions to choose from: a list of
    labels, or a mapping from each label to the action's features, which take the same kinds of
    value. Memory is bounded, and threads may share one bandit. docs/guide/bandit.md lists the
    accepted inputs and the limits.

    Parameters
    ----------
    half_life : float, optional
        The number of calls of `learn` after which an observed reward has half of its weight. By
        default nothing is forgotten.
    seed : int, optional
        The same seed and the same calls give the same choices, in any process and in any copy.
        Without a seed, every copy draws independently, whether it was loaded, unpickled or forked.
        A service with several workers needs that, or its probabilities are false.

    Examples
    --------
    >>> bandit = Bandit(seed=0)
    >>> for age in range(20, 80):
    ...     choice = bandit.choose({"age": age}, ["tea", "cola"])
    ...     bandit.learn({"age": age}, choice.action, choice.action == "tea")
    >>> bandit.rank({"age": 33}, ["cola", "tea"])
    ['tea', 'cola']
    """

    def __init__(self, half_life: float | None = None, seed: int | None = None) -> None:
        self._start(half_life, seed)

    def _start(self, half_life: float | None, seed: int | None) -> None:
        half_life = None if half_life is None else checks.half_life(half_life)
        self._settings = {"half_life": half_life, "seed": checks.seed(seed)}
        self._core = BanditCore(checks.stream(seed, "agent"), half_life, seed is not None)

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

    def learn(self, context: Any, action: Hashable, reward: float, features: Any = None) -> None:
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
        """
        if type(action) is Choice:  # as a tuple, it would be taken for a new label
            raise TypeError("action is a whole Choice: give choice.action")
        if features is not None and isinstance(features, (float, np.floating)):
            raise TypeError(
                f"features is the number {features}: learn needs no probability, and an action's "
                "features are a mapping, like {'price': 2}"
            )
        if self._core.learn(context, action, reward, features):
            warnings.warn(
                "an action was chosen twice for the same context, with different features, before "
                "its reward came, so its latest features were used: give learn the features",
                stacklevel=2,
            )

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
        return header, arrays

    def _data_summary(self) -> DataSummary:
        header, arrays = self._export()
        metadata = header["words"]
        # The layout of a field is in FeatureIndex.export, and of its scaler in RobustScaler.export.
        contexts, features = (
            {
                key: ([name for name, _ in categories], bool(indicator or linear or not categories))
                for key, categories, *_, indicator, linear, _ in metadata[part]["fields"]
            }
            for part in ("contexts", "actions")
        )
        fields = metadata["contexts"]["fields"]
        samples = {key: values[:sampled] for key, _, (_, sampled, *_, values), *_ in fields}
        action_weights = arrays["hybrid.sums"][:, 0].tolist()
        return DataSummary(metadata["roster"], action_weights, contexts, features, samples)

    def _import(self, header: dict[str, Any], arrays: archive.Arrays) -> None:
        self._start(**header["settings"])
        self._core.restore(header["words"], arrays)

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
