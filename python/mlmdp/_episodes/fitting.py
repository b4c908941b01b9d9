"""Fits the clones and the critics of an offline policy, each to one half of a log.

docs/methods/offline.md gives the method. The arithmetic is in `mlmdp_fast/offline/`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes import leakage
from mlmdp._episodes.log import Array, EpisodeLog, Index, Mask
from mlmdp._support import checks
from mlmdp._support import threads as thread_counts
from mlmdp._support.archive import Arrays
from mlmdp_fast.offline.cloning import Clone
from mlmdp_fast.offline.critics import Critic, TableCritic
from mlmdp_fast.offline.ensemble import Ensemble, Inputs

CRITIC_PAIRS = 4
_DISCOUNT, _TIMED_DISCOUNT, _CONTINUING_DISCOUNT = 0.99, 0.999, 0.95
_SWEEPS = 30, 20, 20  # of each refit
_CLONE_FITS = (100.0, 10), (3.0, 20), (0.03, 60)  # a ridge, and the steps taken with it
_PRIOR_STEPS = 1e-4  # in each state of a table, so that an untried action is a last resort
_PER_KIND = 96, 128
_MOST_ROWS, _MOST_TABLE_CELLS, _JUDGING_ROWS = 32_768, 2**24, 8_192  # that one member is given
_LEAST_GROUPS, _SEGMENT = 10, 32
_TAIL = 0.001  # the share of the values at each end that cannot stretch a coordinate's scale


def _groups(log: EpisodeLog) -> Index:
    """Each row's episode, or if those are too few to halve, its segment of consecutive rows."""
    if len(log.lengths) >= _LEAST_GROUPS:
        return log.episode
    return np.arange(len(log.actions)) // min(_SEGMENT, len(log.actions) // _LEAST_GROUPS)


def halves(log: EpisodeLog, seed: int | None) -> NDArray[np.uint8]:
    """For each row and each pair of members, which of the two is fitted to it: 0 or 1."""
    random, groups = np.random.default_rng(checks.stream(seed, "rows")), _groups(log)
    sides = [random.permutation(groups[-1] + 1) % 2 for _ in range(1 + CRITIC_PAIRS)]
    return np.array(sides, np.uint8).T[groups]


