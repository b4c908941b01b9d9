"""Lets an offline policy guide an online agent, until the agent does as well by itself.

An agent that has only seen a log values the actions that the log lacks by guesswork, and falls far
below the log's return when it acts on that. docs/methods/offline.md gives the rule.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.offline_policy import Policy
from mlmdp._support import archive, checks
from mlmdp_fast.common.arrays import checked_array

_RATE, _SLACK = 0.04, 0.5  # the most that the share moves in an episode; in deviations of a return
_LEAST_DEVIATION = 0.1  # as a share of the mean return
_FIRST_EPISODES = 10  # these show what the offline policy earns
_HANDOVER_EPISODES = 500
_PREFIX = "guide."


class Guide:
    """The agent chooses a `share` of the actions, at random, and the `policy` chooses the others.

    The share rises after an episode whose return is not far below `reference`, and otherwise falls.
    `total` has the rewards of the episode that is under way, of which `episodes` came before.
    """

    _FIELDS = "share", "reference", "deviation", "episodes", "total", "first_total"

    def __init__(self, policy: Policy, returns: NDArray[np.float64], seed: int | None) -> None:
        self.policy, self.random = policy, np.random.default_rng(checks.stream(seed, "rows"))
        self.reference, self.deviation = float(returns.mean()), float(returns.std())
        self.share = self.total = self.first_total = 0.0
        self.episodes, self.frozen = -1.0, False

    @property
    def is_finished(self) -> bool:
        return self.episodes >= _HANDOVER_EPISODES

    def freeze(self) -> Guide | None:
        """A frozen agent plays by the policy alone, unless it has the whole share."""
        self.frozen = True
        return self if self.share < 1 else None

    def choose(self, own: int, obs: Any, step: int, mask: Any) -> int:
        if not self.frozen and self.random.random() < self.share:
            return own
        return self.policy._core.act(obs, step, mask)

    def choose_batch(self, own: NDArray[np.int64], obs: Any, steps: Any, masks: Any) -> Any:
        guided = self.policy._core.act_batch(obs, steps, masks)
        if self.frozen:
            return guided
        return np.where(self.random.random(len(own)) < self.share, own, guided)

    def observe(self, reward: float, step: int) -> None:
        """If episodes are interleaved, the rewards between two first steps stand for a return."""
        if step == 0:
            if self.episodes >= 0:
                self._end_episode()
            self.episodes, self.total = self.episodes + 1, 0.0
        self.total += reward

    def _end_episode(self) -> None:
        played = self.episodes + 1
        if played <= _FIRST_EPISODES:
            self.first_total += self.total
        if played == _FIRST_EPISODES:
            self.reference = max(self.reference, self.first_total / played)
        scale = max(self.deviation, _LEAST_DEVIATION * abs(self.reference), 1e-100)
        change = min(max((self.total - self.reference) / scale + _SLACK, -1), 1)
        self.share = min(max(self.share + _RATE * change, played / _HANDOVER_EPISODES), 1)

    def export(self) -> tuple[dict[str, Any], archive.Arrays]:
        figures = np.array([getattr(self, name) for name in self._FIELDS])
        header = {"policy": self.policy._header, "frozen": self.frozen}
        arrays = self.policy._arrays | {"figures": figures}
        header["random"] = self.random.bit_generator.state
        return header, {_PREFIX + name: array for name, array in arrays.items()}


def restore(header: dict[str, Any], saved: archive.Arrays) -> Guide:
    """Undo `Guide.export`."""
    arrays = {k.removeprefix(_PREFIX): x for k, x in saved.items() if k.startswith(_PREFIX)}
    figures = checked_array(arrays, "figures", (len(Guide._FIELDS),))
    del arrays["figures"]
    guide = Guide(Policy(header["policy"], arrays), np.zeros(1), 0)
    vars(guide).update(zip(Guide._FIELDS, figures.tolist(), strict=True))
    guide.frozen, guide.random.bit_generator.state = bool(header["frozen"]), header["random"]
    return guide
