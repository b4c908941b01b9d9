"""The tasks of `bench/bandit.py`, whose contexts are dictionaries and whose actions can change.

A task is plain data, so that every library is given the same inputs.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

# `contexts` and `offers` have an entry for each round. `means` and `rewards` give each round's mean
# and realised reward for every action on offer. `batch` is the number of decisions between updates.
Task = dict[str, Any]


def task(contexts: list, offers: list, means: Any, rewards: Any = None, batch: int = 1) -> Task:
    means = np.asarray(means, float)
    rewards = means if rewards is None else np.asarray(rewards, float)
    return {"contexts": contexts, "offers": offers, "means": means.tolist(),
            "rewards": rewards.tolist(), "batch": batch}  # fmt: skip


def from_table(frame: Any, label: Any, seed: int, rounds: int = 5000) -> Task:
    """A table as a bandit: each row is a round, and the row's own label earns a reward of 1."""
    frame = frame.sample(min(rounds, len(frame)), random_state=seed)
    answers = frame.pop(label).astype(str).to_numpy(str)
    labels = sorted(set(answers.tolist()))
    contexts = frame.rename(columns=str).to_dict("records")
    return task(contexts, [labels] * len(frame), answers[:, None] == labels)


def synthetic(kind: str, seed: int, action_features: int = 0, rounds: int = 3000) -> Task:
    """A coba task with 5 actions and 5 context features. Actions with features never recur."""
    import coba

    make = getattr(coba.Environments, f"from_{kind}_synthetic")
    contexts, offers, means = [], [], []
    for t, row in enumerate(make(rounds, n_action_features=action_features, seed=seed)[0].read()):
        contexts.append({f"x{i}": x for i, x in enumerate(row["context"])})
        means.append([row["rewards"](action) for action in row["actions"]])
        offers.append(
            {f"{t}.{a}": {f"z{i}": z for i, z in enumerate(action)}
             for a, action in enumerate(row["actions"])}
            if action_features else [f"a{a}" for a in range(len(row["actions"]))]
        )  # fmt: skip
    return task(contexts, offers, means)


def visitors(random: np.random.Generator, n: int) -> tuple[list[dict[str, Any]], Any]:
    """Contexts of ten unscaled keys, and the standardised features that rewards depend on."""
    normal = random.normal(size=(n, 6))
    device, region = random.choice(3, n, p=[0.6, 0.3, 0.1]), random.integers(5, size=n)
    source, member = random.integers(4, size=n), random.random(n) < 0.3
    columns = {
        "age": (40 + 12 * normal[:, 0]).round(),
        "income": (3e4 * np.exp(0.5 * normal[:, 1])).round(),
        "visits": np.exp(1 + 0.7 * normal[:, 2]).round(),
        "basket": (50 + 15 * normal[:, 3]).round(2),
        "score": normal[:, 4].round(3),
        "degrees": (15 + 8 * normal[:, 5]).round(1),
        "device": np.array(["mobile", "desktop", "tablet"])[device],
        "region": np.array(["north", "south", "east", "west", "abroad"])[region],
        "source": np.array(["search", "mail", "direct", "social"])[source],
        "member": member,
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    flags = np.c_[np.eye(3)[device], np.eye(5)[region], np.eye(4)[source], member]
    x = np.c_[normal, 1.5 * (flags - flags.mean(axis=0))]
    return [dict(zip(columns, row, strict=True)) for row in rows], x


def preferences(random: np.random.Generator, x: Any, n: int) -> Any:
    """n linear functions of about a third of the features, with a variance of about 1."""
    weights = random.normal(size=(x.shape[1], n)) * (random.random((x.shape[1], 1)) < 1 / 3)
    values = x @ weights
    return values / (values.std() or 1)


def clicks(seed: int, rate: float, rounds: int, batch: int = 1, arms: int = 10) -> Task:
    """Clicks whose log-odds add a visitor's effect, an arm's effect and their interaction."""
    random = np.random.default_rng(seed)
    contexts, x = visitors(random, rounds)
    odds = rate / (1 - rate) * np.exp(
        0.5 * preferences(random, x, 1) + 0.4 * random.normal(size=arms)
        + 0.5 * preferences(random, x, arms)
    )  # fmt: skip
    means = odds / (1 + odds)
    offers = [[f"a{a}" for a in range(arms)]] * rounds
    return task(contexts, offers, means, random.random(means.shape) < means, batch)


def turnover(seed: int, rounds: int = 5000, shown: int = 20, every: int = 50) -> Task:
    """Items with a kind and a price. A new one replaces the oldest every `every` rounds."""
    random = np.random.default_rng(seed)
    contexts, x = visitors(random, rounds)
    n = shown + rounds // every
    kind, log_price = random.integers(4, size=n), random.normal(size=n)
    items = [
        (f"item{i}", {"kind": f"kind{kind[i]}", "price": round(20 * np.exp(0.4 * z).item(), 2)})
        for i, z in enumerate(log_price)
    ]
    logits = (
        -1 + 0.6 * preferences(random, x, 4)[:, kind]
        + (0.4 * preferences(random, x, 1) - 0.3) * log_price
        + 0.4 * random.normal(size=4)[kind] + 0.4 * random.normal(size=n)
    )  # fmt: skip
    first = np.arange(rounds) // every
    means = 1 / (1 + np.exp(-np.take_along_axis(logits, first[:, None] + np.arange(shown), 1)))
    offers = [dict(items[i : i + shown]) for i in range(n)]
    return task(contexts, [offers[i] for i in first], means, random.random(means.shape) < means)


def matching(seed: int, length: int, same_space: bool, rounds: int) -> Iterator[tuple]:
    """Each round's user, five new items, their click rates, and whether each would be clicked.

    A click depends on the dot product of 8 hidden factors of the user and of the item. An embedding
    is a rotation of the factors, plus noise of half their length. Rounds are made one at a time,
    because a task's worth of embeddings would take gigabytes.
    """
    random = np.random.default_rng(seed)
    user_axes, item_axes = np.linalg.qr(random.normal(size=(2, length, 8)))[0]
    for t in range(rounds):
        factors = random.normal(size=(6, 8))
        noise = random.normal(0, np.sqrt(2 / length), (6, length))
        items = factors[1:] @ (user_axes if same_space else item_axes).T + noise[1:]
        offer = {5 * t + i: {"item": item} for i, item in enumerate(items)}
        rates = 1 / (1 + np.exp(-0.5 * factors[1:] @ factors[0]))
        yield {"user": user_axes @ factors[0] + noise[0]}, offer, rates, random.random(5) < rates


def regret(task: Task, choose: Callable[[range], list], learn: Callable[..., None]) -> float:
    """Play the task batch by batch, and return the total regret.

    `choose(rounds)` returns the chosen action's position in each round's offer.
    `learn(rounds, positions, rewards)` is then given the rewards of those choices.
    """
    total, n = 0.0, len(task["means"])
    for start in range(0, n, task["batch"]):
        rounds = range(start, min(start + task["batch"], n))
        positions = choose(rounds)
        rewards = [task["rewards"][t][a] for t, a in zip(rounds, positions, strict=True)]
        learn(rounds, positions, rewards)
        for t, position in zip(rounds, positions, strict=True):
            total += max(task["means"][t]) - task["means"][t][position]
    return total
