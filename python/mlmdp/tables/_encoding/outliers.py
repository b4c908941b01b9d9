"""Finds a numeric column's outliers, which would otherwise set its scale and flatten the rest.

Distances are measured by the robust centre and scale that `Bandit` uses: the median, and the upper
quartile of the distances from it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.bandit.robust_scaler import CLIPPED_AT, centre_and_scale

# Beyond the scaler's range, a value this many times as far as the next one is isolated.
_GAP = 5.0
_FAR = 100.0  # scales, beyond which even the values of an unbroken tail are outliers
_MIN_DISTINCT = 4
_ROUNDING = 1e-9  # a scale that is smaller than this, beside the centre, is only rounding error


class Outliers(NamedTuple):
    """Each value's distance in scales, which are outliers, and whether a gap sets those apart."""

    distances: NDArray[np.float64]
    mask: NDArray[np.bool_]
    isolated: bool


def _beyond(
    x: NDArray[np.float64], ordered: NDArray[np.float64], centre: float, scale: float
) -> Outliers | None:
    if scale <= _ROUNDING * abs(centre):
        return None
    # The two ends of the sorted values, each from a value that is well within the scaler's range.
    low, high = ordered.searchsorted(centre + (CLIPPED_AT - 1) * scale * np.array([-1, 1]))
    with np.errstate(over="ignore"):
        ends = abs(np.r_[ordered[: low + 1], ordered[high - 1 :]] - centre) / scale
        outside = ends > CLIPPED_AT
        tail = np.r_[ends[~outside].max(), np.sort(ends[outside])]
        first_isolated = tail[1:][tail[1:] / _GAP > tail[:-1]].min(initial=math.inf)
        if tail[-1] < (least := min(first_isolated, _FAR)):
            return None
        distances = abs(x - centre) / scale
    mask, isolated = distances >= least, bool(tail[-1] >= first_isolated)
    return Outliers(distances, mask, isolated) if 2 * np.count_nonzero(mask) < len(x) else None


def find_outliers(x: NDArray[np.float64]) -> Outliers | None:
    """The outliers among finite numbers, or None. They are always fewer than half."""
    ordered = np.sort(x)
    distinct = ordered.compress(np.r_[True, ordered[1:] != ordered[:-1]])
    found = _beyond(x, ordered, *centre_and_scale(ordered))
    # A code such as 9999 for "unknown" can be so common that it sets even the robust scale.
    if (found is None or not found.isolated) and _MIN_DISTINCT <= len(distinct) < len(x):
        common = _beyond(x, ordered, *centre_and_scale(distinct))
        return common if common and common.isolated else found
    return found
