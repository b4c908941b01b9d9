"""The logs of `bench/logs.py`: offers made to customers, where every policy's value is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mlmdp

DEVICES = ["mobile", "desktop", "tablet"]


def customers(random: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "age": random.uniform(18, 80, n).round(),
            "income": random.lognormal(10.5, 0.5, n).round(2),
            "visits": random.poisson(3, n),
            "member": (random.random(n) < 0.3).astype(int),
            "device": random.choice(DEVICES, n, p=[0.6, 0.3, 0.1]),
        }
    )


def _true_features(people: pd.DataFrame) -> Any:
    """What rewards and targeting depend on. Half of it is not linear in the columns."""
    age, income = (people["age"] - 49) / 18, (np.log(people["income"]) - 10.5) * 2
    member, mobile = 2 * people["member"] - 1, np.where(people["device"] == "mobile", 1, -1)
    return np.c_[age, member, mobile, income, age * member, np.where(people["visits"] > 3, 1, -1)]


class Problem:
    """The true reward model behind a log, and the logging policy's beliefs about it.

    The seed draws the numbers of rows and actions, the kind of reward and the actions' effect size.
    `rate` makes the rewards clicks, at about that rate.
    """

    def __init__(self, seed: int, rate: float | None = None) -> None:
        random = np.random.default_rng([seed, 0])
        self.n_rows = int(random.choice([1_000, 2_000, 5_000]))
        self.labels = list("ABCDEFGH"[: random.choice([2, 3, 5, 8])])
        kinds = ["click", "click", "score", "spend"]
        self.reward_kind = "click" if rate else str(random.choice(kinds))
        self._intercept = special.logit(rate or random.uniform(0.1, 0.5))
        shape, effect = (6, len(self.labels)), random.choice([0, 0.15, 0.4, 0.4])
        self._slopes = 0.3 * random.normal(size=(6, 1)) + effect * random.normal(size=shape)
        self._offsets = effect * random.normal(size=shape[1])
        # The logging policy knows the slopes only up to noise.
        self._beliefs = self._slopes + 0.4 * random.normal(size=shape)

    def means(self, people: pd.DataFrame, hidden: Any = 0.0) -> Any:
        """Each action's mean reward. `hidden` has effects that no column shows, as log-odds."""
        effects = _true_features(people) @ self._slopes + self._offsets + hidden
        p = special.expit(self._intercept + effects)
        return {"click": p, "score": 100 + 10 * p, "spend": 40 * p}[self.reward_kind]

    def beliefs(self, people: pd.DataFrame) -> Any:
        return _true_features(people) @ self._beliefs

    def rewards(self, people: pd.DataFrame, random: np.random.Generator, hidden: Any = 0.0) -> Any:
        """The reward that each action would have earned."""
        means = self.means(people, hidden)
        if self.reward_kind == "score":
            return means + 3 * random.normal(size=means.shape)
        if self.reward_kind == "click":
            return (random.random(means.shape) < means).astype(int)
        return (random.random(means.shape) < means / 40) * random.gamma(2, 20, means.shape)


# A logging policy returns the action of each row and its propensity.
LoggingPolicy = Callable[[Problem, pd.DataFrame, Any, np.random.Generator], tuple[Any, Any]]


def _draw(probabilities: Any, random: np.random.Generator) -> tuple[Any, Any]:
    thresholds = probabilities.cumsum(axis=1)[:, :-1]
    actions = (random.random((len(probabilities), 1)) > thresholds).sum(axis=1)
    return actions, probabilities[np.arange(len(probabilities)), actions]


def uniform(problem: Problem, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    return _draw(np.full(rewards.shape, 1 / len(problem.labels)), random)


def greedy(problem: Problem, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    favourite = np.eye(len(problem.labels))[problem.beliefs(people).argmax(axis=1)]
    return _draw(0.8 * favourite + 0.2 / len(problem.labels), random)


def softmax(problem: Problem, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    return _draw(special.softmax(problem.beliefs(people), axis=1), random)


def bandit(problem: Problem, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    agent, choices = mlmdp.Bandit(seed=int(random.integers(2**31))), []
    for person, row_rewards in zip(people.to_dict("records"), rewards.tolist(), strict=True):
        choices.append(choice := agent.choose(person, range(len(problem.labels))))
        agent.learn(person, choice.action, row_rewards[choice.action])
    return np.array([c.action for c in choices]), np.array([c.probability for c in choices])


def log(
    problem: Problem, logging_policy: LoggingPolicy, seed: int, n_rows: int | None = None
) -> pd.DataFrame:
    random = np.random.default_rng([seed, 1])
    people = customers(random, n_rows or problem.n_rows)
    rewards = problem.rewards(people, random)
    actions, propensities = logging_policy(problem, people, rewards, random)
    return people.assign(
        offer=np.array(problem.labels)[actions],
        propensity=propensities,
        reward=rewards[np.arange(len(people)), actions],
    )


def tastes(problem: Problem, random: np.random.Generator, n: int) -> Any:
    """Hidden effects for n customers: one that all actions share, and one for each action."""
    return random.normal(size=(n, 1)) + 0.7 * random.normal(size=(n, len(problem.labels)))


def clustered_log(problem: Problem, seed: int, per_customer: bool) -> pd.DataFrame:
    """A log of 50 to 300 customers with hidden tastes, who have 12 rows each on average."""
    random = np.random.default_rng([seed, 3])
    n = random.choice([50, 100, 300])
    owner = random.permutation(np.repeat(np.arange(n), random.geometric(1 / 12, n)))
    people = customers(random, n).iloc[owner].reset_index(drop=True)
    rewards = problem.rewards(people, random, tastes(problem, random, n)[owner])
    actions, propensities = softmax(problem, people, rewards, random)
    if per_customer:
        first_row = np.unique(owner, return_index=True)[1][owner]
        actions, propensities = actions[first_row], propensities[first_row]
    return people.assign(
        customer_id=owner,
        offer=np.array(problem.labels)[actions],
        propensity=propensities,
        reward=rewards[np.arange(len(people)), actions],
    )


# The equally likely kinds of visitor in a log that is to be summed.
SEGMENTS = pd.MultiIndex.from_product(
    [[25, 45, 65], [0, 1], DEVICES, [36_000], [3]],
    names=["age", "member", "device", "income", "visits"],
).to_frame(index=False)
DAYS = 10


def log_of_segments(problem: Problem, seed: int, shock: float = 0.0) -> pd.DataFrame:
    """20,000 decisions. Each day, segment and action has a hidden effect of the size `shock`."""
    random = np.random.default_rng([seed, 4])
    segment, day = random.integers(len(SEGMENTS), size=20_000), random.integers(DAYS, size=20_000)
    people = SEGMENTS.iloc[segment].reset_index(drop=True)
    hidden = shock * random.normal(size=(DAYS, len(SEGMENTS), len(problem.labels)))
    rewards = problem.rewards(people, random, hidden[day, segment])
    actions, propensities = softmax(problem, people, rewards, random)
    return people.assign(
        day=day,
        offer=np.array(problem.labels)[actions],
        propensity=propensities,
        reward=rewards[np.arange(len(people)), actions],
    )
