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
    """A `Bandit` and its reference, with one `choose` and one `learn`. A choice is an episode."""

    def __init__(self, core: Bandit, reference: reference.Bandit) -> None:
        self.core, self.reference = core, reference

    def choose(self, context: Any, offer: Any) -> Choice:
        self.episode += 1
        estimates = self.core._core.score(context, offer, False)[1]
        probabilities = np.array(list(self.core.probabilities(context, offer).values()))
        choice = self.core.choose(context, offer)
        # Each of those calls refreshed the remembered features, so the reference reads as often.
        for _ in range(2):
            self.reference._read(context, offer)
        scores = self.reference._score(context, offer)

        self._compare("number of actions", len(estimates), len(scores.labels))
        # Measured from the reward offset, so that a constant in the rewards hides no difference.
        size = max(abs(scores.above_offset).max(), scores.reward_range / 1e3)
        tolerance = AGREEMENT * size + 1e-13 * abs(scores.rewards).max()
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

        label, probability = self.reference._draw(scores, expected)
        if not (choice.action is label or choice.action == label):
            raise Diverged(Difference(self.episode, self.step, "action", choice.action, label))
        self._compare("probability", choice.probability, probability, AGREEMENT * probability)
        return choice

    def learn(self, context: Any, action: Any, reward: float, features: Any = None) -> None:
        self.core.learn(context, action, reward, features)
        self.reference.learn(context, action, reward, features)
