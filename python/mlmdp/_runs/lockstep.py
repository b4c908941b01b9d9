"""Makes every call on both a compiled agent and its reference, and stops where they differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmdp import reference
from mlmdp._agents.bandit import Bandit, Choice
from mlmdp._agents.base import Agent
from mlmdp._agents.offline_policy import Policy
from mlmdp._runs.policy_player import PolicyPlayer
from mlmdp.features._named import Names
from mlmdp.reference._bandit.agent import Scores

# Two numbers agree if they are this close, relative to the largest of those compared with them.
AGREEMENT = 1e-6


@dataclass(frozen=True)
class Difference:
    """The first quantity on which the core and the reference disagree, and its two values."""

    episode: int
    step: int
    what: str
    core: Any
    reference: Any

    def __str__(self) -> str:
        return (
            f"episode {self.episode}, step {self.step}: first difference in {self.what}: "
            f"core {self.core}, reference {self.reference}"
        )


class Diverged(Exception):
    """Ends a run at the first `Difference`, which is its argument."""


class Lockstep:
    """Compares numbers, and knows how far the run has got."""

    episode, step = -1, 0

    def _compare(self, what: str, actual: Any, expected: Any, tolerance: Any = 0.0) -> None:
        first, second = np.asarray(actual, float), np.asarray(expected, float)
        differs = ~(abs(first - second) <= tolerance) & ~(np.isnan(first) & np.isnan(second))
        if differs.any():
            at = tuple(np.argwhere(differs)[0].tolist())
            if at:
                what, actual, expected = f"{what}{list(at)}", actual[at], expected[at]
            raise Diverged(Difference(self.episode, self.step, what, actual, expected))


class Pair(Lockstep):
    """A compiled agent and its reference, which `run` plays as one agent."""

    def __init__(self, core: Agent, reference: Any) -> None:
        self.core, self.reference = core, reference
        self.features, self.horizon, self.actions = core.features, core.horizon, core.actions

    @property
    def stored(self) -> int:
        return self.core.stored

    def act(self, obs: Any, step: int, mask: Any) -> int:
        self.episode, self.step = self.episode + (step == 0), step
        action = self.core.act(obs, step, mask)
        self._compare("action", action, self.reference.act(obs, step, mask))
        for name in ("levels", "ridge"):
            value = getattr(self.core, name)
            self._compare(name, value, getattr(self.reference, name, value), AGREEMENT * value)
        actual, expected = (agent.explain(obs, step, mask) for agent in (self.core, self.reference))
        self._compare("phase", actual.phase, expected.phase)
        self._compare("phases", actual.phases, expected.phases)
        size = np.nanmax(abs(expected.estimates) + abs(expected.widths) / 1e3)
        tolerance = AGREEMENT * max(size, abs(expected.value)) + 1e-12
        self._compare("value", actual.value, expected.value, tolerance)
        self._compare_weights(step)
        self._compare("estimates", actual.estimates, expected.estimates, tolerance)
        width_tolerance = tolerance + AGREEMENT * abs(expected.widths)
        self._compare("widths", actual.widths, expected.widths, width_tolerance)
        return action

    def _compare_weights(self, step: int) -> None:
        actual = self.core.weights(step)
        # On one-hot features the compiled ladder keeps only its finest level.
        expected = self.reference.weights(step)[-len(actual) :]
        self._compare("weights", actual, expected, AGREEMENT * abs(expected).max() + 1e-9)

    def learn(self, *transition: Any) -> None:
        self.core.learn(*transition)
        self.reference.learn(*transition)
        self._compare("stored", self.core.stored, self.reference.stored)


class PolicyPair(Lockstep, PolicyPlayer):
    """An offline policy and its reference, which `run` plays as one agent."""

    def __init__(self, core: Policy, reference: reference.OfflinePolicy, env: Any) -> None:
        super().__init__(core, env)
        self.reference = reference

    def act(self, obs: Any, step: int, mask: Any) -> int:
        self.episode, self.step = self.episode + (step == 0), step
        action, own = super().act(obs, step, mask), None if mask is None else mask[self._places]
        if own is not None and not own.any():
            return action
        # The reference knows no names, and so both get the numbers in the policy's order.
        obs = Names(self._policy._header["names"], False).read(obs, "obs").ravel()
        actual, expected = (one.explain(obs, step, own) for one in (self._policy, self.reference))
        self._compare("probabilities", actual.probabilities, expected.probabilities, AGREEMENT)
        self._compare("usual action", actual.usual_action, expected.usual_action)
        tolerance = AGREEMENT * np.nanmax(abs(expected.estimates) + expected.widths) + 1e-12
        for name in ("estimates", "widths", "leads"):
            self._compare(name, getattr(actual, name), getattr(expected, name), tolerance)
        t = expected.t_statistics  # a ratio of two small differences, which keeps fewer digits
        self._compare("t-statistics", actual.t_statistics, t, 1e3 * AGREEMENT * (1 + abs(t)))
        self._compare("action", actual.action, expected.action)
        return action


class BanditPair(Lockstep):
    """A `Bandit` and its reference, with one set of methods. A choice is an episode.

    Every call with an offer refreshes the remembered features, so the reference reads it as often.
    """

    def __init__(self, core: Bandit, reference: reference.Bandit) -> None:
        self.core, self.reference = core, reference

    @staticmethod
    def _tolerance(scores: Scores) -> float:
        # Measured from the reward offset, so that a constant in the rewards hides no difference.
        size = max(abs(scores.above_offset).max(), scores.reward_range / 1e3)
        return float(AGREEMENT * size + 1e-13 * abs(scores.rewards).max())

    def _compare_scores(self, context: Any, offer: Any) -> tuple[Scores, Any]:
        """Return the reference's scores and probabilities, if the core's are the same."""
        estimates = self.core._core.score(context, offer, False)[1]
        probabilities = np.array(list(self.core.probabilities(context, offer).values()))
        self.reference._read_offer(offer)
        scores = self.reference._score(context, offer)

        self._compare("number of actions", len(estimates), len(scores.labels))
        tolerance = self._tolerance(scores)
        self._compare("estimates", estimates, scores.rewards, tolerance)
        # Probabilities depend on which action is best, and among equal estimates rounding decides.
        tied = np.flatnonzero(scores.rewards >= scores.rewards.max() - tolerance)
        expected = scores.probabilities()
        for best in tied.tolist():
            if (abs(probabilities - expected) <= AGREEMENT * expected).all():
                break
            other = scores.probabilities(best)
            expected = min(expected, other, key=lambda found: abs(probabilities / found - 1).max())
        self._compare("probabilities", probabilities, expected, AGREEMENT * expected)
        return scores, expected

    def _compare_choice(self, choice: Choice, context: Any, offer: Any) -> None:
        self.episode += 1
        label, probability = self.reference._draw(*self._compare_scores(context, offer))
        if not (choice.action is label or choice.action == label):
            raise Diverged(Difference(self.episode, self.step, "action", choice.action, label))
        self._compare("probability", choice.probability, probability, AGREEMENT * probability)

    def choose(self, context: Any, offer: Any) -> Choice:
        choice = self.core.choose(context, offer)
        self.reference._read_offer(offer)
        self._compare_choice(choice, context, offer)
        return choice

    def choose_many(self, context: Any, offer: Any, k: int) -> list[Choice]:
        choices = self.core.choose_many(context, offer, k)
        left = [candidate.label for candidate in self.reference._read_offer(offer)]
        for choice in choices:
            self._compare_choice(choice, context, left)
            left.remove(choice.action)
        return choices

    def choose_batch(self, contexts: list[Any], offer: Any) -> list[Choice]:
        choices = self.core.choose_batch(contexts, offer)
        self.reference._read_offer(offer)
        for choice, context in zip(choices, contexts, strict=True):
            self._compare_choice(choice, context, offer)
        return choices

    def explain(self, context: Any, offer: Any) -> None:
        scores, probabilities = self._compare_scores(context, offer)
        actual, expected = (
            one.explain(context, offer).replace([-np.inf, np.inf], np.nan)
            for one in (self.core, self.reference)
        )
        widths = (expected["high"] - expected["low"]).fillna(0).to_numpy()
        tolerance = self._tolerance(scores) + AGREEMENT * widths
        for name in ("estimate", "low", "high"):
            first, second = actual[name].to_numpy(), expected[name].to_numpy()
            self._compare(f"explain's {name}", first, second, tolerance)
        explained = actual["probability"].to_numpy()
        self._compare("explain's probability", explained, probabilities, AGREEMENT * probabilities)

    def learn(self, *feedback: Any, **keywords: Any) -> None:
        self.core.learn(*feedback, **keywords)
        self.reference.learn(*feedback, **keywords)

    def learn_batch(self, *feedback: Any, **keywords: Any) -> None:
        self.core.learn_batch(*feedback, **keywords)
        self.reference.learn_batch(*feedback, **keywords)
