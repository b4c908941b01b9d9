"""Decides which actions are known, and which have a block of own weights. See "Actions"."""

from __future__ import annotations

from dataclasses import dataclass

from mlmdp.reference._bandit.parsing import Identifier

MAX_KNOWN, MAX_BLOCKS = 8192, 128
EVICTION_CANDIDATES = 8
TAKEOVER_FACTOR, TAKEOVER_MARGIN = 2, 4


@dataclass(eq=False)
class Action:
    """An action that has had an update.

    Attributes
    ----------
    serial, place
        Its index among all the actions that there have been, and among those that are known.
    solved_at
        How many samples there were when its own weights were last brought up to date.
    fixed_penalty
        The penalty that its intercept keeps once it is evicted.
    """

    identifier: Identifier
    serial: int
    place: int
    usage: float = 0.0
    has_block: bool = False
    solved_at: int = 0
    fixed_penalty: float | None = None


class Actions:
    """`all` includes the actions that were evicted, since their samples stay in the regression."""

    def __init__(self) -> None:
        self.all: list[Action] = []
        self.known: list[Action] = []
        self.with_block: list[Action] = []
        self.by_identifier: dict[Identifier, Action] = {}
        self._cursor = 0
        self._repeat_updates = self._first_updates = 0.0

    @property
    def repeat_rate(self) -> float:
        """Roughly the share of recent updates that were on an action that was already known."""
        return (self._repeat_updates + 1) / (self._repeat_updates + self._first_updates + 1)

    def count_update(self, identifier: Identifier, intercept_penalty: float, n: int = 1) -> Action:
        if action := self.by_identifier.get(identifier):
            self._repeat_updates += n
        else:
            self._first_updates += 1
            self._repeat_updates += n - 1
            action = self._admit(identifier, intercept_penalty)
        action.usage += n
        return action

    def _admit(self, identifier: Identifier, intercept_penalty: float) -> Action:
        action = Action(identifier, len(self.all), len(self.known))
        if len(self.known) < MAX_KNOWN:
            self.known.append(action)
        else:
            evicted = self._least_used_candidate()
            evicted.fixed_penalty = intercept_penalty
            del self.by_identifier[evicted.identifier]
            action.place, self.known[evicted.place] = evicted.place, action
        if len(self.with_block) < MAX_BLOCKS:
            action.has_block = True
            self.with_block.append(action)
        self.all.append(action)
        self.by_identifier[identifier] = action
        return action

    def _least_used_candidate(self) -> Action:
        candidates: list[Action] = []
        while len(candidates) < EVICTION_CANDIDATES:
            self._cursor = (self._cursor + 1) % MAX_KNOWN
            if not self.known[self._cursor].has_block:
                candidates.append(self.known[self._cursor])
        return min(candidates, key=lambda action: action.usage)

    def reassign_full_weights(self) -> list[Action]:
        """Move blocks from idle actions to busy ones, halve the counts, and list the gainers."""
        gained = []
        for action in [action for action in self.known if not action.has_block]:
            idlest = min(self.with_block, key=lambda other: other.usage)
            if action.usage > TAKEOVER_FACTOR * idlest.usage + TAKEOVER_MARGIN:
                self.with_block[self.with_block.index(idlest)] = action
                action.has_block, idlest.has_block = True, False
                gained.append(action)
        for action in self.known:
            action.usage /= 2
        self._repeat_updates /= 2
        self._first_updates /= 2
        return gained
