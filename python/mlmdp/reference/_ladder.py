"""LadderUCB, as docs/methods/ladder.md describes it.

Unlike the core, it keeps a separate regression for every level, even for levels that are alike.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import cho_factor, cho_solve

from mlmdp._compat import format1_pickles, renames
from mlmdp._support import checks
from mlmdp.features._boxes import Adaptive
from mlmdp.features._kinds import (
    Dense,
    Features,
    FourierExpansion,
    OneHot,
    PerAction,
    Table,
    _base,
    _resolve,
)
from mlmdp.features._named import Names
from mlmdp.reference._base import TOLERANCE, Decision, Fit, Mask, Reference, best, exceeds
from mlmdp.reference._features import Array
from mlmdp.reference._fitted_q import FittedQIteration
from mlmdp.reference._ladder_samples import ColumnPenalty, WeightedSamples
from mlmdp.reference._noise_ratio import noise_ratio
from mlmdp.reference._outliers import REWARD


class _MayBeFittedQ(Reference):
    """Builds a `FittedQIteration` for adaptive features, as `mlmdp.LadderUCB` does."""

    def __new__(cls, features: Any = None, horizon: int = 1, **settings: Any) -> Any:
        adapts = (
            isinstance(_base(features), Adaptive) and horizon > 1 and settings.get("stationary")
        )
        if adapts if settings.get("linear") is None else not settings["linear"]:
            return FittedQIteration(features, horizon, **settings)
        return super().__new__(cls)


class LadderUCB(_MayBeFittedQ):
    """The reference for `mlmdp.LadderUCB`."""

    _unit_norm = False
    _noisiness = _measured_at = 0.0
    _sets: list[list[WeightedSamples]]  # type: ignore[assignment]

    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
        levels: int | None = None,
        stationary: bool = False,
        replan_growth: float | None = None,
        half_life: float | None = None,
        seed: int | None = None,
        ties: str = "random",
        threads: int | None = None,
        discount: float | None = None,
        linear: bool | None = None,
    ) -> None:
        checks.no_discount(discount, horizon)
        base = _base(_resolve(features))
        self._one_hot = isinstance(base, OneHot)
        finite = horizon == 1 or isinstance(base, (OneHot, Table))
        if levels is None:
            levels = 10 if finite else max([3, *(n for n in range(9) if base.d * 4**n <= 50_000)])
        if ridge is None:
            ridge = 1 / max(
                horizon, 100 if self._one_hot else 3 if isinstance(base, FourierExpansion) else 1
            )
        if replan_growth is None:
            replan_growth = 0.01 if finite else 0.15
        p = 1 if self._one_hot else getattr(base, "p", base.d)
        self._columns = ColumnPenalty(p) if isinstance(base, (Dense, PerAction, Table)) else None
        self._blocks, self._p = base.d // p, p + bool(self._columns)
        self._start(features, horizon, levels, ridge, seed, ties, None, stationary, replan_growth)
        self._fixed = None if alpha is None else checks.real("alpha", alpha)
        self._half_life = np.inf if half_life is None else checks.real("half_life", half_life, 1)
        self._rewards, self._ongoing = list[float](), list[float]()
        self._offset, self._ends_early = 0.0, False
        self._plan()
        self._fits = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not format1_pickles.restore_reference_ladder(self, LadderUCB.__init__, state):
            renames.set_state(self, state)

    def _new_set(self) -> WeightedSamples:
        return WeightedSamples(self._blocks, self._p)

    def _with_constant(self, x: Array) -> Array:
        """Append a constant 1 to the user's columns, in the block of each row's action."""
        if not self._columns:
            return x
        blocks = x.reshape(len(x), self._blocks, -1)
        own = (
            np.eye(self._blocks)
            if len(x) == self._blocks
            else blocks.any(axis=2) | (self._blocks == 1)
        )
        return np.dstack([blocks, own]).astype(float).reshape(len(x), -1)

    def _without_constant(self, x: Array) -> Array:
        """The user's columns, from whichever block they are in."""
        return np.asarray(x.reshape(*x.shape[:-1], self._blocks, -1).sum(axis=-2)[..., :-1])

    def _state(
        self, names: Names, name: str, obs: Any, mask: ArrayLike | None
    ) -> tuple[Array, Mask]:
        x, allowed = super()._state(names, name, obs, mask)
        return self._with_constant(x), allowed

    def _penalty(self) -> Array:
        own = self._columns.penalty(self.ridge) if self._columns else self.ridge * np.eye(self._p)
        return np.kron(np.eye(self._blocks), own)

    def _add_transition(self, step: int, *transition: Any, **_: Any) -> None:
        every = max(self._half_life // 4, 1) if self._half_life < np.inf else 0
        if step == 0 and every and self._episodes and self._episodes % every == 0:
            factor = 0.5 ** (every / self._half_life)
            for psi in {id(psi): psi for group in self._sets for psi in group}.values():
                psi.decay(factor)
            if self._columns:
                self._columns.weights *= factor
            self._measured_at *= factor
            self._update_penalty_and_offset()
            self._fits = self._fits if self.horizon > 1 else []
        super()._add_transition(step, *transition)

    def _recent_transitions(self) -> float:
        return self._seen_at_plan * min(self._half_life / max(self._episodes, 1), 1)

    def _admit(self, step: int, x: Array, allowed: Mask, action: int) -> list[int]:
        penalty = self._penalty()
        norms = [
            x[action] @ cho_solve(cho_factor(psi.matrix(penalty)), x[action])
            for psi in self._sets[step]
        ]
        return np.flatnonzero(
            exceeds(np.array(norms), 2.0 ** -np.arange(1, self.levels + 1))
        ).tolist()

    def _has_outlier(
        self, step: int, offered: Array, reward: float, following: tuple[Array, Mask] | None
    ) -> bool:
        if self.horizon == 1:
            return False
        rows, next_rows = offered[:, :0], None
        if isinstance(_base(self.features), (Dense, PerAction)):
            rows = self._without_constant(offered)
            next_rows = self._without_constant(following[0][following[1]]) if following else None
        found, late = self._outliers.screen(rows, reward, next_rows, (self._episodes, step))
        for column, (_, old, new) in late.items():
            for psi in {id(psi): psi for group in self._sets for psi in group}.values():
                psi.rescale(column, new / old)
            if column == REWARD:
                self._rewards, self._ongoing = [r / old * new for r in self._rewards], []
            elif self._columns:
                self._columns.rows[:, column] = self._columns.rows[:, column] / old * new
                self._columns.update()
        return found

    def _before_store(
        self, step: int, offered: Array, x: Array, reward: float, ended: bool
    ) -> None:
        self._rewards.append(reward)
        self._ongoing += [] if ended else [reward]
        self._ends_early |= ended and step < self.horizon - 1
        if self.stored == 1:
            self._offset = reward
        due = self.stored.bit_count() == 1
        if self._columns:
            due |= self._columns.add(
                *self._without_constant(np.array([offered[self.stored % len(offered)], x]))
            )
            due |= self.stored % 32 == 0 and self._columns.variance_has_doubled()
        if due:
            self._update_penalty_and_offset()

    def _update_penalty_and_offset(self) -> None:
        if self._columns:
            self._columns.update()
        coarsest = self._sets[0][-1 if self._one_hot else 0]
        if self.horizon == 1 and coarsest.weights.sum() > 0:
            self._offset = float(
                np.average(self._clipped(coarsest.rewards), weights=coarsest.weights)
            )

    def _clipped(self, rewards: ArrayLike) -> Array:
        """A bandit's rewards, with the highest and the lowest clipped towards the others."""
        inner = sorted(self._rewards)[1:-1]
        if self.horizon > 1 or not inner or inner[0] == inner[-1]:
            return np.array(rewards, float)
        margin = 2 * (inner[-1] - inner[0])
        return np.clip(rewards, inner[0] - margin, inner[-1] + margin)

    def _reward_after_end(self) -> float:
        return 0.0 if self._ends_early else self._worst

    def _plan(self) -> None:
        after_end = [0.0] if self._ends_early else []
        rewards = self._clipped([*self._rewards, *after_end] or [0.0])
        top, self._worst = float(rewards.max()), float(rewards.min())
        self._rewards_differ = top > self._worst
        self._reward_span = max(top - self._worst or 1.0, 1e-150)
        best_ongoing = max([self._worst, *self._ongoing, *after_end])
        self._best_ongoing = best_ongoing + (not self._rewards_differ)
        later = np.arange(self.horizon)[::-1]
        self._priors = self._worst + self._reward_span + later * self._best_ongoing
        if self.horizon == 1:
            self._priors = np.array([self._offset])
        self._floors = self._worst * (later + 1)
        self._alphas, self._min_visits = np.zeros((2, self.horizon))
        self._tried = [np.zeros(0, bool)] * self.horizon
        self._measure_noise()
        super()._plan()
        self.alpha = float(self._alphas[0])

    def _measure_noise(self) -> None:
        base = _base(self.features)
        if not isinstance(base, OneHot) or self.horizon == 1 or self._fixed is not None:
            return
        if self._frozen or self.stored > 1.5 * self._measured_at:
            finest = [levels[-1] for levels in self._sets]
            n_actions = base.d // base.n_states
            ratio = noise_ratio(
                finest, self._pooled, n_actions, self._reward_after_end(), self._reward_span
            )
            self._noisiness = float(np.clip(ratio / 10 - 1, 0, 1))
            self._measured_at = self.stored

    def _fit(self, step: int) -> list[Fit]:
        fits, penalty = [], self._penalty()
        for psi in self._sets[step]:
            targets = self._clipped(self._targets(step, psi)) - self._priors[step]
            inverse = cho_solve(factor := cho_factor(psi.matrix(penalty)), np.eye(len(penalty)))
            fits.append(Fit(inverse, cho_solve(factor, psi.x.T @ (psi.weights * targets))))
        self._tried[step] = np.array([one.blocks(one.x).any(axis=0) for one in self._sets[step]])
        # From here on, `psi` and `targets` are those of the finest level.
        weights, n = fits[-1].weights, psi.weights.sum()
        residual = psi.weights @ (targets - psi.x @ weights) ** 2
        if self.horizon == 1:
            own = np.sqrt(
                (residual + weights @ penalty @ weights if self._rewards_differ else 1) / (n + 1)
            )
            self._residual_variance = own**2
            self._penalty_strength = self.ridge / (4 if self._columns else 1)
            self._shrinkage_bias = self._penalty_strength * (psi.weights @ targets**2) / (n + 1)
            self._samples_per_weight = n / len(penalty)
        else:
            own = 3 * np.sqrt((residual + self._reward_span**2) / (n + 1)) / self.horizon**0.25
            self._min_visits[step] = self._min_visits_for(step, residual)
        self._alphas[step] = 0 if self._frozen else own if self._fixed is None else self._fixed
        return fits

    def _min_visits_for(self, step: int, residual: float) -> float:
        zero_columns = np.sum(self._columns.variances == 0) if self._columns else 0
        tried = self._tried[step][-1].sum() * (self._p - zero_columns)
        if tried in (0, self._blocks * self._p) or self._best_ongoing <= self._reward_after_end():
            return 0.0
        stochasticity = min((residual / self._reward_span**2 + 1) / tried, 1)
        episodes = int(min(self._episodes, self._half_life))
        wanted = 4 * stochasticity * np.sqrt(episodes / tried) * (1 + TOLERANCE)
        return float(min(wanted, 16, 4 ** (self.levels - 1)))

    def _tie_scale(self, decision: Decision) -> float:
        return float(self._reward_span)

    def _select_levels(self, step: int, x: Array) -> tuple[Array, Array, NDArray[np.int64]]:
        """Each action's squared norm and estimate at the level that scores it, and that level."""
        squares, estimates = np.zeros((2, *x.shape[:2]))
        phases = np.zeros(x.shape[:2], np.int64)
        fits = self._fits[step]
        for phase, fit in enumerate(fits[-1:] * len(fits) if self._one_hot else fits, 1):
            norms = fit.squared_norms(x)
            selected = ~exceeds(norms, (2 if self.horizon == 1 else 4) * 2.0**-phase) | (phase == 1)
            squares[selected], phases[selected] = norms[selected], phase
            estimates[selected] = self._priors[step] + fit.estimates(x)[selected]
        return np.minimum(squares, 1e6 / self.ridge), estimates, phases

    def _shrunk(self, estimates: Array, squares: Array, among: Mask) -> Array:
        """The estimates, moved towards each state's weighted mean over the actions `among`."""
        shares = 1 / (1 + 10 * self._noisiness * squares)
        weights = shares * among
        means = (weights * estimates).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
        return np.asarray(shares * estimates + (1 - shares) * means[:, None])

    def _acting_widths(self, alpha: float, squares: Array, among: Mask, allowed: Mask) -> Array:
        """The factor on each action's norm when the agent chooses."""
        mean_counts = (among / squares).sum(axis=1) / allowed.sum(axis=1).clip(1)
        undersampling = np.log(np.maximum(mean_counts[:, None] * squares, 1))
        deviation = alpha * self.horizon**0.25 / 3
        noisy = 0.45 * deviation * np.sqrt(1 + 1.5 * undersampling)
        return np.asarray((1 - self._noisiness) * alpha + self._noisiness * noisy)

    def _choose(self, step: int, x: Array, allowed: Mask) -> Decision:
        squares, estimates, phases = self._select_levels(step, x)
        alpha, min_visits = self._alphas[step], self._min_visits[step]
        spans = self.horizon - step + 2 * self.horizon * (min_visits > 0)
        margin, kept = spans * self._reward_span, 1 - self._noisiness
        ceiling = self._priors[step] + kept * margin
        tried = (self._sets[step][0].blocks(x) & self._tried[step][phases - 1]).any(axis=-1)
        squares = np.where(tried, squares, 1e6 / self.ridge)
        norms = np.sqrt(squares)
        scores = backups = self._shrunk(estimates, squares, tried & allowed) + kept * alpha * norms
        if self._frozen:
            estimates = scores = backups = np.where(tried, scores, self._floors[step])
        elif self.horizon > 1:
            untried = squares * (1.001 * self.ridge + 0.99 * int(min_visits)) > 1
            backups = np.where(untried, ceiling, backups)
            if self._noisiness:
                alpha = self._acting_widths(alpha, squares, allowed & ~untried, allowed)
            scores = np.where(untried, self._priors[step] + margin, estimates + alpha * norms)
        else:
            lengths = (
                self._columns.relative_lengths(self._without_constant(x)) if self._columns else 1
            )
            undersampling = np.log(np.maximum(squares / lengths * self._samples_per_weight, 1))
            prior_share = np.minimum(self._penalty_strength * squares / lengths, 1)
            variance = squares * (self._residual_variance + self._shrinkage_bias * prior_share)
            own = (self._fixed is None) | (squares == 1e6 / self.ridge)
            scores = backups = np.where(
                own, estimates + np.sqrt(variance * (1 + 1.5 * undersampling)), scores
            )
        value = best(backups, allowed)
        if self.horizon > 1:
            value = value.clip(self._floors[step], ceiling)
        return Decision(
            scores, value, np.ones(len(x), np.int64), estimates, scores - estimates, phases
        )

    def _own_columns(self) -> Mask:
        return np.tile(np.arange(self._p) < self._p - bool(self._columns), self._blocks)

    def weights(self, step: int = 0) -> Array:
        return super().weights(step)[:, self._own_columns()]

    def gram(self, step: int = 0) -> Array:
        own = np.ix_(*[self._own_columns()] * 2)
        return np.array([psi.matrix(self._penalty())[own] for psi in self._sets[step]])

    @property
    def counts(self) -> NDArray[np.int64]:
        groups = self._sets[: 1 if self._pooled else None]
        return np.array([[round(psi.weights.sum()) for psi in group] for group in groups])
