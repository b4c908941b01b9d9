"""Families of short, noisy tasks from business and medicine, with logs of them and true values.

A family is a class. Its constructor draws one task, its logging policy and the size of its log.
Each simulates many episodes at once, so that any policy's value can be measured cheaply.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, softmax

Random = np.random.Generator
# From observations, the step and the masks, to an action for each.
Policy = Callable[[Any, int, Any], Any]


class Task:
    """A state is a row of numbers. The log shows those that `observe` returns."""

    n_actions: int
    horizon: int

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 0])
        self.seed, self.episodes = seed, int(random.integers(500, 1500))
        self.logging = ("uniform", "greedy", "greedy", "softmax")[random.integers(4)]
        self.epsilon = random.uniform(0.2, 0.7)
        self.draw(random)

    def draw(self, random: Random) -> None:
        raise NotImplementedError

    def start(self, random: Random, n: int) -> Any:
        raise NotImplementedError

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        """The next states, the rewards, and which episodes have terminated."""
        raise NotImplementedError

    def preferences(self, obs: Any) -> Any:
        """How much the staff who made the log like each action."""
        raise NotImplementedError

    def observe(self, state: Any) -> Any:
        return state

    def masks(self, obs: Any) -> Any:
        return None

    def probabilities(self, obs: Any) -> Any:
        masks = self.masks(obs)
        allowed = np.ones((len(obs), self.n_actions)) if masks is None else masks
        uniform = allowed / allowed.sum(axis=1, keepdims=True)
        liked = np.where(allowed, self.preferences(obs), -np.inf)
        if self.logging == "softmax":
            return 0.95 * softmax(liked, axis=1) + 0.05 * uniform
        epsilon = 1 if self.logging == "uniform" else self.epsilon
        return (1 - epsilon) * np.eye(self.n_actions)[liked.argmax(axis=1)] + epsilon * uniform

    def constant(self, action: int) -> Policy:
        """The policy that takes this action, and chooses uniformly where it is not allowed."""
        random = np.random.default_rng([self.seed, 3])

        def policy(obs: Any, step: int, masks: Any) -> Any:
            if masks is None:
                return np.full(len(obs), action)
            return np.where(masks[:, action], action, choose(random, masks))

        return policy

    def _play(self, policy: Policy | None, n: int, random: Random) -> list[tuple]:
        """For each step, a tuple of arrays over the episodes that are still going."""
        state, going, steps = self.start(random, n), np.arange(n), []
        for step in range(self.horizon):
            obs = self.observe(state)
            if policy is None:
                probabilities = self.probabilities(obs)
                action = choose(random, probabilities)
                propensity = probabilities[np.arange(len(obs)), action]
            else:
                action, propensity = policy(obs, step, self.masks(obs)), np.ones(len(obs))
            state, reward, ended = self.step(random, state, action, step)
            steps.append((going, obs, action, reward, ended, propensity, self.observe(state)))
            if not len(going := going[~ended]):
                break
            state = state[~ended]
        return steps

    def log(self, episodes: int | None = None) -> list[dict[str, Any]]:
        steps = self._play(None, episodes or self.episodes, np.random.default_rng([self.seed, 1]))
        ids, *columns = map(np.concatenate, zip(*steps, strict=True))
        order, found = np.argsort(ids, kind="stable"), []
        for rows in np.split(order, np.cumsum(np.bincount(ids))[:-1]):
            obs, actions, rewards, ended, propensities, after = (x[rows] for x in columns)
            obs = np.concatenate([obs, after[-1:]])
            found.append({
                "observations": obs, "actions": actions, "rewards": rewards,
                "terminations": ended, "propensities": propensities,
                "truncations": (np.arange(len(rows)) == self.horizon - 1) & ~ended,
            })  # fmt: skip
            if (masks := self.masks(obs)) is not None:
                found[-1]["masks"] = masks
        return found

    def value(self, policy: Policy | None, episodes: int = 5_000) -> tuple[float, float]:
        """A policy's mean return and its standard error. None stands for the logging policy."""
        returns = np.zeros(episodes)
        for going, _, _, reward, *_ in self._play(
            policy, episodes, np.random.default_rng([self.seed, 2])
        ):
            returns[going] += reward
        return float(returns.mean()), float(returns.std() / np.sqrt(episodes))