def standardisation(log: EpisodeLog, timed: bool) -> Arrays:
    """The arrays of the `Inputs` for this log, which see the step if `timed`."""
    n, width = log.observations.shape
    states = np.unique(log.observations) if log.discrete else np.zeros(0)
    is_table = log.discrete and not timed
    sizes = np.array([width, log.longest * timed, is_table], np.int64)
    width = 1 if is_table else width + len(states) + 2 * timed
    arrays = {"inputs.sizes": sizes, "inputs.states": states}
    arrays |= {"inputs.mean": np.zeros(width), "inputs.deviation": np.ones(width)}
    # Steps of an irrational length do not fall in time with the episodes.
    rows = (
        np.arange(n) if n <= _MOST_ROWS else (np.arange(_MOST_ROWS) * 0.618034 % 1 * n).astype(int)
    )
    x = Inputs(arrays)(log.observations[rows], log.step[rows], False)
    low, high = np.quantile(x, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
    x = np.where(low < high, x.clip(low, high), x)
    mean, deviation = x.mean(axis=0), x.std(axis=0)
    varies = deviation > 1e-10 * abs(mean)
    deviation = np.where(varies, deviation, np.where(mean == 0, 1, abs(mean)))
    return arrays | {"inputs.mean": mean, "inputs.deviation": deviation}


class _Fitter:
    """Holds the log as points: its rows, and after them each episode's last observation."""

    def __init__(
        self, log: EpisodeLog, seed: int | None, threads: int, discount: float | None = None
    ) -> None:
        self.threads = threads
        self.log, self.sides, self.groups = log, halves(log, seed), _groups(log)
        self.seeds = checks.stream(seed, "agent").spawn(2 * self.sides.shape[1])
        self.random = np.random.default_rng(checks.stream(seed, "task"))
        self.arrays = standardisation(log, log.policy_sees_step)
        self.inputs = Inputs(self.arrays)
        self.n_actions = len(log.labels)
        self.n_per_kind = _PER_KIND[self.inputs.width > 4]
        self.most_rows = _MOST_TABLE_CELLS // self.n_actions if self.inputs.is_table else _MOST_ROWS

        n, at_limit = len(log.actions), log.lengths == log.longest
        # For a policy that sees the step, nothing follows the time limit.
        ended = log.terminated | at_limit if self.inputs.time_limit else log.terminated
        self.following = np.arange(1, n + 1)
        self.following[log.ends] = np.where(ended, -1, n + np.arange(len(ended)))
        self.discount = _TIMED_DISCOUNT if self.inputs.time_limit else _DISCOUNT
        if not (ended.any() or self.inputs.is_table):
            # There is no end to look ahead to, and the features' errors grow with the values.
            self.discount = _CONTINUING_DISCOUNT
        if discount is not None:
            self.discount = discount
        self.known = np.ones(n, bool)
        self.known[log.ends] = ended | ~np.isnan(log.last_observations[:, 0])

    def rows_of(self, member: int, most: int) -> Index:
        """The rows of a member's half, or of as many of its groups, at random, as fit in `most`."""
        rows = np.flatnonzero(self.sides[:, member // 2] == member % 2)
        if len(rows) <= most:
            return rows
        ranks = self.random.permutation(self.groups[-1] + 1)[self.groups[rows]]
        return np.sort(rows[np.argsort(ranks, kind="stable")[:most]])

    def points(self, which: Index) -> tuple[Array, Mask]:
        log, n = self.log, len(self.log.actions)
        rows, last = which.clip(max=n - 1), np.flatnonzero(which >= n)
        observations, allowed, steps = log.observations[rows], log.allowed[rows], log.step[rows]
        episodes = which[last] - n
        observations[last], steps[last] = log.last_observations[episodes], log.lengths[episodes]
        allowed[last] = log.last_allowed[episodes]
        return self.inputs(observations, steps), allowed

    def clone(self, member: int) -> tuple[Any, ...]:
        """The first of the fits whose successor does not predict the other half better."""
        own = self.rows_of(member, self.most_rows)
        rows = np.r_[own, self.rows_of(1 - member, _JUDGING_ROWS)]
        x, allowed = self.points(rows)
        actions = self.log.actions[rows].astype(np.int32)
        clone = Clone(x, actions, allowed, len(own), self.n_per_kind, self.seeds[member])
        best = clone.fit(*_CLONE_FITS[0])
        for ridge, steps in _CLONE_FITS[1:]:
            if (fit := clone.fit(ridge, steps))[0] < best[0]:
                break
            best = fit
        return best[1:]

    def table_clone(self) -> tuple[Any, ...]:
        """The counts of the whole log. An unknown state has the actions' overall frequencies."""
        states = self.inputs(self.log.observations, self.log.step)[:, 0].astype(int)
        counts = np.zeros((self.inputs.n_states + 1, self.n_actions))
        np.add.at(counts, (states, self.log.actions), 1)
        logits = np.log(counts + _PRIOR_STEPS * (counts.sum(axis=0) + 1e-9) / len(states))
        return logits, np.full(self.n_actions, 1e-30)

    def transitions(self, member: int) -> Arrays:
        """A member's rows, laid out as a replay buffer is saved."""
        log, rows = self.log, self.rows_of(member, self.most_rows)
        if not len(rows := rows[self.known[rows]]):
            raise ValueError(
                "too few steps have both a reward and a next observation: give longer episodes, "
                "or say which of them terminated"
            )
        following = self.following[rows]
        points = np.r_[rows, np.setdiff1d(following[following >= 0], rows)]
        place = np.full(len(log.actions) + len(log.lengths), -1, np.int32)
        place[points] = np.arange(len(points))
        x, allowed = self.points(points)
        padding = np.zeros(len(points) - len(rows), int)
        return {
            "trail.points": x,
            "trail.allowed": allowed.view(np.uint8),
            "trail.action": np.r_[log.actions[rows], padding - 1],
            "trail.following": np.r_[np.where(following < 0, -1, place[following]), padding - 2],
            "trail.reward": np.r_[log.rewards[rows], padding],
            "trail.step": np.zeros(len(points), int),
            "trail.born": np.zeros(len(points)),
        }

    def critic(self, member: int, clones: Ensemble) -> tuple[Any, ...]:
        common: dict[str, Any] = {
            "horizon": self.log.longest, "width": self.inputs.width, "n_actions": self.n_actions,
            "seed": self.seeds[member], "random_ties": False,
        }  # fmt: skip
        critic: Critic | TableCritic
        if self.inputs.is_table:
            critic = TableCritic(n_states=self.inputs.n_states + 1, **common)
        else:
            critic = Critic(n_per_kind=self.n_per_kind, levels=1, ridge=1, alpha=None, **common)
            critic.set_threads(self.threads)
        held = self.transitions(member)
        critic.load(held, clones.score(held["trail.points"], held["trail.allowed"]), self.discount)
        # Each sweep carries a reward back by at least one step.
        most = self.inputs.time_limit + 2 if self.inputs.time_limit else max(_SWEEPS)
        fitted = critic.train([min(sweeps, most) for sweeps in _SWEEPS])
        return *(fitted if isinstance(fitted, tuple) else [fitted]), critic.temperature

    def fit(self) -> Arrays:
        is_table = self.inputs.is_table
        keys = ["members.tables"] if is_table else ["members.directions", "members.weights"]
        members = [self.table_clone()] * 2 if is_table else [self.clone(0), self.clone(1)]

        def arrays() -> Arrays:
            *parts, last = zip(*members, strict=True)
            found = {"clones.noise": np.array(last[:2]), "critics.temperatures": np.array(last[2:])}
            return self.arrays | found | dict(zip(keys, map(np.array, parts), strict=True))

        clones = Ensemble(arrays(), horizon=1, seed=0, random_ties=False)
        members += [self.critic(member, clones) for member in range(2, len(self.seeds))]
        return arrays()


def fit(
    log: EpisodeLog, seed: int | None, threads: int | None = None, discount: float | None = None
) -> Policy:
    if (seed := checks.seed(seed)) is None:  # `evaluate` must be able to draw the halves again
        seed = int(np.random.default_rng().integers(2**52))
    header = {
        "labels": log.labels, "stored": len(log.actions), "seed": seed, "longest": log.longest,
        "horizon": log.time_limit, "log": leakage.signature(log), "extras": log.extras,
        "names": log.names,
    }  # fmt: skip
    return Policy(header, _Fitter(log, seed, thread_counts.resolve(threads), discount).fit())
