"""The answers of `explain`, which agents and offline policies share with their references."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Explanation(NamedTuple):
    """What an agent makes of one state, in the units of its rewards.

    Attributes
    ----------
    estimates, widths : ndarray
        Each action's estimated return, and the uncertainty that goes with it. NaN if masked.
    phases : ndarray
        The level, from 1, whose regression gave each action's estimate; `levels + 1` for an
        action that a phased agent never eliminated, and 0 if masked.
    value : float
        The value of the state, as the agent plans with it. It is optimistic even when frozen, so
        it does not say what the policy earns. `mlmdp.offline.evaluate` estimates that from a log.
    phase : int
        The phase in which the action is chosen; `levels + 1` means that a phased agent exploits.
    """

    estimates: NDArray[np.float64]
    widths: NDArray[np.float64]
    phases: NDArray[np.int64]
    value: float
    phase: int


@dataclass(frozen=True)
class Decision:
    """Why an offline policy takes an action. Printing it gives a sentence and a table.

    Each array has an entry for each of `actions`, which is NaN where the mask forbids it.

    Attributes
    ----------
    action
        What the policy does.
    usual_action
        What the logging policy most probably did in such a state.
    follows_log : bool
        Whether those are the same.
    actions : list
        The policy's actions.
    probabilities : ndarray
        The logging policy's probabilities, as estimated from the log.
    estimates, widths : ndarray
        The critics' mean estimate of each action's discounted return, and their standard deviation.
        These rank the actions. For what the policy earns, use `mlmdp.offline.evaluate`.
    leads : ndarray
        The estimate less that of the usual action.
    t_statistics : ndarray
        How sure the critics are of each lead: its mean over its standard deviation among them.
    """

    action: Any
    usual_action: Any
    follows_log: bool
    actions: list[Any]
    probabilities: NDArray[np.float64]
    estimates: NDArray[np.float64]
    widths: NDArray[np.float64]
    leads: NDArray[np.float64]
    t_statistics: NDArray[np.float64]

    def __str__(self) -> str:
        columns = self.probabilities, self.estimates, self.leads, self.t_statistics
        rows = [("action", "in the log", "estimate", "lead", "t")] + [
            (str(action), f"{share:.0%}", f"{estimate:.4g}", f"{lead:+.3g}", f"{t:+.1f}")
            for action, share, estimate, lead, t in zip(self.actions, *columns, strict=True)
            if not np.isnan(share)
        ]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        how = "follows the log" if self.follows_log else f"departs from {self.usual_action}"
        lines = ["".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([f"The policy takes {self.action}, and so {how}.", *lines])