def choose(random: Random, probabilities: Any) -> Any:
    totals = probabilities.cumsum(axis=1)
    return (totals > random.random((len(totals), 1)) * totals[:, -1:]).argmax(axis=1)


class Retention(Task):
    """Wait, send a newsletter, or push an offer. Offers earn now, and drive customers away."""

    n_actions = 3

    def draw(self, random: Random) -> None:
        self.horizon = int(random.integers(6, 13))
        self.appeal, self.annoyance = random.normal(0, 0.5, 3), random.uniform(0.2, 0.8)
        self.warmth, self.churn = random.uniform(0.2, 0.7), random.uniform(-3.5, -2)

    def start(self, random: Random, n: int) -> Any:
        segment = np.eye(3)[random.integers(3, size=n)]
        return np.c_[random.normal(size=n), np.zeros(n), random.uniform(18, 80, n), segment]

    def preferences(self, obs: Any) -> Any:
        return np.c_[obs[:, 1] - 1, -0.5 * obs[:, 0], 0.5 + 0.5 * obs[:, 0]]

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        loyalty, fatigue, age = state[:, :3].T
        n, offer, letter = len(state), action == 2, action == 1
        interest = loyalty - 1.5 + offer * (1.2 + state[:, 3:] @ self.appeal) - 0.3 * fatigue
        reward = (random.random(n) < expit(interest)) * random.gamma(4, 3 + age / 25) - 0.5 * letter
        loyalty = 0.85 * loyalty + self.warmth * letter - self.annoyance * offer
        loyalty += random.normal(0, 0.3, n)
        fatigue = 0.6 * fatigue + (action > 0)
        ended = random.random(n) < expit(self.churn - 0.7 * loyalty + 0.2 * fatigue)
        return np.c_[loyalty, fatigue, state[:, 2:]], reward, ended


class Maintenance(Task):
    """Run, service or replace a machine, whose wear shows only through a noisy sensor."""

    n_actions = 3

    def draw(self, random: Random) -> None:
        self.horizon, self.noise = int(random.integers(8, 16)), random.uniform(0.05, 0.3)
        self.failure, self.rate = random.uniform(10, 40), random.uniform(0.15, 0.35)
        self.threshold = random.uniform(0.6, 2)

    def start(self, random: Random, n: int) -> Any:
        wear = random.uniform(0, 1, n)
        sensor = wear + random.normal(0, self.noise, n)
        return np.c_[wear, sensor, random.integers(5, size=n), random.uniform(0.5, 1.5, n)]

    def observe(self, state: Any) -> Any:
        return state[:, 1:]

    def preferences(self, obs: Any) -> Any:
        return np.c_[np.ones(len(obs)), 2 * (obs[:, 0] - self.threshold) + 1, obs[:, 1] / 3 - 2]

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        wear, _, age, load = state.T
        wear, n = wear * np.array([1, 0.4, 0])[action], len(state)
        failed = random.random(n) < expit(4 * wear - 6)
        reward = 5 * load - np.array([0, 3, 8])[action] - self.failure * failed
        age = np.where(failed | (action == 2), 0, age + 1)
        wear = ~failed * wear + random.gamma(2, self.rate * load * (1 + age / 10) / 2)
        sensor = wear + random.normal(0, self.noise, n)
        return np.c_[wear, sensor, age, load], reward + random.normal(size=n), np.zeros(n, bool)


