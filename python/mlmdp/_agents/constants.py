"""The paper's constants, which several agents share."""

from __future__ import annotations

import math
from typing import Any

from mlmdp._support import checks

# The K of a formula that needs one, when no budget of episodes is given.
DEFAULT_EPISODES = 10_000


def paper_levels(d: int, eps_tol: float) -> int:
    # Without the margin, a ratio that is a power of two could round to one level more.
    return max(1, math.ceil(math.log2(math.sqrt(d) / eps_tol) - 1e-12))


def paper_thresholds(levels: int) -> tuple[float, ...]:
    return tuple(4.0**-level for level in range(1, levels + 1))


def tolerance(d: int, eps_tol: Any, episodes: Any, eps_mis: Any) -> float:
    """The eps_tol of whichever regime of the paper's Table 1 was asked for."""
    if sum(value is not None for value in (eps_tol, episodes, eps_mis)) > 1:
        raise ValueError("eps_tol, episodes and eps_mis each set the tolerance: give only one")
    if episodes is not None:
        if checks.whole("episodes", episodes) <= d * d:
            raise ValueError(
                f"eps_tol = d / sqrt(episodes) must be below 1, so with d = {d} episodes must "
                f"exceed {d * d:,}: give more episodes, or eps_tol instead"
            )
        result = d / math.sqrt(episodes)
    elif eps_mis is not None:
        result = checks.fraction("eps_mis (which serves as eps_tol)", eps_mis)
    else:
        result = 0.05 if eps_tol is None else checks.fraction("eps_tol", eps_tol)
    if result < (least := math.sqrt(d) / 2**checks.MOST_LEVELS):
        raise ValueError(
            f"eps_tol {result:g} needs more than {checks.MOST_LEVELS} levels: "
            f"make it at least {least:.2g}"
        )
    return result
