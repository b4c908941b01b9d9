"""`EpisodeLog`: logged episodes as flat arrays, whatever form they came in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

MOST_ACTIONS = 256
MOST_COORDINATES = 1_024
_LEAST_ROWS = 10
_AT_LIMIT, _SHARE_AT_LIMIT = 5, 0.05  # of the episodes, below which the limit hardly matters
_MOST_FLAGS = 64  # with more states than this, a table serves better than a flag for each
_SHORT = 64  # a time limit of at most so many steps is near enough to change the best action


def pile_up(lengths: Index) -> bool:
    """Whether clearly more episodes have the greatest length than the one before it."""
    last, before = (np.count_nonzero(lengths == lengths.max() - i) for i in range(2))
    return bool(last - before >= 2 * np.sqrt(last + before) or last == len(lengths))


def guess_terminated(lengths: Index) -> Mask:
    """For a log without flags: every episode, but for those at what looks like a time limit."""
    return np.asarray((lengths < lengths.max()) | (not pile_up(lengths)))


@dataclass
class EpisodeLog:
    """A row for each step. An episode's rows are together, and in order.

    Attributes
    ----------
    observations : array of (rows, coordinates)
    actions : array of int
        Indices into `labels`, which has each action as the user wrote it.
    allowed : array of bool, (rows, actions)
    propensities : array or None
    lengths, terminated : array
        For each episode: its number of rows, and whether nothing follows its last step.
    last_observations, last_allowed : array
        For each episode, what followed its last step. An observation is NaN if the log lacks it.
    discrete : bool
        Whether an observation is one whole number that names a state.
    original : callable
        From an episode and a step to that observation as the user gave it.
    extras, names : dict
        What a policy must keep in order to read observations as the log had them.
    notes : list of str
    """

    observations: Array
    actions: Index
    rewards: Array
    allowed: Mask
    propensities: Array | None
    lengths: Index
    terminated: Mask
    last_observations: Array
    last_allowed: Mask
    labels: list[Any]
    discrete: bool
    original: Callable[[int, int], Any]
    extras: dict[str, Any]
    names: dict[str, Any] | None
    notes: list[str]

    def __post_init__(self) -> None:
        if len(self.actions) < _LEAST_ROWS:
            raise ValueError(f"the log has {len(self.actions)} steps: give at least {_LEAST_ROWS}")
        if len(self.labels) > MOST_ACTIONS:
            raise ValueError(
                f"the log has {len(self.labels):,} different actions, and the most is "
                f"{MOST_ACTIONS}: round them, or group them"
            )
        if (width := self.observations.shape[1]) > MOST_COORDINATES:
            raise ValueError(
                f"an observation has {width:,} numbers, and the most is {MOST_COORDINATES:,}: "
                "leave some out, or summarise them"
            )

    @cached_property
    def starts(self) -> Index:
        """Each episode's first row."""
        return np.asarray(np.cumsum(self.lengths) - self.lengths)

    @cached_property
    def ends(self) -> Index:
        """Each episode's last row."""
        return self.starts + self.lengths - 1

    @cached_property
    def episode(self) -> Index:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def step(self) -> NDArray[np.int64]:
        return np.arange(len(self.actions), dtype=np.int64) - self.starts[self.episode]

    @cached_property
    def returns(self) -> Array:
        return np.add.reduceat(self.rewards, self.starts)

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max())

    @cached_property
    def time_limit(self) -> int | None:
        """The greatest length, if an episode was truncated there or the lengths pile up there."""
        truncated = (self.lengths[~self.terminated] == self.longest).any()
        return self.longest if truncated or pile_up(self.lengths) else None

    @cached_property
    def step_matters(self) -> bool:
        """Whether the best action may depend on the step.

        Many episodes must reach the greatest length, and either that is short, or its step pays
        unlike the others.
        """
        at_limit = self.step == self.longest - 1
        if at_limit.sum() < max(_AT_LIMIT, _SHARE_AT_LIMIT * len(self.lengths)) or at_limit.all():
            return False
        sizes = abs(self.rewards - np.median(self.rewards))
        return self.longest <= _SHORT or bool(sizes[at_limit].mean() > 3 * sizes[~at_limit].mean())

    @cached_property
    def policy_sees_step(self) -> bool:
        """It does where the step matters, unless the states are so many that it is a table."""
        return self.step_matters and not (
            self.discrete and len(np.unique(self.observations)) > _MOST_FLAGS
        )

    @cached_property
    def cut_short(self) -> Mask:
        """The episodes that were truncated before the greatest length, and so would go on."""
        return ~self.terminated & (self.lengths < self.longest)

    def _cut(self, rows: Index, **changes: Any) -> tuple[EpisodeLog, Index]:
        by_row = "observations", "actions", "rewards", "allowed", "propensities"
        changes |= {name: x[rows] for name in by_row if (x := getattr(self, name)) is not None}
        return dataclasses.replace(self, **changes), rows

    def take(self, episodes: Index) -> tuple[EpisodeLog, Index]:
        """The log of these episodes, whose numbers must be in order, and its rows in this one."""
        by_episode = "lengths", "terminated", "last_observations", "last_allowed"
        changes = {name: getattr(self, name)[episodes] for name in by_episode}
        changes["original"] = lambda episode, step: self.original(int(episodes[episode]), step)
        return self._cut(np.flatnonzero(np.isin(self.episode, episodes)), **changes)

    def within_time_limit(self) -> tuple[EpisodeLog, Index]:
        """Truncate the few episodes that outlast a length at which many others were truncated.

        Otherwise those few would have to stand for all the others in the later steps.
        """
        counts = np.bincount(self.lengths[~self.terminated], minlength=1)
        longer = self.lengths > (limit := int(counts.argmax()))
        is_limit = counts[limit] >= max(_AT_LIMIT, _SHARE_AT_LIMIT * len(self.lengths))
        if not (is_limit and 0 < longer.sum() <= _SHARE_AT_LIMIT * counts[limit]):
            return self, np.arange(len(self.actions))
        self.notes.append(
            f"{WARNING}{counts[limit]:,} episodes were truncated at {limit:,} steps and only "
            f"{longer.sum():,} went on, so the steps after that were left out of every figure"
        )
        observations, allowed = np.array(self.last_observations), self.last_allowed.copy()
        after = self.starts[longer] + limit
        observations[longer], allowed[longer] = self.observations[after], self.allowed[after]
        return self._cut(
            np.flatnonzero(self.step < limit), lengths=self.lengths.clip(max=limit),
            terminated=self.terminated & ~longer, last_observations=observations,
            last_allowed=allowed,
        )  # fmt: skip

    def describe_ends(self) -> str:
        ended, cut = np.count_nonzero(self.terminated), np.count_nonzero(self.cut_short)
        counts = {
            "terminated": ended,
            f"truncated at {self.longest:,} steps": len(self.lengths) - ended - cut,
            "cut short before that": cut,
        }
        ends = ", ".join(f"{count:,} {how}" for how, count in counts.items() if count)
        timed = f". The policy sees the step, as episodes last at most {self.longest:,}"
        return f"{len(self.lengths):,} episodes: {ends}" + timed * self.policy_sees_step