class Treatment(Task):
    """Choose one of four doses. The only reward is 1 for a patient who is alive at the end."""

    n_actions = 4

    def draw(self, random: Random) -> None:
        self.horizon, self.potency = int(random.integers(4, 9)), random.uniform(0.1, 0.4)
        self.toxicity, self.marker = random.uniform(0.1, 0.35), random.uniform(0, 1)

    def start(self, random: Random, n: int) -> Any:
        severity, weight = random.normal(1, 0.6, n), random.normal(75, 12, n)
        return np.c_[severity, np.zeros(n), random.integers(2, size=n), weight]

    def preferences(self, obs: Any) -> Any:
        return -0.7 * abs(np.arange(4) - (1.3 * obs[:, :1] - obs[:, 1:2]))

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        severity, toxin, marker, weight = state.T
        dose, n = action * 75 / weight, len(state)
        effect = self.potency * np.sqrt(dose) * (1 + self.marker * (2 * marker - 1))
        severity = severity + 0.2 - effect + random.normal(0, 0.3, n)
        toxin = 0.7 * toxin + self.toxicity * dose**1.5 * random.uniform(0.5, 1.5, n)
        died = random.random(n) < expit(1.3 * severity + 0.8 * toxin**2 - 5)
        ended = died | (severity < -0.5) | (step == self.horizon - 1)
        return np.c_[severity, toxin, marker, weight], 1.0 * (ended & ~died), ended


class Inventory(Task):
    """Order stock for a season. The observation is one whole number, and the shelf is limited."""

    n_actions = 5

    def draw(self, random: Random) -> None:
        self.horizon, self.shelf = int(random.integers(6, 13)), int(random.integers(12, 25))
        self.demand, self.peak = random.uniform(2, 5), random.uniform(0, 0.8)
        self.holding, self.level = random.uniform(0.05, 0.4), random.uniform(4, 14)

    def start(self, random: Random, n: int) -> Any:
        return random.integers(8, size=n)

    def masks(self, obs: Any) -> Any:
        return obs[:, None] + 2 * np.arange(5) <= self.shelf

    def preferences(self, obs: Any) -> Any:
        return -0.3 * abs(obs[:, None] + 2 * np.arange(5) - self.level)

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        season = 1 + self.peak * np.sin(2 * np.pi * step / self.horizon)
        stock = state + 2 * action
        sold = np.minimum(stock, random.poisson(self.demand * season, len(state)))
        reward = 4 * sold - 4 * action - 2 * (action > 0) - self.holding * (stock - sold)
        return stock - sold, reward, np.zeros(len(state), bool)


class Collections(Task):
    """Wait, write, call or offer a discount on a debt. Most of the twelve columns are noise."""

    n_actions = 4

    def draw(self, random: Random) -> None:
        self.horizon, self.effects = int(random.integers(5, 11)), random.normal(0, 0.5, (2, 4))
        self.call, self.discount = random.uniform(2, 15), random.uniform(0.2, 0.5)

    def start(self, random: Random, n: int) -> Any:
        return np.c_[random.lognormal(5, 0.7, n), np.zeros(n), random.normal(size=(n, 10))]

    def preferences(self, obs: Any) -> Any:
        size = np.log(obs[:, 0]) - 5
        return np.c_[-size, 0.5 + 0 * size, size, obs[:, 1] - 1.5]

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        n, state = len(state), state.copy()
        personal = (state[:, 2:4] @ self.effects)[np.arange(n), action]
        push = np.array([0, 0.4, 1, 1.6])[action] + personal - 0.5 * state[:, 1]
        paid = random.random(n) < expit(push + 0.6 * state[:, 4] - 2.3)
        reward = paid * state[:, 0] * (1 - self.discount * (action == 3))
        state[:, 1] = 0.8 * state[:, 1] + np.array([0, 0.2, 0.9, 0.3])[action]
        state[:, 8:] = random.normal(size=(n, 4))
        return state, reward - np.array([0, 1, self.call, 1])[action], paid


class Pricing(Task):
    """Price a limited stock before a deadline. Buyers remember the earlier prices."""

    n_actions = 4
    PRICES = np.array([6.0, 8, 10, 13])

    def draw(self, random: Random) -> None:
        self.horizon, self.memory = int(random.integers(6, 15)), random.uniform(0, 0.3)
        self.elasticity, self.visitors = random.uniform(0.1, 0.35), random.uniform(1.5, 4)

    def start(self, random: Random, n: int) -> Any:
        stock = random.integers(self.horizon, 4 * self.horizon, n)
        return np.c_[stock, np.full(n, 9.0), random.normal(size=n), random.integers(2, size=n)]

    def preferences(self, obs: Any) -> Any:
        return -0.4 * abs(self.PRICES - (12 - 1.5 * obs[:, :1] / self.horizon + obs[:, 2:3]))

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        stock, remembered, market, online = state.T
        price = self.PRICES[action]
        appeal = self.elasticity * (1 + online / 2) * (9 - price) + 0.3 * market
        appeal -= self.memory * np.maximum(price - remembered, 0)
        sold = np.minimum(stock, random.poisson(self.visitors * np.exp(appeal)))
        market = 0.7 * market + random.normal(0, 0.7, len(state))
        following = np.c_[stock - sold, (remembered + price) / 2, market, online]
        return following, price * sold, sold == stock


