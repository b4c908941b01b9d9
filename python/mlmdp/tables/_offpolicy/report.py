"""`Evaluation`, which is the result of `evaluate`, and the wording of its summary and verdict."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmdp._runs.advice import number
from mlmdp._support.files import FilePath
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._offpolicy.doubly_robust import FIRST_CONSTANT, TARGET, Estimates

MAX_UNSUPPORTED = 0.1  # a baseline with this share of unsupported actions gets no estimate
_SAME_POLICY = 0.01  # two policies that disagree in a smaller share of the rows count as the same
_MAX_SHOWN = 10  # constant baselines in a summary or a plot


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`. Printing it gives the same summary as the command.

    Attributes
    ----------
    value : float
        The target policy's estimated mean reward per row, or for episodes its mean return. The
        latter is NaN if the log cannot tell.
    interval : (float, float)
        The 95% interval of that estimate.
    agent
        The policy that was learned from every row, ready for `predict`; or the `model`, if one
        was given.
    baselines : dict
        The estimated mean rewards of "the log's own mean" (the logging policy), "uniform play",
        and "always A" for each action A. An estimate is NaN if a tenth or more of the baseline's
        actions were never tried in such rows. For episodes they are mean returns, and NaN wherever
        the log cannot tell. If some episodes were cut short, "the logging policy" has what that
        would earn in whole ones.
    intervals : dict
        The 95% interval of each baseline.
    verdict : str
        A sentence on whether the policy beats the best baseline, and whether there are warnings.
    rows : int
        The number of rows that were used.
    effective_rows : float
        The effective sample size: about how many rows, logged by the target policy itself, would
        give as precise an estimate.
    notes : list of str
        What was decided about the log. Those that begin with "warning: " were also raised as
        warnings.
    columns : dict
        What became of each column, in words.
    episodes, effective_episodes : int, float or None
        For a log of episodes, their number and their effective sample size.
    """

    value: float
    interval: tuple[float, float]
    agent: Any = field(repr=False, compare=False)
    baselines: dict[str, float]
    intervals: dict[str, tuple[float, float]] = field(repr=False)
    verdict: str
    rows: int
    effective_rows: float
    notes: list[str] = field(repr=False)
    columns: dict[str, str] = field(repr=False)
    _subject: str = field(repr=False)
    _reward: str = field(repr=False)
    episodes: int | None = None
    effective_episodes: float | None = None

    @property
    def _unknown(self) -> str:
        return "the log cannot tell" if self.episodes else "never tried in too many rows"

    def _lines(self) -> tuple[list[tuple[str, float, tuple[float, float]]], int]:
        """The (name, value, interval) of each policy to show, and how many are left out."""
        names = list(self.baselines)
        fixed = sum(not name.startswith("always ") for name in names)
        ranked = sorted(
            names[fixed:], key=lambda name: -np.nan_to_num(self.baselines[name], nan=-1e300)
        )
        shown = names[:fixed] + ranked[:_MAX_SHOWN]
        lines = [(name, self.baselines[name], self.intervals[name]) for name in shown]
        return [(self._subject, self.value, self.interval), *lines], len(names) - len(shown)

    def __str__(self) -> str:
        lines, others = self._lines()
        rows = [("", "return" if self.episodes else "reward", "95% interval")] + [
            (name, "unknown", self._unknown)
            if math.isnan(value)
            else (name, number(value), " to ".join(map(number, interval)))
            for name, value, interval in lines
        ]
        widths = [max(len(row[j]) for row in rows) + 3 for j in (0, 1)]
        text = [f"  {name:<{widths[0]}}{value:<{widths[1]}}{ends}" for name, value, ends in rows]
        text += [f"  and {others:,} more actions, none estimated higher"] * bool(others)
        size = f"{self.rows:,} rows, of which {self.effective_rows:,.0f} are effective"
        if self.episodes:
            size = (
                f"{self.episodes:,} episodes, of which {self.effective_episodes:,.0f} are effective"
            )
        return "\n".join([size, *text, "", textwrap.fill(self.verdict, 88)])

    def plot(self, path: FilePath) -> None:
        """Draw the estimates and their intervals, in a png, svg or pdf file."""
        from mlmdp._runs import plot

        lines, others = self._lines()
        shown = f"; the best {_MAX_SHOWN} of {others + _MAX_SHOWN:,} actions" * bool(others)
        axis = (
            f"{self._reward} per {'episode' if self.episodes else 'row'}, with 95% interval{shown}"
        )
        plot.draw_intervals(path, self.verdict, axis, lines, f"unknown: {self._unknown}")


def baseline_names(labels: list[Any]) -> list[str]:
    """The keys of `Evaluation.baselines`, in the estimator's order of policies."""
    return ["the log's own mean", "uniform play", *(f"always {label}" for label in labels)]


def warning_reminder(notes: list[str]) -> str:
    """A sentence to end the verdict with, since a verdict may be passed on without the notes."""
    count = sum(note.startswith(WARNING) for note in notes)
    warnings = "warning" if count == 1 else f"{count} warnings"
    return f" Read the {warnings} before you rely on this." * bool(count)


def verdict(names: list[str], differences: Estimates, disagreement: Any, enough_rows: Any) -> str:
    """Say whether the target policy beats the best baseline. Arguments have an entry per policy.

    The best baseline is the hardest to beat, so a win needs no correction for multiple tests.
    But one of many baselines can look better by luck, so a loss is declared only to a baseline that
    has `enough_rows`.
    """
    subject, baselines = names[TARGET], range(1, len(names))
    supported = [i for i in baselines if differences.unsupported[i] < MAX_UNSUPPORTED]
    best = min(supported, key=lambda i: differences.values[i])
    rival = f"the best baseline, {names[best]}"
    lead, low, high = differences.values[best], differences.lows[best], differences.highs[best]
    start = subject[0].upper() + subject[1:]
    if differences.unsupported[TARGET] >= MAX_UNSUPPORTED:
        return (
            f"The log cannot tell whether {subject} beats {rival}: too many of its actions were "
            "never tried in such rows."
        )
    if best >= FIRST_CONSTANT and disagreement[best] < _SAME_POLICY:
        return f"{start} does not beat {rival}: in effect it is the same policy."
    if low > 0:
        close = [names[i] for i in baselines if differences.lows[i] <= 0 or i not in supported]
        return (
            f"{start} beats {rival}, by {number(lead)} a row ({number(low)} to {number(high)})."
            + f" The log says too little to rule out {listing(close)}." * bool(close)
        )
    if high < 0 and enough_rows[best]:
        return (
            f"{start} does not beat {rival}: it is behind by {number(-lead)} a row "
            f"({number(-high)} to {number(-low)})."
        )
    return (
        f"The log does not show that {subject} beats {rival}: the difference is {number(lead)} a "
        f"row ({number(low)} to {number(high)})."
    )
