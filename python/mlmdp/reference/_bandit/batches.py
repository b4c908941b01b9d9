"""Many updates at once. See "A batch"."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from mlmdp.reference._bandit.actions import MAX_KNOWN, Action
from mlmdp.reference._bandit.model import HybridModel
from mlmdp.reference._bandit.parsing import Array, Identifier, Values
from mlmdp.reference._bandit.training import EVICTION_PERIOD, OUTLIER_FACTOR, Trainer

MAX_PENALTY_STEPS = 10
TRUNCATION_STEPS = 10
SCREENING_ROUNDS, STEPS_PER_ROUND = 3, 3


class Row(NamedTuple):
    context: Values
    identifier: Identifier
    features: Values | None
    reward: float
    weight: float


# For each action: the places of its new samples among all, and their contexts.
Added = dict[Action, tuple[slice, list[Values]]]


def importance_weights(
    identifiers: list[Identifier],
    propensities: Array,
    weights: Array,
    history: dict[Identifier, Array],
) -> Array:
    """Weights under which each action's rows stand for all rows.

    `history` has each action's earlier w, μ and v, as rows, and gets this batch's.
    """
    found = np.zeros(len(weights))
    for identifier in sorted(set(identifiers), key=ascii):
        own = np.array([one == identifier for one in identifiers]) & (weights > 0)
        old_w, old_mu, old_v = history.pop(identifier, np.zeros((3, 0)))
        w, mu, v = np.r_[old_w, weights[own]], np.r_[old_mu, propensities[own]], old_v
        if own.any():
            mean = 1 / np.average(mu, weights=w)
            for _ in range(TRUNCATION_STEPS):
                new_v = np.minimum(1 / propensities[own], np.sqrt(max(1, w.sum())) * mean)
                mean = np.average(v := np.r_[old_v, new_v], weights=w)
            found[own] = weights[own] * new_v * (w @ v) / (w @ v**2)
        history[identifier] = np.array([w, mu, v])
    for identifier in list(history)[:-MAX_KNOWN]:
        del history[identifier]
    return found


def learn_batch(trainer: Trainer, model: HybridModel, rows: list[Row]) -> None:
    """Learn from at least one row. All have positive weights."""
    before, counts = trainer.time, Counter(row.identifier for row in rows)
    identifiers = sorted(counts, key=lambda one: (-counts[one], ascii(one)))
    rows = _clipped(trainer, model, rows, identifiers)
    model.contexts.observe_batch([row.context for row in rows])
    model.features.observe_batch([row.features for row in rows if row.features is not None])
    model.refresh_terms()
    factors = trainer.count_batch(len(rows))
    by_action: dict[Identifier, list[Row]] = {identifier: [] for identifier in identifiers}
    for row, factor in zip(rows, factors, strict=True):
        by_action[row.identifier].append(row._replace(weight=row.weight * factor))

    added: Added = {}
    for identifier, own in by_action.items():
        start = len(model.samples)
        action = model.actions.count_update(identifier, model.penalties.own[0], len(own))
        mean_z = model.mean_features(model.samples.of(action))
        for context, _, features, reward, weight in own:
            z = mean_z if features is None else model.features.encode(features)
            model.samples.add(model.contexts.encode(context), z, reward, weight, action)
        added[action] = slice(start, len(model.samples)), [row.context for row in own]
    _take_penalty_steps(model, min(trainer.claim_penalty_steps(), MAX_PENALTY_STEPS))
    for _ in range(SCREENING_ROUNDS):
        if not _add_pairs(model, added):
            break
        _take_penalty_steps(model, STEPS_PER_ROUND)

    if trainer.time // EVICTION_PERIOD > before // EVICTION_PERIOD:
        model.evict()
        model.contexts.add_tails()
        model.refresh_terms()
        model.refit()


def _clipped(
    trainer: Trainer, model: HybridModel, rows: list[Row], identifiers: list[Identifier]
) -> list[Row]:
    """Move the bounds for the extreme rewards, relearn if that is due, and clip the rewards."""
    clipper, old_range = model.clipper, model.clipper.range
    rewards, n = sorted(row.reward for row in rows), len(rows)
    for i in dict.fromkeys([min(1, n - 1), max(n - 2, 0), 0, n - 1]):
        earners = {row.identifier for row in rows if row.reward == rewards[i]}
        action = model.actions.by_identifier.get(min(earners, key=identifiers.index))
        trainer.observe_reward(rewards[i], -1 if action is None else action.place)
    if trainer.time == 0 or old_range > OUTLIER_FACTOR * clipper.range:
        model.relearn(clipper.clip(rewards[(n - 1) // 2]))
    return [row._replace(reward=clipper.clip(row.reward)) for row in rows]


def _take_penalty_steps(model: HybridModel, steps: int) -> None:
    model.refit()
    for _ in range(steps):
        model.update_penalties()
        model.refit()


def _add_pairs(model: HybridModel, added: Added) -> bool:
    """Test the batch's residuals, and give any new pairs their values in its samples."""
    samples = model.samples
    if not (model.screen.has_several_keys and (noise := model.noise_variance()) > 0):
        return False
    for action, (places, _) in added.items():
        if action.has_block:
            new = samples[places]
            residuals = new.rewards - model.predict(action, new.x, new.z)
            model.screen.add(action, new, residuals, noise, samples)
    if not model.screen.add_pairs(model.contexts, samples, model.offset):
        return False
    model.refresh_terms()
    for action, (places, contexts) in added.items():
        if action.fixed_penalty is None:  # or else the batch itself has evicted it
            x = [model.contexts.encode(context) for context in contexts]
            samples.x[places] = samples.own_x[places] = x
    return True