class Tutoring(Task):
    """Teach one of three topics, or rest. An exam ends the course, and aptitude is not logged."""

    n_actions = 4

    def draw(self, random: Random) -> None:
        self.horizon, self.marks = int(random.integers(6, 12)), random.dirichlet([3, 3, 3])
        self.strain, self.spread = random.uniform(0.1, 0.5), random.uniform(0.1, 0.5)

    def start(self, random: Random, n: int) -> Any:
        aptitude = random.lognormal(0, self.spread, n)
        return np.c_[aptitude, random.uniform(0, 0.4, (n, 3)), random.uniform(0, 1, n)]

    def observe(self, state: Any) -> Any:
        return state[:, 1:]

    def preferences(self, obs: Any) -> Any:
        return np.c_[1 - 3 * obs[:, :3], obs[:, 3] - 2]

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        n, skills, taught = len(state), state[:, 1:4], np.eye(4)[action][:, :3]
        ready = np.c_[np.ones(n), 0.3 + skills[:, :2]]
        pace = np.minimum(0.35 * state[:, :1] * ready * random.uniform(0.3, 1.7, (n, 1)), 1)
        skills = 0.98 * skills + taught * pace * (1 - skills)
        tired = np.where(action == 3, 0.3 * state[:, 4], state[:, 4] + self.strain)
        left = random.random(n) < expit(1.3 * tired - 4.8)
        exam = ~left & (step == self.horizon - 1)
        reward = exam * (100 * skills @ self.marks + random.normal(0, 10, n))
        return np.c_[state[:, 0], skills, tired], reward, left | exam


class Sepsis(Task):
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), logged by its clinicians' policy."""

    n_actions, horizon = 25, 500
    _model: Any = None

    def draw(self, random: Random) -> None:
        if Sepsis._model is None:
            import gymnasium
            import icu_sepsis  # noqa: F401

            env: Any = gymnasium.make("Sepsis/ICU-Sepsis-v2").unwrapped
            moves, rewards = env.dynamics["tx_mat"], env.dynamics["r_mat"]
            Sepsis._model = moves, rewards[0, 0], env.dynamics["d_0"], env.expert_policy
        self.moves, self.outcomes, self.first, self.clinicians = Sepsis._model
        self.final = np.arange(len(self.first)) >= len(self.first) - 3
        self.episodes = int(random.integers(2_000, 6_000))

    def start(self, random: Random, n: int) -> Any:
        return random.choice(len(self.first), n, p=self.first)

    def probabilities(self, obs: Any) -> Any:
        return self.clinicians[obs]

    def step(self, random: Random, state: Any, action: Any, step: int) -> tuple[Any, Any, Any]:
        following = choose(random, self.moves[state, action])
        return following, self.outcomes[following], self.final[following]

    def value(self, policy: Policy | None, episodes: int = 0) -> tuple[float, float]:
        """The exact value, for a policy that ignores the step."""
        states = np.arange(len(self.first))
        if policy is None:
            moves = np.einsum("sa,sat->st", self.clinicians, self.moves)
        else:
            moves = self.moves[states, policy(states, 0, None)]
        rewards, values = moves @ self.outcomes, np.zeros(len(states))
        for _ in range(self.horizon):
            values = ~self.final * (rewards + moves @ values)
        return float(self.first @ values), 0.0


# The defaults were chosen on these, with seeds under 1,000.
FAMILIES = [Retention, Maintenance, Treatment, Inventory, Collections, Sepsis]
HELD_OUT = [Pricing, Tutoring]
