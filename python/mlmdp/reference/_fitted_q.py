"""The NumPy reference implementation of fitted Q-iteration, which docs/methods/fitted-q.md defines.

It makes the same random draws as `mlmdp_fast/fitted_q/`, so the two can be compared step by step.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag, solve_triangular

from mlmdp._compat import renames
from mlmdp._support import checks
from mlmdp.features._boxes import as_adaptive
from mlmdp.features._kinds import Features, Function, PerAction, _base
from mlmdp.features._named import Names
from mlmdp.reference._adaptive_features import AdaptiveFeatures, divisors, normals, rounded_weights
from mlmdp.reference._base import TOLERANCE, Decision, Mask, Reference, best
from mlmdp.reference._features import Array
from mlmdp.reference._novelty_search import draw_repeats, starting_rewards
from mlmdp.reference._outliers import REWARD


@dataclass(eq=False)
class Point:
    """An observation in the replay buffer, and the transition that starts there.

    A point without an action is only the next observation of another.
    """

    x: Array
    allowed: Mask
    step: int
    action: int | None = None
    reward: float = 0.0
    episode: int = 0
    following: Point | None = None

    __setstate__ = renames.set_state


class FittedQIteration(Reference):
    """The reference implementation of `mlmdp.FittedQIteration`, with the same parameters."""

    __setstate__ = renames.set_state
    _given_discount: float | None = None  # older pickles lack these
    _first_shown = 0  # of the columns that `weights` and `gram` report
    _last_episode = 30  # of the search for novelty, unless it finds new states
    _shared_inverse: Array | None = None

    def __init__(
        self,
        features: Features,
        horizon: int,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
        levels: int | None = None,
        stationary: bool = True,
        replan_growth: float | None = None,
        half_life: float | None = None,
        seed: int | None = None,
        ties: str = "random",
        threads: int | None = None,
        discount: float | None = None,
        linear: bool | None = None,
    ) -> None:
        if horizon == 1 or not stationary or linear:
            raise ValueError(
                "fitted Q-iteration needs a horizon above 1 and stationary=True, and is not linear"
            )
        is_own = linear is not None and isinstance(_base(features), PerAction)
        box: Any = _base(features := as_adaptive(features, is_own))
        growth = (0.09 if box._width > 128 else 0.12) if replan_growth is None else replan_growth
        ridge = ridge or float(np.clip(0.01 * (box._width / 16) ** 2, 0.01, 2))
        self._start(features, horizon, levels or 4, ridge, seed, ties, None, stationary, growth)
        self._adaptive = AdaptiveFeatures(box._width, box._n_per_kind, box._n_linear)
        self._n_actions, self._p = box.n_actions, box.p
        self._fixed_alpha, self._half_life = alpha, half_life or np.inf
        self._given_discount = None if discount is None else checks.discount(discount)
        self._first_shown = box.p - box._width if is_own else 0
        self._capacity = 2 * box._n_per_kind * 4**self.levels
        self._points: list[Point] = []
        self._weights = self._noisy_weights = np.zeros((self._n_actions, self._p))
        self._inverses = np.zeros((self._n_actions, self._p, self._p))
        self._noise_samples = np.zeros((self._n_actions, self._p, 16))
        self._error_model, self._repeats = np.zeros(self._p), list[int | None]()
        self._offset = self._sigma = self._reward_scale = 0.0
        self._seeks_novelty = self._ends_early = self._is_planned = False

    @property
    def _is_wide(self) -> bool:
        return self._adaptive.width > 128

    @property
    def alpha(self) -> float:  # type: ignore[override]
        if self._frozen:
            return 0.0
        if self._fixed_alpha is not None and not self._seeks_novelty:
            return self._fixed_alpha
        return (2.4 if self._is_wide else 1.2) * float(self._sigma)

    def _state(
        self, names: Names, name: str, obs: Any, mask: ArrayLike | None
    ) -> tuple[Array, Mask]:
        if isinstance(self.features, Function):
            obs = self.features.function(obs)
        x = np.tile(names.read(obs, name).ravel(), (self._n_actions, 1))
        allowed = np.ones(len(x), bool) if mask is None else np.array(mask, bool)
        if x.shape[1] != self._adaptive.width or not np.isfinite(x).all() or not allowed.any():
            raise ValueError("the observation or its mask does not fit the features")
        return x, allowed

    def _add_transition(
        self,
        step: int,
        x: Array,
        allowed: Mask,
        action: int,
        reward: float,
        following: tuple[Array, Mask] | None,
    ) -> None:
        """Store a transition, at the point that already holds its observation if there is one."""
        if len(self._points) + 2 > 1.25 * self._capacity:
            self._plan()
        self._episodes += step == 0
        if self._has_outlier(step, x, reward, following):
            return
        self.stored += 1
        for point in self._points[:-4097:-1] if step else ():
            is_open = point.action is None and point.step == step
            if is_open and (point.x == x[0]).all() and (point.allowed == allowed).all():
                break
        else:
            self._points.append(point := Point(x[0], allowed, step))
        point.action, point.reward, point.episode = action, reward, self._episodes
        if following:
            point.following = Point(following[0][0], following[1], step + 1)
            self._points.append(point.following)
        self._ends_early |= not following and step < self.horizon - 1
        if self._seeks_novelty and self._shared_inverse is not None:
            row = self._adaptive(x[:1])[0]
            if row @ self._shared_inverse @ row > 1 and reward >= self._reward_floor:
                self._last_episode = max(self._last_episode, 3 * self._episodes)

    def _has_outlier(
        self, step: int, offered: Array, reward: float, following: tuple[Array, Mask] | None
    ) -> bool:
        next_x = following[0] if following else None
        found, late = self._outliers.screen(offered, reward, next_x, (self._episodes, step))
        if moments := [moment for moment, *_ in late.values()]:
            self._drop([p for p in self._points if (p.episode, p.step) in moments])
        if REWARD in late:
            self._stored_at_plan = 0
        return found

    def _decay(self, point: Point) -> float:
        return float(2 ** ((point.episode - self._episodes) / self._half_life))

    def _drop(self, dropped: list[Point]) -> None:
        for point in dropped:
            point.action = point.following = None
        followers = {point.following for point in self._points}
        self._points = [p for p in self._points if p.action is not None or p in followers]

    def _evict(self) -> None:
        """Drop segments of episodes at random, and those with small norms most readily."""
        segments, segment_of = list[list[Point]](), dict[Any, list[Point]]()
        for point in self._points:
            if point.action is not None:
                if point not in segment_of or point.step % 32 == 0:
                    segments.append([])
                    segment_of[point] = segments[-1]
                segment_of[point].append(point)
                segment_of[point.following] = segment_of[point]

        def norm(point: Any) -> float:
            row = self._adaptive(point.x[None])[0]
            squares = (row @ self._noise_samples[point.action]) ** 2
            return float(squares.mean()) if self._stored_at_plan else 1.0

        keys = [np.mean([self._decay(p) * norm(p) for p in segment[::4]]) for segment in segments]
        dropped = list[Point]()
        for i in np.argsort(keys / (1 - self._random.random(len(keys)))):
            if len(dropped) < 17 / 16 * (len(self._points) - self._capacity):
                dropped += segments[i]
        self._drop(dropped)

    def _tabulate(self) -> None:
        """Copy the points into arrays, and compute their sample weights."""
        points = self._points
        index: dict[Point | None, int] = {point: i for i, point in enumerate(points)}
        self._x = np.array([point.x for point in points])
        self._allowed = np.array([point.allowed for point in points])
        self._rewards = np.array([point.reward for point in points])
        self._steps = np.array([point.step for point in points])
        self._next = np.array([index.get(point.following, -1) for point in points])
        self._chosen = np.array([[p.action == a for a in range(self._n_actions)] for p in points])
        self._acted: Mask = np.asarray(self._chosen.any(axis=1))
        self._sample_weights: Array = self._acted * np.array([self._decay(p) for p in points])
        if self._is_wide or self.stored > self._capacity:
            recency = 0.9 * min(len(points) / 32_768, 1) ** 2
            self._sample_weights *= 1 + recency * np.linspace(-1, 1, len(points), endpoint=False)

    def _bound_values(self) -> bool:
        """Set the range of the values, and return whether to seek novelty."""
        rewards = self._rewards[self._acted]
        least, most = rewards.min(), rewards.max()
        default_horizon, given = min(100.0, 4 * self.horizon), self._given_discount
        if not self._ends_early and (self._next[self._acted] >= 0).all():
            default_horizon = min(default_horizon, max(self.horizon / 2, 20))
        self._discount = 1 - 1 / default_horizon if given is None else given
        self._reward_scale = most - least or abs(most)
        effective_horizon = 1 / (1 - self._discount)
        ongoing = np.r_[
            0, self._rewards[self._acted & ((self._next >= 0) | (not self._ends_early))]
        ]
        self._ends_matter = least < ongoing.min() or most > ongoing.max()
        if self._ends_early:
            self._value_range = (
                min(least, 0) + effective_horizon * ongoing.min(),
                max(most, 0) + effective_horizon * ongoing.max(),
            )
            self._terminal_value = 0.0
        else:
            self._value_range = effective_horizon * least, effective_horizon * most
            mean_reward = np.average(self._rewards, weights=self._sample_weights)
            self._terminal_value = effective_horizon * mean_reward
        self._goals = np.zeros(len(self._points), bool)
        self._reward_floor = most
        if least == most:
            return not self._frozen and not (self._ends_early and most != 0)
        if not (self._acted & (self._steps == 0)).any():
            return False
        self._reward_floor, level = starting_rewards(
            self._rewards, self._acted, self._steps, self._next
        )
        is_early_end = (self._next < 0) & (self._steps < self.horizon - 1)
        ends_costs = (self._rewards == level) & (level < 0) & is_early_end
        self._goals = self._acted & ((self._rewards > level) | ends_costs)
        if self._frozen or (self._ends_early and level > 0):
            return False
        must_have_goal = self._ends_early and level < 0 and np.mean(rewards == level) > 0.1
        if self._episodes >= self._last_episode and not must_have_goal:
            return False
        ages = self._episodes - np.array([point.episode for point in self._points])
        visits = self._goals & (ages < max(30, self._episodes / 4))
        reached = np.where(self._next < 0, 20, 1)[visits].sum()  # in steps at the goal
        return bool(reached < (100 if least < level else 1))

    def _sweep(self, rows: Array, rewards: Array) -> tuple[Array, Array]:
        """Return each transition's target, less the offset, and its error."""
        estimates = rows @ self._weights.T
        top, own = best(estimates, self._allowed), (estimates * self._chosen).sum(axis=1)
        low, high = self._value_range
        values, targets = (self._offset + top).clip(low, high), np.zeros(len(rows))
        gaps = np.minimum(top - own, high - low) * (0.65 if self._is_wide else 0.5)
        for step in np.unique(self._steps[self._acted])[::-1]:
            now = np.flatnonzero(self._acted & (self._steps == step))
            after = np.where(self._next[now] >= 0, values[self._next[now]], self._terminal_value)
            returns = (rewards[now] + self._discount * after).clip(low, high)
            targets[now] = returns - self._offset - gaps[now]
            if self._seeks_novelty or self._ends_matter:
                values[now] += 0.7 * (returns - values[now])
            else:
                values[now] += 0.5 * (targets[now] - own[now])
        return targets, targets - own

    def _novelty_rewards(self) -> tuple[Array, float]:
        """Set the discount and the range for novelty. Return its rewards, and a typical value."""
        rows, inverse = self._adaptive(self._x), self._shared_inverse
        novelty = (
            np.sqrt((rows @ inverse * rows).sum(axis=1)) if inverse is not None else 0 * rows[:, 0]
        )
        bonuses = 5 * novelty.mean() * self._goals
        rewards = np.where(self._next >= 0, bonuses + novelty[self._next], bonuses)
        self._discount, self._terminal_value, self._reward_scale = 0.95, 0.0, 1.0
        self._value_range = 0, 20 * max(novelty.max(), rewards.max())  # 20 is 1 / (1 - discount)
        return np.where(self._next >= 0, rewards, 20 * rewards), 20 * novelty.mean()

    def _adapt_features(self, cold_start: bool) -> Array:
        """Change the features, and return the estimates that the old ones gave at each point."""
        old = self._adaptive.rounded(self._x)
        replaces = not cold_start and len(old) >= self._p
        rewards = self._novelty_rewards()[0] if replaces and self._seeks_novelty else self._rewards
        errors = self._sweep(old, rewards)[1] if replaces else None
        if replaces and not self._is_wide:
            factors = 1 / divisors(old @ self._error_model)
            mean_factor = np.average(factors, weights=self._sample_weights)
            self._sample_weights = self._sample_weights * factors / mean_factor
        self._sample_weights = rounded_weights(self._sample_weights)
        self._weights_by_action = self._chosen * self._sample_weights[:, None]
        self._adaptive.standardise(self._x, self._sample_weights)
        if not self._stored_at_plan:
            self._adaptive.directions = self._adaptive.draw(self._random, sparse=True)
        if errors is not None:
            recombines = not self._is_wide
            self._adaptive.replace_weakest(
                self._random, self._x, self._weights_by_action, errors, self._utility, recombines
            )
        return old @ self._weights.T * (not cold_start)

    def _plan(self) -> None:
        self._drop([p for p in self._points if self._episodes - p.episode > 10 * self._half_life])
        while len(self._points) > self._capacity:
            self._evict()
        if self._points:
            self._tabulate()
            seeks_novelty = self._bound_values()
            cold_start = seeks_novelty != self._seeks_novelty or not self._stored_at_plan
            self._seeks_novelty = seeks_novelty
            self._iterate(self._adapt_features(cold_start), cold_start)
        self._stored_at_plan, self._is_planned = self.stored, True

    def _iterate(self, old: Array, cold_start: bool) -> None:
        """Fit the new features to the `old` estimates, then alternate targets and regressions."""
        rows, eye = self._adaptive.rounded(self._x, self._sample_weights), np.eye(self._p)
        sample_weights, rewards = self._sample_weights, self._rewards
        grams = np.array([rows.T * weights @ rows for weights in self._weights_by_action.T])
        self._shared_inverse = shared = np.linalg.inv(grams.sum(axis=0) + self.ridge * eye)
        self._inverses = np.linalg.inv(grams + 3 * self.ridge * eye)
        self._noise_samples = np.array([
            solve_triangular(root.T, normals(self._random, 16, self._p).T)
            for root in np.linalg.cholesky(grams + 3 * self.ridge * eye)
        ])  # fmt: skip
        self._weights, initial = (shared @ (rows.T * sample_weights) @ old).T, self._terminal_value
        if self._seeks_novelty:
            rewards, initial = self._novelty_rewards()
        self._offset = initial if cold_start else self._offset
        much_is_new = self.stored - self._stored_at_plan > len(rows) / 3
        for _ in range(60 if cold_start or much_is_new else 20 if len(rows) < 12_288 else 10):
            targets, errors = self._sweep(rows, rewards)
            mean = np.average(targets, weights=sample_weights)
            common = shared @ (rows.T @ (sample_weights * (targets - mean)))
            rest = (self._weights_by_action.T * (targets - mean - rows @ common)) @ rows
            own = np.einsum("aij,aj->ai", self._inverses, rest)
            self._offset, self._weights = self._offset + float(mean), common + own
        self._noisy_weights = self._weights
        self._sigma = np.sqrt(np.average(errors**2, weights=sample_weights))
        sizes = abs(errors) / (abs(errors[self._acted]).mean() + 1e-6 * self._reward_scale + 1e-300)
        self._error_model = shared @ (rows.T @ (sample_weights * (sizes.clip(0, 6) - 1)))
        spread = np.average((rows - np.average(rows, 0, sample_weights)) ** 2, 0, sample_weights)
        self._utility = (self._weights**2).sum(axis=0) * spread

    def _prepare(self, step: int) -> None:
        remembered = self._stored_at_plan * min(1, self._half_life / max(self._episodes, 1))
        grown = self.stored - self._stored_at_plan > self._growth * min(remembered, self._capacity)
        if not self._is_planned or (step == 0 and grown):
            self._plan()

    def _choose(self, step: int, x: Array, allowed: Mask) -> Decision:
        """The estimates without noise."""
        self._row = row = self._adaptive(x[0])[0]
        estimates = (self._offset + self._weights @ row)[None]
        norms = np.sqrt(abs(self._inverses @ row @ row))[None]
        phases = np.full(estimates.shape, 1 if self._seeks_novelty else 2)
        value = best(estimates, allowed)
        return Decision(estimates, value, phases[:, 0], estimates, self.alpha * norms, phases)

    def act(self, obs: Any, step: int = 0, mask: ArrayLike | None = None) -> int:
        _, allowed = self._decide(obs, step, mask)
        if step % 4 == 0:
            self._noisy_weights = self._weights
        if step % 4 == 0 and self.alpha:
            samples, flips = np.divmod((32 * self._random.random(self._n_actions)).astype(int), 2)
            noise = self._noise_samples[np.arange(self._n_actions), :, samples]
            self._noisy_weights = self._weights + self.alpha * (1 - 2 * flips[:, None]) * noise
        if step == 0 and self._seeks_novelty:
            self._repeats = draw_repeats(self._random, self.horizon, self._n_actions)
        repeated = self._repeats[step % 256] if self._seeks_novelty and self._repeats else None
        if repeated is not None and allowed[repeated]:
            return repeated
        scores = (self._noisy_weights @ self._row)[allowed]
        slack = TOLERANCE * (abs(scores.max()) + self._reward_scale)
        return self._break_tie(np.flatnonzero(allowed)[scores >= scores.max() - slack])

    def weights(self, step: int = 0) -> Array:
        self._prepare(checks.whole("step", step, 0, self.horizon - 1))
        return np.tile(self._weights[:, self._first_shown :].ravel(), (self.levels, 1))

    def gram(self, step: int = 0) -> Array:
        blocks = []
        for action in range(self._n_actions):
            points = [point.x for point in self._points if point.action == action]
            rows = self._adaptive(np.reshape(points, (-1, self._adaptive.width)))
            rows = rows[:, self._first_shown :]
            blocks.append(rows.T @ rows + 3 * self.ridge * np.eye(rows.shape[1]))
        return np.array([block_diag(*blocks)] * self.levels)

    @property
    def counts(self) -> NDArray[np.int64]:
        return np.full((1, self.levels), sum(point.action is not None for point in self._points))

    def frozen(self) -> Reference:
        memo: dict[int, Any] = {}
        for point in reversed(self._points):  # following the links would recurse too deeply
            copy.deepcopy(point, memo)
        frozen = copy.deepcopy(self, memo)
        frozen._frozen, frozen._is_planned = True, False
        return frozen
