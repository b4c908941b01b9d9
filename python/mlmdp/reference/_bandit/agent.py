"""The public methods of the reference bandit."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlmdp._support import checks
from mlmdp.reference._bandit import batches, exploration, parsing
from mlmdp.reference._bandit.embeddings import with_dot_products
from mlmdp.reference._bandit.estimates import estimate, posterior_variance
from mlmdp.reference._bandit.model import HybridModel
from mlmdp.reference._bandit.parsing import (
    MAX_SHORT_IN_CONTEXT,
    MAX_SHORT_IN_FEATURES,
    Array,
    Candidate,
    Identifier,
    Lists,
    Values,
)
from mlmdp.reference._bandit.pending import FeatureMemory, context_key
from mlmdp.reference._bandit.training import Trainer

if TYPE_CHECKING:
    import pandas as pd

MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e9  # less counts as 0
MIN_PROPENSITY = 1e-100
NORMAL_QUANTILE = 1.959964


class Choice(NamedTuple):
    """One of the labels on offer, and the probability with which it was chosen."""

    action: Any
    probability: float


class Scores:
    """An offer in one context, as the model sees it until its next update."""

    def __init__(
        self, model: HybridModel, explore: float, context: Values, candidates: list[Candidate]
    ) -> None:
        self.context, self.candidates = context, candidates
        self.labels = [candidate.label for candidate in candidates]
        self._model, self.explore, self._x = model, explore, model.contexts.encode(context)
        self._described = [
            one._replace(features=with_dot_products(one.features, context)) for one in candidates
        ]
        self._estimates = [estimate(model, self._x, one) for one in self._described]
        self.above_offset = np.array([one.mean for one in self._estimates])
        self.rewards: Array = self.above_offset + model.offset
        self.reward_range = model.clipper.range

    def probabilities(self, best: int | None = None) -> Array:
        """`best` settles a tie. By default it is the first action with the highest estimate."""
        best = int(self.above_offset.argmax()) if best is None else best
        found = exploration.probabilities(self._model, self._x, self._estimates, best)
        return (1 - self.explore) * found + self.explore / len(found)

    def standard_errors(self) -> Array:
        noise = self._model.noise_variance() or math.inf
        return np.sqrt(
            [noise * posterior_variance(self._model, self._x, c) for c in self._described]
        )


def _identify(action: Any) -> Identifier:
    if isinstance(action, Choice):
        raise TypeError("give the action of a Choice")
    return parsing.identify(action)


class Bandit:
    """The reference for `mlmdp.Bandit`.

    It keeps every sample, so its memory and its time per round grow as it learns. It cannot be
    saved or shared between threads.
    """

    def __init__(
        self, half_life: float | None = None, seed: int | None = None, *, explore: float = 0.0
    ) -> None:
        half_life = math.inf if half_life is None else checks.half_life(half_life)
        self._random = np.random.default_rng(checks.stream(seed, "agent"))
        self.explore = checks.real("explore", explore, 0, 1)
        self._model = HybridModel(half_life)
        self._trainer = Trainer(self._model, half_life)
        self._offered, self._chosen = FeatureMemory(), FeatureMemory()
        self._by_position: set[str] = set()
        self._history: dict[Identifier, Array] = {}  # of the importance weights

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A release before 0.7.0 learned long lists by position, and so they are still read."""
        names, model = set(), state["_model"]
        for side, most in [
            (model.contexts, MAX_SHORT_IN_CONTEXT),
            (model.features, MAX_SHORT_IN_FEATURES),
        ]:
            parts = [key.rpartition(".") for key in side.keys]
            names |= {name for name, _, i in parts if i.isdecimal() and int(i) >= most}
        vars(self).update({"explore": 0.0, "_by_position": names, "_history": {}} | state)

    def _flatten(self, given: Any, max_short: int = MAX_SHORT_IN_CONTEXT) -> Values:
        return parsing.flatten(given, Lists(max_short, self._by_position))

    def _read_features(self, given: Any) -> Values | None:
        return None if given is None else self._flatten(given, MAX_SHORT_IN_FEATURES)

    def _read_offer(self, offer: Iterable[Hashable]) -> list[Candidate]:
        """Parse an offer, remember the features that it gives, and recall the others."""
        candidates = parsing.read_offer(offer, Lists(MAX_SHORT_IN_FEATURES, self._by_position))
        self._offered.begin_call()
        for i, (label, identifier, given) in enumerate(candidates):
            features = self._offered.get(identifier) if given is None else given
            if features is not None:
                self._offered.put(identifier, features)
                candidates[i] = Candidate(label, identifier, features)
        return candidates

    def _score(self, context: Any, offer: Iterable[Hashable]) -> Scores:
        return Scores(self._model, self.explore, self._flatten(context), self._read_offer(offer))

    def _draw(self, scores: Scores, probabilities: Array) -> Choice:
        index = int(np.searchsorted(probabilities.cumsum()[:-1], self._random.random(), "right"))
        label, identifier, features = scores.candidates[index]
        if features is not None:
            self._chosen.begin_call()
            self._chosen.put((identifier, context_key(scores.context)), features)
        return Choice(label, float(probabilities[index]))

    def choose(self, context: Any, offer: Iterable[Hashable]) -> Choice:
        """Draw an action, and return it with its probability."""
        scores = self._score(context, offer)
        return self._draw(scores, scores.probabilities())

    def choose_many(self, context: Any, offer: Iterable[Hashable], k: int) -> list[Choice]:
        """Draw k different actions, each from those that are left."""
        k, values, left = checks.whole("k", k, 0), self._flatten(context), self._read_offer(offer)
        if k > len(left):
            raise ValueError("k exceeds the number of different actions")
        choices = []
        for _ in range(k):
            scores = Scores(self._model, self.explore, values, left)
            choices.append(self._draw(scores, scores.probabilities()))
            left = [one for one in left if one.label is not choices[-1].action]
        return choices

    def choose_batch(self, contexts: Any, offer: Iterable[Any]) -> list[Choice]:
        """Draw for each of many contexts, from one offer or from its own."""
        rows = [self._flatten(context) for context in parsing.read_rows(contexts)]
        if parsing.holds_offers(offer):
            pairs = zip(rows, parsing.read_column(offer, len(rows)), strict=True)
            scored = (Scores(self._model, self.explore, x, self._read_offer(o)) for x, o in pairs)
            return [self._draw(scores, scores.probabilities()) for scores in scored]
        candidates = self._read_offer(offer)
        scored = (Scores(self._model, self.explore, values, candidates) for values in rows)
        return [self._draw(scores, scores.probabilities()) for scores in scored]

    def learn(
        self,
        context: Any,
        action: Hashable,
        reward: float,
        features: Any = None,
        *,
        weight: float = 1.0,
    ) -> None:
        """Add the sample that an action's reward gives."""
        if isinstance(features, (float, np.floating)):
            raise TypeError("learn takes no probability")
        if np.asarray(reward).dtype.kind in "cmMSU":
            raise TypeError("the reward must be a real number")
        values, identifier = self._flatten(context), _identify(action)
        reward = parsing.finite(np.asarray(reward, float).item())
        features = self._read_features(features)
        if (weight := checks.real("weight", weight, 0, MAX_WEIGHT)) < MIN_WEIGHT:
            return
        if features is not None:
            self._offered.begin_call()
            self._offered.put(identifier, features)
        elif (features := self._chosen.pop((identifier, context_key(values)))) is None:
            features = self._offered.get(identifier)
        self._trainer.update(
            values, identifier, with_dot_products(features, values), reward, weight
        )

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
        """Add the samples of many rewards, after settling the columns and scales for all."""
        values = [self._flatten(context) for context in parsing.read_rows(contexts)]
        n, most = len(values), parsing.MAX_MAGNITUDE
        identifiers = [_identify(action) for action in parsing.read_column(actions, n)]
        rewards = parsing.read_numbers(rewards, n, -most, most).tolist()
        given = parsing.read_features(features, identifiers)
        weights = np.ones(n) if weights is None else parsing.read_numbers(weights, n, 0, MAX_WEIGHT)
        if propensities is not None:
            propensities = [propensities] * n if np.isscalar(propensities) else propensities
            propensities = parsing.read_numbers(propensities, n, MIN_PROPENSITY, 1)
            weights = batches.importance_weights(identifiers, propensities, weights, self._history)
        rows = [
            batches.Row(context, identifier, self._read_features(one), *numbers)
            for context, identifier, one, *numbers in zip(
                values, identifiers, given, rewards, weights, strict=True
            )
            if numbers[-1] >= MIN_WEIGHT
        ]
        if rows:
            batches.learn_batch(self._trainer, self._model, self._with_features(rows))

    def _with_features(self, rows: list[batches.Row]) -> list[batches.Row]:
        """Recall the features that rows lack, from before the batch, and remember the others."""
        completed, awaited = [], []
        for row in rows:
            if (features := row.features) is None:
                awaited.append((row.identifier, context_key(row.context)))
                if (features := self._chosen.get(awaited[-1])) is None:
                    features = self._offered.get(row.identifier)
            completed.append(row._replace(features=with_dot_products(features, row.context)))
        for name in awaited:
            self._chosen.pop(name)
        self._offered.begin_call()
        for row in rows:
            if row.features is not None:
                self._offered.put(row.identifier, row.features)
        return completed

    def probabilities(self, context: Any, offer: Iterable[Hashable]) -> dict[Any, float]:
        """The probability that `choose` would now give each label."""
        scores = self._score(context, offer)
        return dict(zip(scores.labels, scores.probabilities().tolist(), strict=True))

    def rank(self, context: Any, offer: Iterable[Hashable], k: int | None = None) -> list[Any]:
        """The k best labels by estimated reward, best first; by default all."""
        k = None if k is None else checks.whole("k", k, 0)
        scores = self._score(context, offer)
        order = sorted(range(len(scores.labels)), key=lambda i: -scores.rewards[i])
        return [scores.labels[i] for i in order[:k]]

    def explain(self, context: Any, offer: Iterable[Hashable]) -> pd.DataFrame:
        """Each label's estimate, interval and probability. There are no `attrs`."""
        import pandas as pd  # slow to import

        scores = self._score(context, offer)
        estimates, margins = scores.rewards, NORMAL_QUANTILE * scores.standard_errors()
        columns = {"estimate": estimates, "low": estimates - margins, "high": estimates + margins}
        index = pd.Index(scores.labels, dtype="object", name="action", tupleize_cols=False)
        return pd.DataFrame(columns | {"probability": scores.probabilities()}, index)
