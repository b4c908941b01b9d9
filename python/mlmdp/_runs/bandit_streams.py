"""The generated streams on which `mlmdp verify` checks `Bandit`.

An environment cannot change its offer or delay its rewards, so these call the bandit themselves.
Each plays about the given number of rounds, and draws its data from the generator that it is given.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from mlmdp._runs.lockstep import BanditPair

Stream = Callable[[BanditPair, int, np.random.Generator], None]


def _pick(random: np.random.Generator, *options: Any) -> Any:
    return options[random.integers(len(options))]


def mixed_contexts(bandit: BanditPair, rounds: int, random: np.random.Generator) -> None:
    """Three labels, rewards of 0 or 1, and contexts with most kinds of value."""
    for t in range(rounds):
        context = {
            "age": 40 + 12 * random.normal(),
            "member": random.random() < 0.4,
            "device": _pick(random, "phone", "desktop", None),
            "likes": [tag for tag in ("jazz", "chess") if random.random() < 0.5],
            "visitor": f"id{t}",
            "basket": {"total": _pick(random, random.lognormal(3), "empty")},
        }
        if t >= rounds // 2:
            context["joined"] = datetime.date(2020, 1, 1 + random.integers(28))
        means = {"tea": 0.2 + 0.6 * (context["age"] > 40), "cola": 0.3 + 0.4 * context["member"]}
        action = bandit.choose(context, ["tea", "cola", "water"]).action
        bandit.learn(context, action, random.random() < means.get(action, 0))


def changing_offers(bandit: BanditPair, rounds: int, random: np.random.Generator) -> None:
    """Actions that come and go, with features that vary, and a number that changes its unit."""
    for t in range(rounds):
        income, is_cold = random.normal(), random.random() < 0.5
        context = {"income": income * (1 if t < 70 else 100), "weather": ("warm", "cold")[is_cold]}
        first = 8 * t // max(rounds, 200)
        offer: dict[int, dict[str, Any]] = {
            label: {"price": 1 + label % 3 + random.random(), "served": ("iced", "hot")[label % 2]}
            for label in range(first, first + 4)
        }
        action = bandit.choose(context, offer).action
        mean = (action % 2 == is_cold) + offer[action]["price"] * (income - 1) / 4
        bandit.learn(context, action, 1000 + mean + random.normal(0, 0.3))


def late_feedback(bandit: BanditPair, rounds: int, random: np.random.Generator) -> None:
    """Rewards that come late, out of order or never, with outliers among them."""
    waiting: list[tuple[Any, Any, float]] = []
    for t in range(rounds):
        context = {"x": random.normal()}
        if t % 3 == 0:
            sizes = random.normal(size=3)
        offer = {label: {"size": size} for label, size in zip("abc", sizes, strict=True)}
        action = bandit.choose(context, list(offer) if t % 3 else offer).action
        reward = offer[action]["size"] + context["x"] * (action == "a") + random.normal(0, 0.3)
        if random.random() < 0.9:
            waiting.append((context, action, {1: 500.0, 90: -300.0}.get(t, reward)))
        while waiting and random.random() < 0.5:
            bandit.learn(*waiting.pop(random.integers(len(waiting))))


def slates_and_batches(bandit: BanditPair, rounds: int, random: np.random.Generator) -> None:
    """Embeddings, and slates with weighted rewards. Most contexts come in batches, halfway."""
    items = {f"item{i}": {"topics": random.normal(size=17)} for i in range(4)}
    contexts: list[dict[str, Any]] = [
        {"taste": random.normal(size=17), "hour": random.normal(), "new": random.random() < 0.5}
        for _ in range((rounds + 1) // 2)
    ]

    def reward(context: dict[str, Any], label: str) -> float:
        match = context["taste"] @ items[label]["topics"] / 8
        return float(match + context["hour"] * (4 * context["new"] - 2) + random.normal(0, 0.3))

    def serve(contexts: list[dict[str, Any]]) -> None:
        for t, context in enumerate(contexts):
            if t % 5 == 0:
                bandit.explain(context, items | {"unknown": None})
            for place, (label, _) in enumerate(bandit.choose_many(context, items, 2)):
                bandit.learn(context, label, reward(context, label), weight=1.5 - place)

    start, stop = rounds // 16, len(contexts) - rounds // 16
    serve(contexts[:start])
    batch = contexts[start:stop]
    choices = bandit.choose_batch(batch, items)
    labels, propensities = [one.action for one in choices], [one.probability for one in choices]
    log = batch, labels, list(map(reward, batch, labels)), propensities
    for part in (slice(-3), slice(-3, None)):
        bandit.learn_batch(*(column[part] for column in log))
    serve(contexts[stop:])


STREAMS: dict[str, Stream] = {
    "mixed contexts": mixed_contexts,
    "changing offers": changing_offers,
    "late feedback": late_feedback,
    "slates and batches": slates_and_batches,
}
