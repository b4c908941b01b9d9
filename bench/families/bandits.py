"""Families of bandits, and the plain Lin-UCB that they are measured against."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import mlmdp
from mlmdp.features import PerAction

Random = np.random.Generator


@dataclass(frozen=True)
class Bandit:
    """`contexts` is (rounds, p), or (rounds, actions, d) where the actions share weights."""

    contexts: Any
    means: Any
    rewards: Any
    masks: Any = None

    def regret(self, agent: Any) -> float:
        masks = [None] * len(self.means) if self.masks is None else self.masks
        chosen = []
        for x, paid, mask in zip(self.contexts, self.rewards.tolist(), masks, strict=True):
            chosen.append(action := agent.act(x, 0, mask))
            agent.learn(x, action, paid[action])
        return float(self.gaps()[np.arange(len(chosen)), chosen].sum())

    def gaps(self) -> Any:
        offered = self.means if self.masks is None else np.where(self.masks, self.means, np.nan)
        return np.nanmax(offered, axis=1, keepdims=True) - offered

    def uniform(self) -> float:
        return float(np.nanmean(self.gaps(), axis=1).sum())

    def ladder(self, seed: int, **settings: Any) -> float:
        p, shared = self.contexts.shape[-1], self.contexts.ndim == 3
        features = p if shared else PerAction(p, self.means.shape[1])
        return self.regret(mlmdp.LadderUCB(features, seed=seed, **settings))

    def plain(self) -> float:
        shared = self.contexts.ndim == 3
        return self.regret(Plain(self.contexts.shape[-1], 1 if shared else self.means.shape[1]))


class Plain:
    """Lin-UCB with alpha 1 and ridge 1."""

    def __init__(self, p: int, models: int) -> None:
        self.inverses, self.sums = np.tile(np.eye(p), (models, 1, 1)), np.zeros((models, p))

    def act(self, x: Any, step: int, mask: Any) -> int:
        products = x @ self.inverses[0] if x.ndim == 2 else self.inverses @ x
        scores = (products * self.sums).sum(axis=1) + np.sqrt(abs((products * x).sum(axis=1)))
        return int((scores if mask is None else np.where(mask, scores, -np.inf)).argmax())

    def learn(self, x: Any, action: int, reward: float) -> None:
        model, row = (0, x[action]) if x.ndim == 2 else (action, x)
        product = self.inverses[model] @ row
        self.inverses[model] -= np.outer(product, product / (1 + product @ row))
        self.sums[model] += reward * row


def between(random: Random, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def noisy(random: Random, contexts: Any, means: Any) -> Bandit:
    return Bandit(
        contexts, means, means + between(random, 0.1, 2) * random.normal(size=means.shape)
    )


def columns(random: Random, *shape: int) -> Any:
    """Standard normal columns, correlated to some degree."""
    common = random.uniform(0, 0.7)
    own, shared = random.normal(size=shape), random.normal(size=(*shape[:-1], 1))
    return np.sqrt(1 - common) * own + np.sqrt(common) * shared


def per_action(random: Random, rounds: int = 6000) -> Bandit:
    p, actions = int(between(random, 3, 25)), int(between(random, 2, 20))
    x = columns(random, rounds, p)
    x[:, 0] = 1
    return noisy(random, x, x @ random.normal(size=(p, actions)) / p**0.5)


def shared(random: Random) -> Bandit:
    d, actions = int(between(random, 3, 30)), int(between(random, 2, 40))
    x = columns(random, 4000, actions, d) / random.choice([1, d**0.5])
    means = x @ random.normal(size=d)
    return noisy(random, x, means / means.std() * between(random, 0.3, 1))


def arms(random: Random) -> Bandit:
    means = np.tile(random.uniform(0.1, 0.9, int(between(random, 2, 25))), (8000, 1))
    return Bandit(np.ones((8000, 1)), means, 1.0 * (random.random(means.shape) < means))


def in_units(random: Random, task: Bandit) -> Bandit:
    """Each column but the constant is scaled and shifted, and so are the rewards."""
    p = task.contexts.shape[-1]
    scales, shifts = 10 ** random.uniform(-3, 5, p), random.normal(size=p) * between(random, 1, 100)
    scales[0], shifts[0] = 1, 0
    offset = random.normal() * between(random, 1, 1000)
    return replace(task, contexts=(task.contexts + shifts) * scales, rewards=task.rewards + offset)


def raw_units(random: Random) -> Bandit:
    return in_units(random, per_action(random))


def skewed(random: Random) -> Bandit:
    d = int(between(random, 3, 15))
    x = random.lognormal(0, random.uniform(0.5, 1.5), (4000, int(between(random, 3, 20)), d))
    x[..., 0] = 1
    return noisy(random, x, x @ random.normal(size=d) / 10)


def flags(random: Random) -> Bandit:
    """Categories as zeros and ones, some of them rare."""
    sizes = random.integers(2, 20, random.integers(2, 6))
    x = np.hstack([np.eye(n)[random.choice(n, 6000, p=random.dirichlet(np.full(n, 0.5)))]
                   for n in sizes])  # fmt: skip
    weights = random.normal(size=(x.shape[1], int(between(random, 2, 8))))
    return noisy(random, x, x @ weights / (2 * len(sizes)) ** 0.5)


def curved(random: Random) -> Bandit:
    task = per_action(random)
    return noisy(random, task.contexts, np.tanh(2 * task.means) + 0.3 * np.cos(3 * task.means))


def late_arm(random: Random) -> Bandit:
    """Ratings of 1 to 5 stars. The best arm is first offered after a quarter of the rounds."""
    usual = random.uniform(2.5, 4.1, int(between(random, 2, 10)))
    means = np.tile(np.r_[usual, usual.max() + random.uniform(0.2, 0.8)], (8000, 1))
    masks = np.ones(means.shape, bool)
    masks[:2000, -1] = False
    return Bandit(np.ones((8000, 1)), means, 1.0 + random.binomial(4, (means - 1) / 4), masks)


def sure_late_arm(random: Random) -> Bandit:
    """The same without noise, and with a smaller lead."""
    task = late_arm(random)
    task.means[:, -1] = task.means[0, :-1].max() + random.uniform(0.02, 0.2)
    return replace(task, rewards=task.means)


def late_model(random: Random) -> Bandit:
    """An arm that is first offered after a quarter of the rounds is the best in most contexts."""
    task = per_action(random)
    masks = np.ones(task.means.shape, bool)
    masks[:1500, -1] = False
    lift = np.median(task.means[:, :-1].max(axis=1) - task.means[:, -1]) + random.uniform(0, 0.5)
    for array in (task.means, task.rewards):
        array[:, -1] += lift
    return replace(task, masks=masks)


def outlier(random: Random) -> Bandit:
    task = per_action(random)
    task.rewards[int(between(random, 5, 5000))] = random.choice([-1, 1]) * between(random, 1e2, 1e5)
    return task


def clicks(random: Random) -> Bandit:
    p, actions = int(between(random, 2, 6)), int(between(random, 2, 8))
    x = np.eye(p)[random.integers(p, size=30_000)]
    means = between(random, 0.005, 0.05) * x @ random.uniform(0.2, 1.8, (p, actions))
    return Bandit(x, means, 1.0 * (random.random(means.shape) < means))


def revenue(random: Random) -> Bandit:
    """Sales of log-normal size. Some arms sell seldom and dearly."""
    actions = int(between(random, 2, 8))
    means = np.tile(random.uniform(0.3, 1.7, actions), (20_000, 1))
    rates, tail = 10 ** random.uniform(-1.7, -0.3, actions), random.uniform(0.5, 1.5)
    sizes = random.lognormal(-(tail**2) / 2, tail, means.shape) * means / rates
    return Bandit(np.ones((20_000, 1)), means, sizes * (random.random(means.shape) < rates))


def misled(random: Random) -> Bandit:
    """Short vectors teach a wrong slope, with no choice. Then a long one is the better of two."""
    eps, taught = random.uniform(0.03, 0.2), random.integers(3, size=20_000)
    x, means = np.zeros((30_000, 2, 2)), np.zeros((30_000, 2))
    x[:20_000] = np.array([[eps, 0], [0, eps], [0, 0]])[taught, None]
    means[:20_000] = np.array([-eps / 2, eps / 2, 0])[taught, None]
    x[20_000:, 0], means[20_000:, 0] = (2, 1), 0.5
    return Bandit(x, means, means + random.choice([0, eps]) * random.normal(size=means.shape))


def switch(random: Random) -> Bandit:
    """Halfway through 40,000 rounds, each arm takes another's place."""
    task = per_action(random, 40_000)
    for array in (task.means, task.rewards):
        array[20_000:] = np.roll(array[20_000:], 1, axis=1)
    return task


FAMILIES = [
    per_action, shared, arms, raw_units, skewed, flags, curved, late_arm, sure_late_arm, late_model,
    outlier, clicks, revenue, misled,
]  # fmt: skip
