"""Finds outliers among rewards and coordinates, as docs/methods/outliers.md describes."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from mlmdp.reference._features import Array

REWARD = -1  # in place of a coordinate's number
Moment = tuple[int, int]  # an episode and a step
Correction = tuple[Moment, float, float]  # a first value that proved an outlier, and the second


def _is_far(value: float, typical: float, least: float, largest: float) -> bool:
    return abs(value) > max(10, 10 * largest, min(5000 * typical, 1e5 * least))


def _are_alike(other: float, value: float) -> bool:
    return 0.1 <= other / value <= 10


class Series:
    """What is known of the reward or of one coordinate, from its values that are not 0."""

    def __init__(self) -> None:
        self.typical = self.least = self.largest = self.doubted = 0.0
        self.only: tuple[Moment, float] | None = None

    def is_outlier(self, value: float) -> bool:
        is_far = self.typical > 0 and _is_far(value, self.typical, self.least, self.largest)
        return is_far and not _are_alike(self.doubted, value)

    def correction(self, value: float) -> Correction | None:
        """If this is the second value, judge the first by it."""
        only, self.only = self.only, None
        if only is None or not _is_far(only[1], *[abs(value)] * 3):
            return None
        self.typical = self.least = self.largest = abs(value)
        self.doubted = only[1]
        return *only, value

    def accepts(self, value: float, next_value: float, now: Moment) -> bool:
        if not self.typical:
            self.typical, self.least, self.only = abs(value), abs(value), (now, value)
        if self.is_outlier(value) and not _are_alike(next_value, value):
            self.doubted = value
            return False
        self.typical += (abs(value) - self.typical) / 4
        self.least, self.largest = min(self.least, self.typical), max(self.largest, abs(value))
        return True


class OutlierFilter:
    """`knows_all` is False for an agent that has samples from before there was a filter."""

    def __init__(self, knows_all: bool = True) -> None:
        self._series, self._knows_all = defaultdict[int, Series](Series), knows_all

    def screen(
        self, rows: Array, reward: float, next_rows: Array | None, now: Moment
    ) -> tuple[bool, dict[int, Correction]]:
        """Whether a transition has an outlier, and the corrections that it calls for.

        An observation has a row of coordinates for each allowed action.
        """
        late: dict[int, Correction] = {}

        def accepts(j: int, value: float, next_value: float) -> bool:
            series = self._series[j]
            if not self._knows_all:
                series.only = None
            if value and (correction := series.correction(value)):
                late[j] = correction
            return not value or series.accepts(value, next_value, now)

        values, next_values = (
            np.take_along_axis(x, abs(x).argmax(axis=0)[None], 0)[0].tolist()
            for x in (rows, 0 * rows if next_rows is None else next_rows)
        )
        found = [
            not accepts(j, value, next_value) or self._series[j].is_outlier(next_value)
            for j, (value, next_value) in enumerate(zip(values, next_values, strict=True))
        ]
        return any(found) or not accepts(REWARD, reward, 0.0), late
