"""Generated logs of offers to customers, in which the worth of every policy is known."""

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


def _traits(people: pd.DataFrame) -> Any:
    """What sways rewards and targeting. Half of it is not linear in the columns."""
    age, income = (people["age"] - 49) / 18, (np.log(people["income"]) - 10.5) * 2
    member, mobile = 2 * people["member"] - 1, np.where(people["device"] == "mobile", 1, -1)
    return np.c_[age, member, mobile, income, age * member, np.where(people["visits"] > 3, 1, -1)]


class World:
    """The seed draws the rows, the actions, the kind of reward and how much the actions matter."""

    def __init__(self, seed: int, rate: float | None = None) -> None:
        random = np.random.default_rng([seed, 0])
        self.n_rows = int(random.choice([1_000, 2_000, 5_000]))
        self.labels = list("ABCDEFGH"[: random.choice([2, 3, 5, 8])])
        self.pays = "click" if rate else str(random.choice(["click", "click", "score", "spend"]))
        self._level = special.logit(rate or random.uniform(0.1, 0.5))
        shape, effect = (6, len(self.labels)), random.choice([0, 0.15, 0.4, 0.4])
        self._slopes = 0.3 * random.normal(size=(6, 1)) + effect * random.normal(size=shape)
        self._offsets = effect * random.normal(size=shape[1])
        # The marketer's beliefs are partly right.
        self._beliefs = self._slopes + 0.4 * random.normal(size=shape)

    def means(self, people: pd.DataFrame) -> Any:
        chances = special.expit(self._level + _traits(people) @ self._slopes + self._offsets)
        return {"click": chances, "score": 100 + 10 * chances, "spend": 40 * chances}[self.pays]

    def beliefs(self, people: pd.DataFrame) -> Any:
        return _traits(people) @ self._beliefs

    def rewards(self, people: pd.DataFrame, random: np.random.Generator) -> Any:
        """What each action would have paid."""
        means = self.means(people)
        if self.pays == "score":
            return means + 3 * random.normal(size=means.shape)
        if self.pays == "click":
            return (random.random(means.shape) < means).astype(int)
        return (random.random(means.shape) < means / 40) * random.gamma(2, 20, means.shape)


Logger = Callable[[World, pd.DataFrame, Any, np.random.Generator], tuple[Any, Any]]


def _draw(chances: Any, random: np.random.Generator) -> tuple[Any, Any]:
    actions = (random.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return actions, chances[np.arange(len(chances)), actions]


def uniform(world: World, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    return _draw(np.full(rewards.shape, 1 / len(world.labels)), random)


def greedy(world: World, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    favourite = np.eye(len(world.labels))[world.beliefs(people).argmax(axis=1)]
    return _draw(0.8 * favourite + 0.2 / len(world.labels), random)


def targeted(world: World, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    return _draw(special.softmax(world.beliefs(people), axis=1), random)


def bandit(world: World, people: pd.DataFrame, rewards: Any, random: Any) -> tuple[Any, Any]:
    player, choices = mlmdp.Bandit(seed=int(random.integers(2**31))), []
    for person, paid in zip(people.to_dict("records"), rewards.tolist(), strict=True):
        choices.append(choice := player.choose(person, range(len(world.labels))))
        player.learn(person, choice.action, paid[choice.action])
    return np.array([c.action for c in choices]), np.array([c.probability for c in choices])


def log(world: World, logger: Logger, seed: int, n_rows: int | None = None) -> pd.DataFrame:
    random = np.random.default_rng([seed, 1])
    people = customers(random, n_rows or world.n_rows)
    rewards = world.rewards(people, random)
    actions, chances = logger(world, people, rewards, random)
    return people.assign(
        offer=np.array(world.labels)[actions],
        chance=chances,
        reward=rewards[np.arange(len(people)), actions],
    )
