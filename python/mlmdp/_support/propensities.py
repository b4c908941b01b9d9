"""The test of whether logged propensities fit the actions, for decisions and for episodes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Z_THRESHOLD = 5.0  # a statistic must be this many standard errors out to raise a warning


def excess_weight(
    actions: NDArray[np.intp], propensities: NDArray[np.float64], n_rows: int
) -> float:
    """The largest z-score by which an action's sum of inverse propensities exceeds `n_rows`.

    With true propensities that sum has the mean `n_rows`, or less if the action had probability 0
    in some rows. The same holds in any subset of rows that was determined before the action.
    """
    if not len(actions):
        return 0.0
    sums, squares = np.bincount(actions, 1 / propensities), np.bincount(actions, propensities**-2.0)
    standard_errors = np.sqrt(np.maximum(squares - 2 * sums + n_rows, 1))
    return float(np.max((sums - 1.05 * n_rows) / standard_errors))  # 5% for rounded propensities
