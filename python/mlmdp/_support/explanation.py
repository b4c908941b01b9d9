"""The answer of `explain`, which the agents and their references share."""

from __future__ import annotations

from typing import NamedTuple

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
