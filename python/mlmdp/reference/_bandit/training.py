"""One update, and the maintenance that falls due after it. See "An update"."""

from __future__ import annotations

import math
from typing import NamedTuple

from mlmdp.reference._bandit.actions import Action
from mlmdp.reference._bandit.model import HybridModel
from mlmdp.reference._bandit.parsing import Identifier, Values

EARLY_UPDATES = 64
OUTLIER_FACTOR = 2
PENALTY_GROWTH = 0.2
EVICTION_PERIOD = 512
DECAYS_PER_HALF_LIFE = 4
RANGE_HALF_LIVES = 8


class Update(NamedTuple):
    context: Values
    action: Action
    features: Values | None
    reward: float
    weight: float = 1.0


class Trainer:
    """The schedule by which a model changes. Time counts updates."""

    _has_had_batch = False

    def __init__(self, model: HybridModel, half_life: float) -> None:
        self._model, self._half_life = model, half_life
        self._time = self._decayed_at = self._penalised_at = 0
        self._early_updates: list[Update] = []
        self._rewards_since_narrowing: list[float] = []

    @property
    def time(self) -> int:
        return self._time

    @property
    def _is_early(self) -> bool:
        return self._time <= min(EARLY_UPDATES, self._half_life) and not self._has_had_batch

    @property
    def _penalties_are_due(self) -> bool:
        interval = min(PENALTY_GROWTH * self._penalised_at, max(self._half_life, EARLY_UPDATES))
        return self._time - self._penalised_at >= interval

    def update(
        self,
        context: Values,
        identifier: Identifier,
        features: Values | None,
        reward: float,
        weight: float,
    ) -> None:
        model = self._model
        self._time += 1
        action = model.actions.count_update(identifier, model.penalties.own[0])
        model.contexts.observe(context)
        if features is not None:
            model.features.observe(features)
        model.refresh_terms()

        old_range = model.clipper.range
        self.observe_reward(reward, action.place)
        updates = [Update(context, action, features, model.clipper.clip(reward), weight)]
        if self._is_early:
            self._early_updates += updates
        has_doubled = self._is_early and self._time.bit_count() == 1
        if has_doubled or old_range > OUTLIER_FACTOR * model.clipper.range:
            model.relearn(updates[0].reward)
            updates = self._early_updates if self._is_early else updates
        for update in updates:
            clipped = update._replace(reward=model.clipper.clip(update.reward))
            model.add(*clipped, is_screened=not self._is_early)
        self._maintain()

    def observe_reward(self, reward: float, place: int) -> None:
        self._model.clipper.observe(reward, place)
        self._rewards_since_narrowing.append(reward)

    def count_batch(self, n: int) -> list[float]:
        """Let n updates pass, and return the share of its weight that each has kept."""
        self._time, self._has_had_batch = self._time + n, True
        if self._half_life < math.inf:
            self._decay()
        return [0.5 ** (age / self._half_life) for age in reversed(range(n))]

    def claim_penalty_steps(self) -> int:
        """The number of steps that have fallen due in a batch, which the caller must take."""
        if not self._penalties_are_due:
            return 0
        growth, self._penalised_at = self._time / max(self._penalised_at, 1), self._time
        return math.ceil(math.log(growth) / math.log(1 + PENALTY_GROWTH))

    def _maintain(self) -> None:
        model, time = self._model, self._time
        decay_is_due = not self._is_early and (
            time - self._decayed_at >= self._half_life / DECAYS_PER_HALF_LIFE
        )
        eviction_is_due = time % EVICTION_PERIOD == 0
        has_changed = self._penalties_are_due or decay_is_due

        if self._penalties_are_due:
            model.update_penalties()
            self._penalised_at = time
        if decay_is_due:
            self._decay()
        if eviction_is_due:
            has_changed |= model.evict()
        if (has_changed or eviction_is_due) and not self._is_early:
            model.contexts.review(relearning=False)
            model.features.review(relearning=False)
            has_changed |= model.refresh_terms()
            if eviction_is_due:
                model.contexts.add_tails()
            model.screen.add_pairs(model.contexts, model.samples, model.offset)
            model.refresh_terms()
        if has_changed:
            model.refit()

    def _decay(self) -> None:
        self._model.decay(0.5 ** ((self._time - self._decayed_at) / self._half_life))
        self._narrow_range()
        self._decayed_at = self._time

    def _narrow_range(self) -> None:
        period = max(RANGE_HALF_LIVES * self._half_life, EARLY_UPDATES)
        if int(self._time / period) == int(self._decayed_at / period):
            return
        low, high = min(self._rewards_since_narrowing), max(self._rewards_since_narrowing)
        if low < high:
            self._model.clipper.narrow(low, high)
            self._model.offset = min(max(self._model.offset, low), high)
            self._rewards_since_narrowing = []
