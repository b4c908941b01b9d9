"""What the reference agents share: samples, ridge regression, backward induction and ties.

A function of states takes many states at once. `x` holds their features, with the shape (states,
actions, d), and `allowed` is a mask with the shape (states, actions).
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import cho_factor, cho_solve

from mlmdp._support import checks
from mlmdp._support.explanation import Explanation
from mlmdp.features._kinds import Features, Function, _resolve
from mlmdp.features._named import Names, names_for
from mlmdp.reference._features import Array, phi
from mlmdp.reference._outliers import OutlierFilter

# Numbers within this relative distance count as equal, both at thresholds and in ties.
TOLERANCE = 1e-9
Mask = NDArray[np.bool_]


class Fit(NamedTuple):
    """The result of one regression: Lambda^-1 and w."""

    inverse: Array
    weights: Array

    def squared_norms(self, x: Array) -> Array:
        rows = x.reshape(-1, x.shape[-1])
        return abs(np.einsum("nd,nd->n", rows @ self.inverse, rows)).reshape(x.shape[:-1])

    def estimates(self, x: Array) -> Array:
        return (x.reshape(-1, x.shape[-1]) @ self.weights).reshape(x.shape[:-1])


class Decision(NamedTuple):
    """What a rule computes for each state. The action with the best of `scores` is played.

    `value` and `phase` have an entry for each state, and the other fields one for each action.
    """

    scores: Array
    value: Array
    phase: NDArray[np.int64]
    estimates: Array
    widths: Array
    phases: NDArray[np.int64]


def exceeds(squared_norm: Any, threshold: Any) -> Any:
    return squared_norm > threshold**2 * (1 + TOLERANCE)


def best(values: Array, among: Mask) -> Array:
    return np.where(among, values, -np.inf).max(axis=1)


class Samples:
    """One of the paper's sets Psi: features, rewards, and the features of the next states.

    A sample that ended its episode has a next state in which no action is allowed.
    """

    def __init__(self, d: int) -> None:
        self.x, self.rewards = np.zeros((0, d)), np.zeros(0)
        self.next_x, self.next_allowed = np.zeros((0, 1, d)), np.zeros((0, 1), bool)

    def add(self, x: Array, reward: float, following: tuple[Array, Mask] | None) -> None:
        next_x, allowed = following or (np.zeros((1, len(x))), np.zeros(1, bool))
        if (more := len(allowed) - self.next_allowed.shape[1]) > 0:
            self.next_x = np.pad(self.next_x, [(0, 0), (0, more), (0, 0)])
            self.next_allowed = np.pad(self.next_allowed, [(0, 0), (0, more)])
        elif more < 0:
            next_x, allowed = np.pad(next_x, [(0, -more), (0, 0)]), np.pad(allowed, (0, -more))
        self.x, self.rewards = np.vstack([self.x, x]), np.append(self.rewards, reward)
        self.next_x = np.concatenate([self.next_x, next_x[None]])
        self.next_allowed = np.vstack([self.next_allowed, allowed])

    def gram(self, ridge: float) -> Array:
        return ridge * np.eye(self.x.shape[1]) + self.x.T @ self.x

    def regress(self, ridge: float, targets: Array) -> Fit:
        factor = cho_factor(self.gram(ridge), check_finite=False)
        inverse = cho_solve(factor, np.eye(self.x.shape[1]), check_finite=False)
        return Fit(inverse, cho_solve(factor, self.x.T @ targets, check_finite=False))


class Reference:
    """The base of the reference agents. It holds the sample sets and the fits of the last plan.

    `_sets[step][level]` is a `Samples`, and `_fits[step][level]` its `Fit`. A subclass says how
    actions are scored (`_choose`) and which levels take a sample (`_admit`).
    """

    alpha: float
    _unit_norm = True
    _names: dict[str, Any] | None = None

    def _start(
        self,
        features: int | Features,
        horizon: int,
        levels: int,
        ridge: float,
        seed: int | None,
        ties: str,
        reward_range: tuple[float, float] | None = None,
        stationary: bool = False,
        replan_growth: float = 0.0,
    ) -> None:
        self.features, self.horizon = _resolve(features), checks.whole("horizon", horizon)
        self.levels, self.ridge = levels, checks.ridge(ridge)
        self._random = np.random.default_rng(checks.stream(seed, "agent"))
        self._random_ties = checks.ties(ties) == "random"
        self._range = None if reward_range is None else checks.reward_range(reward_range)
        self._low, high = self._range or (0.0, 1.0)
        self._span = high - self._low
        self._growth = replan_growth if horizon > 1 else 0.0
        groups = 1 if stationary else horizon
        sets = [[self._new_set() for _ in range(levels)] for _ in range(groups)]
        self._sets = sets * (horizon // groups)
        self._pooled = groups < horizon
        self._fits: list[list[Fit]] = []
        self.stored = self._seen = self._episodes = self._stored_at_plan = self._seen_at_plan = 0
        self._frozen = False

    def _new_set(self) -> Samples:
        return Samples(self.features.d)

    def _choose(self, step: int, x: Array, allowed: Mask) -> Decision:
        raise NotImplementedError

    def _admit(self, step: int, x: Array, allowed: Mask, action: int) -> list[int]:
        return [0]

    def _tie_scale(self, decision: Decision) -> float:
        return 0.0 if self._range is None else 1.0

    def _reward_after_end(self) -> float:
        """A reward of 0 in the task's own units, mapped as the other rewards are."""
        return -self._low / self._span

    def _recent_transitions(self) -> float:
        """The number of transitions against which the run's growth is measured."""
        return self._seen_at_plan

    def _targets(self, step: int, samples: Samples) -> Array:
        """r + V(s'). After an early end, each remaining step pays 0 in the task's own units."""
        remaining = self.horizon - 1 - step
        values = np.full(len(samples.rewards), self._reward_after_end() * remaining)
        follows = samples.next_allowed.any(axis=1)
        if remaining and follows.any():
            states = slice(None) if follows.all() else follows
            values[states] = self._values(
                step + 1, samples.next_x[states], samples.next_allowed[states]
            )
        return samples.rewards + values

    def _values(self, step: int, x: Array, allowed: Mask) -> Array:
        return self._choose(step, x, allowed).value

    def _fit(self, step: int) -> list[Fit]:
        return [psi.regress(self.ridge, self._targets(step, psi)) for psi in self._sets[step]]

    def _plan(self) -> None:
        """Backward induction."""
        self._fits = [[] for _ in range(self.horizon)]
        for step in reversed(range(self.horizon)):
            self._fits[step] = self._fit(step)

    def _prepare(self, step: int) -> None:
        """Make a new plan if one is due."""
        new, seen = self.stored - self._stored_at_plan, self._seen - self._seen_at_plan
        grown = new >= self._growth * self._stored_at_plan
        grown |= seen >= self._growth * self._recent_transitions()
        if not self._fits or ((step == 0 or self.horizon == 1) and new and grown):
            self._plan()
            self._stored_at_plan, self._seen_at_plan = self.stored, self._seen

    def _reader(self) -> Names:
        return names_for(self.features, self._names)

    def _state(
        self, names: Names, name: str, obs: Any, mask: ArrayLike | None
    ) -> tuple[Array, Mask]:
        """Check an observation and its mask, and return the features and the allowed actions."""
        x = phi(self.features, obs, lambda seen: names.read(seen, name))
        if x.ndim != 2 or x.shape[1] != self.features.d or not np.isfinite(x).all():
            raise ValueError("the observation has the wrong shape, or holds NaN or infinity")
        if self._unit_norm and np.linalg.norm(x, axis=1).max() > 1 + 1e-6:
            raise ValueError("a feature norm is above 1: divide by the largest")
        allowed = np.ones(len(x), bool) if mask is None else np.array(mask, bool)
        if allowed.shape != (len(x),) or not allowed.any():
            raise ValueError("the mask needs an entry for each action, and must allow one")
        return x, allowed

    def _decide(self, obs: Any, step: int, mask: ArrayLike | None) -> tuple[Decision, Mask]:
        """Apply the rule to one observation, after planning if that is due."""
        x, allowed = self._state(self._reader(), "obs", obs, mask)
        self._prepare(checks.whole("step", step, 0, self.horizon - 1))
        return self._choose(step, x[None], allowed[None]), allowed

    def act(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> int:
        decision, allowed = self._decide(obs, step, mask)
        scores = np.where(allowed, decision.scores[0], -np.inf)
        slack = TOLERANCE * (abs(scores.max()) + self._tie_scale(decision))
        return self._break_tie(np.flatnonzero(scores >= scores.max() - slack))

    def _break_tie(self, tied: NDArray[np.intp]) -> int:
        if self._random_ties and len(tied) > 1:
            return int(tied[int(self._random.random() * len(tied))])
        return int(tied[0])

    def learn(
        self,
        obs: Any,
        action: int,
        reward: float,
        next_obs: Any = None,
        step: int = 0,
        mask: ArrayLike | None = None,
        next_mask: ArrayLike | None = None,
    ) -> None:
        names = self._reader()
        x, allowed = self._state(names, "obs", obs, mask)
        following = (
            None if next_obs is None else self._state(names, "next_obs", next_obs, next_mask)
        )
        checks.whole("step", step, 0, self.horizon - 1)
        checks.whole("action", action, 0, len(x) - 1)
        reward = (float(reward) - self._low) / self._span
        checks.real("the mapped reward", reward, *((-1e-6, 1 + 1e-6) if self._range else (-1e100,)))
        if self._frozen:
            return
        self._names = names.layouts
        self._add_transition(step, x, allowed, action, reward, following)

    def _add_transition(
        self,
        step: int,
        x: Array,
        allowed: Mask,
        action: int,
        reward: float,
        following: tuple[Array, Mask] | None,
    ) -> None:
        """Add a checked transition to the sets that admit it, if there are any."""
        if step == self.horizon - 1 and not self._pooled:
            following = None
        levels = self._admit(step, x, allowed, action)
        if levels and self._has_outlier(step, x[allowed], reward, following):
            levels = []
        if levels:
            self.stored += 1
            self._before_store(step, x[allowed], x[action], reward, following is None)
        for level in levels:
            self._sets[step][level].add(x[action], reward, following)
        self._seen += 1
        self._episodes += step == 0

    def _has_outlier(
        self, step: int, offered: Array, reward: float, following: tuple[Array, Mask] | None
    ) -> bool:
        """Whether to leave out a sample that some level has admitted."""
        return False

    @cached_property
    def _outliers(self) -> OutlierFilter:
        """Made on first use, since the pickles of earlier releases have none."""
        return OutlierFilter(knows_all=not self.stored)

    def _before_store(
        self, step: int, offered: Array, x: Array, reward: float, ended: bool
    ) -> None:
        """Take note of a sample that is about to be stored."""

    def _items(self, names: Names, name: str, batch: Any) -> Any:
        if not hasattr(batch, "__array__"):
            return batch
        return names.read_batch(batch, name, isinstance(self.features, Function))

    def act_batch(self, obs: Any, step: Any = 0, mask: Any = None) -> NDArray[np.int64]:
        obs = self._items(self._reader(), "obs", obs)
        columns = obs, np.broadcast_to(step, len(obs)), _or_nones(mask, len(obs))
        return np.array([self.act(*row) for row in zip(*columns, strict=True)], np.int64)

    def learn_batch(
        self,
        obs: Any,
        action: Any,
        reward: Any,
        next_obs: Any = None,
        step: Any = 0,
        mask: Any = None,
        next_mask: Any = None,
    ) -> None:
        n, names = len(obs), self._reader()
        obs, next_obs = self._items(names, "obs", obs), self._items(names, "next_obs", next_obs)
        self._names = names.layouts
        action, reward, step = (np.broadcast_to(column, n) for column in (action, reward, step))
        next_obs, mask, next_mask = (_or_nones(column, n) for column in (next_obs, mask, next_mask))
        for row in zip(obs, action, reward, next_obs, step, mask, next_mask, strict=True):
            self.learn(*row)

    def explain(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> Explanation:
        decision, allowed = self._decide(obs, step, mask)
        base = self._low * (self.horizon - step)
        return Explanation(
            np.where(allowed, base + self._span * decision.estimates[0], np.nan),
            np.where(allowed, self._span * decision.widths[0], np.nan),
            np.where(allowed, decision.phases[0], 0),
            float(base + self._span * decision.value[0]),
            int(decision.phase[0]),
        )

    def weights(self, step: int = 0) -> Array:
        self._prepare(step)
        return np.array([fit.weights for fit in self._fits[step]])

    def gram(self, step: int = 0) -> Array:
        return np.array([psi.gram(self.ridge) for psi in self._sets[step]])

    @property
    def counts(self) -> NDArray[np.int64]:
        groups = self._sets[:1] if self._pooled else self._sets
        return np.array([[len(psi.rewards) for psi in group] for group in groups])

    def frozen(self) -> Reference:
        frozen = copy.deepcopy(self)
        frozen._frozen, frozen._fits = True, []
        return frozen


def _or_nones(column: Any, n: int) -> Any:
    return [None] * n if column is None else column


def single_level(scores: Array, allowed: Mask, estimates: Array, widths: Array) -> Decision:
    """The `Decision` of a rule that has one regression, and so only phase 1."""
    ones = np.ones(scores.shape, np.int64)
    return Decision(scores, best(scores, allowed), ones[:, 0], estimates, widths, ones)
