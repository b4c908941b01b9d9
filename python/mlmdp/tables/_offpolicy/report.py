"""`Evaluation`, which is the result of `evaluate`, and the wording of its summary and verdict."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mlmdp._runs.advice import number
from mlmdp._support.files import FilePath
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._offpolicy.doubly_robust import (
    FIRST_CONSTANT,
    LOGGING,
    TARGET,
    UNIFORM,
    Estimates,
)
from mlmdp.tables._offpolicy.log_checks import MIN_EFFECTIVE_ROWS

MAX_UNSUPPORTED = 0.1  # a baseline with this share of unsupported actions gets no estimate
_SAME_POLICY = 0.01  # two policies that disagree in a smaller share of the rows count as the same
_FEW_CLUSTERS = 10  # effective ones, which are as little evidence as MIN_EFFECTIVE_ROWS rows
_MAX_SHOWN = 10  # constant baselines in a summary or a plot


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`. Printing it gives the same summary as the command.

    Attributes
    ----------
    value : float
        The target policy's estimated mean reward per decision, or for episodes its mean return.
        The latter is NaN if the log cannot tell.
    interval : (float, float)
        The 95% interval of that estimate.
    agent
        The policy that was learned from every row, ready for `predict`; or the `model`, if one
        was given; or None, for a `policy`.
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
    logging_verdict : str
        A sentence on whether the logging policy beats the best constant action. It is empty for
        episodes.
    decisions : int or None
        If the rows stand for several decisions each, the number of those.
    clusters : int or None
        With `cluster`, the number of clusters.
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
    logging_verdict: str = ""
    decisions: int | None = None
    clusters: int | None = None
    _rough: tuple[str, ...] = field(default=(), repr=False)  # baselines that rest on few rows

    @property
    def _size(self) -> str:
        if self.episodes:
            return (
                f"{self.episodes:,} episodes, of which {self.effective_episodes:,.0f} are effective"
            )
        size, *parts = (
            f"{count:,} {name}"
            for name in ("decisions", "rows", "clusters")
            if (count := getattr(self, name))
        )
        size += f" ({', '.join(parts)})" * bool(parts)
        return f"{size}, of which {self.effective_rows:,.0f} are effective"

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
        for i, (name, _, _) in enumerate(lines, 1):
            text[i] += "   (few rows)" * (name in self._rough)
        text += [f"  and {others:,} more actions, none estimated higher"] * bool(others)
        verdicts = [textwrap.fill(x, 88) for x in (self.verdict, self.logging_verdict) if x]
        return "\n\n".join(["\n".join([self._size, *text]), *verdicts])

    def plot(self, path: FilePath) -> None:
        """Draw the estimates and their intervals, in a png, svg or pdf file."""
        from mlmdp._runs import plot

        lines, others = self._lines()
        shown = f"; the best {_MAX_SHOWN} of {others + _MAX_SHOWN:,} actions" * bool(others)
        unit = "episode" if self.episodes else "decision" if self.decisions else "row"
        axis = f"{self._reward} per {unit}, with 95% interval{shown}"
        plot.draw_intervals(path, self.verdict, axis, lines, f"unknown: {self._unknown}")


def baseline_names(labels: list[Any]) -> list[str]:
    """The keys of `Evaluation.baselines`, in the estimator's order of policies."""
    return ["the log's own mean", "uniform play", *(f"always {label}" for label in labels)]


def warning_reminder(notes: list[str]) -> str:
    """A sentence to end the verdict with, since a verdict may be passed on without the notes."""
    count = sum(note.startswith(WARNING) for note in notes)
    warnings = "warning" if count == 1 else f"{count} warnings"
    return f" Read the {warnings} before you rely on this." * bool(count)


def _evidence(estimates: Estimates) -> NDArray[np.float64]:
    """Each policy's effective sample size, as a multiple of what a reliable estimate needs."""
    rows, clusters = estimates.effective_rows, estimates.effective_clusters
    return np.asarray(np.minimum(rows / MIN_EFFECTIVE_ROWS, clusters / _FEW_CLUSTERS))


def _is_outweighed(estimates: Estimates, subject: int) -> NDArray[np.bool_]:
    """For each policy: whether its effective sample is small, and under half of the `subject`'s.

    In a long log, up to ten times as many rows count as few, if they are under a tenth of what
    uniform logging would have given an action.
    """
    evidence = _evidence(estimates)
    uniform_share = evidence[LOGGING] / (len(evidence) - FIRST_CONSTANT)
    return np.asarray(evidence < min(np.clip(uniform_share / 10, 1, 10), evidence[subject] / 2))


def rests_on_few_rows(estimates: Estimates, subject: int) -> NDArray[np.bool_]:
    """For each policy: whether its effective sample is small, in itself or beside the subject's."""
    return (_evidence(estimates) < 1) | _is_outweighed(estimates, subject)


class _Comparison:
    """One policy, the subject, against the rivals from index `first` on.

    The rival with the highest estimate is the hardest to beat, so a win needs no correction for
    multiple tests. But one of many can look good by luck. So a loss has Bonferroni's correction,
    and a rival that rests on few rows is not said to be ahead unless its lead is also twice the
    margin of error. Nor is it called the best, unless the subject beats it.

    Attributes
    ----------
    best : int or None
        The best rival, if the log says enough of any.
    open : list of int
        The other rivals that the subject is not shown to beat.
    """

    def __init__(self, differences: Estimates, subject: int, first: int, unit: str) -> None:
        leads, lows, highs = differences.values, differences.lows, differences.highs
        rivals, supported = range(first, len(leads)), differences.unsupported < MAX_UNSUPPORTED
        widening = special.ndtri(0.025 / len(rivals)) / special.ndtri(0.025)
        corrected = leads + widening * (highs - leads)
        clearly_ahead = (highs < np.minimum(leads / 2, 0)) & (corrected < 0)
        credible = supported & (~_is_outweighed(differences, subject) | clearly_ahead)
        # Uniform play is the mean of the constant actions, so it can lead those that are credible
        # only through those that are not.
        if not (constants := credible[FIRST_CONSTANT:]).all() and not clearly_ahead[UNIFORM]:
            credible[UNIFORM] &= (leads[FIRST_CONSTANT:][constants] <= leads[UNIFORM]).any()
        self.best = best = min((i for i in rivals if credible[i]), key=leads.item, default=None)
        self.open = [i for i in rivals if i != best and (lows[i] <= 0 or not supported[i])]
        if best is not None:
            lead, low, high = leads[best], lows[best], highs[best]
            self.wins, self._is_rough, remark = low > 0, bool(_evidence(differences)[best] < 1), ""
            if high < 0 and len(rivals) > 1:
                high, remark = corrected[best], f", allowing for picking the best of {len(rivals)}"
            self.loses = clearly_ahead[best] or (high < 0 and not self._is_rough)
            if self.loses:
                lead, low, high = -lead, -high, -low
            self.margin = f"{number(lead)} a {unit} ({number(low)} to {number(high)}{remark})"

    def without_a_win(self, subject: str, title: str, name: str, same: bool = False) -> str:
        rival = name if self._is_rough else f"{title}, {name}"
        caveat = " That one looks best, but it rests on too few rows to be sure." * self._is_rough
        if same or self.loses:
            why = "in effect it is the same policy" if same else f"it is behind by {self.margin}"
            return f"{subject.capitalize()} does not beat {rival}: {why}.{caveat}"
        return (
            f"The log does not show that {subject} beats {rival}: the difference is {self.margin}."
            + caveat
        )


def _not_ruled_out(names: list[str], rivals: list[int]) -> str:
    others = listing([names[i] for i in rivals])
    return f" The log says too little to rule out {others}." * bool(others)


def verdict(names: list[str], differences: Estimates, disagreement: Any, unit: str) -> str:
    """Say whether the target policy beats the best baseline. Arguments have an entry per policy."""
    subject, found = names[TARGET], _Comparison(differences, TARGET, LOGGING, unit)
    best = LOGGING if found.best is None else found.best
    rival = f"the best baseline, {names[best]}"
    if differences.unsupported[TARGET] >= MAX_UNSUPPORTED:
        return (
            f"The log cannot tell whether {subject} beats {rival}: too many of its actions were "
            "never tried in such rows."
        )
    if best >= FIRST_CONSTANT and disagreement[best] < _SAME_POLICY:
        return found.without_a_win(subject, "the best baseline", names[best], same=True)
    if found.wins:
        win = f"{subject.capitalize()} beats {rival}, by {found.margin}."
        return win + _not_ruled_out(names, found.open)
    # Only a rival that was passed over needs naming: the table shows it above the best.
    passed_over = [i for i in found.open if differences.values[i] < differences.values[best]]
    text = found.without_a_win(subject, "the best baseline", names[best])
    return text + _not_ruled_out(names, passed_over)


def logging_verdict(names: list[str], differences: Estimates, unit: str) -> str:
    """Say whether the logging policy beats every constant action."""
    subject, found = "the logging policy", _Comparison(differences, LOGGING, FIRST_CONSTANT, unit)
    if found.best is None:
        text = f"It is not known whether {subject} beats the best constant action."
    elif not found.wins:
        text = found.without_a_win(subject, "the best constant action", names[found.best])
        if found.loses:
            return text
    elif found.open:
        text = f"The logging policy is ahead of {names[found.best]}, by {found.margin}."
    else:
        return (
            f"The logging policy beats every constant action. It is ahead of the best, "
            f"{names[found.best]}, by {found.margin}."
        )
    # Under uniform logging, each of K actions has a Kth of the rows, and exploring cannot help.
    share = differences.effective_rows / differences.effective_rows[LOGGING]
    seldom = share < 0.5 / (len(names) - FIRST_CONSTANT)
    seldom |= differences.unsupported >= MAX_UNSUPPORTED
    named, seldom_tried = found.open, seldom[found.open].any()
    if found.best is not None and not found.wins:
        named, seldom_tried = [i for i in named if seldom[i]], seldom_tried or seldom[found.best]
    advice = " More exploration would show more, as with Bandit(explore=0.1)." * bool(seldom_tried)
    return text + _not_ruled_out(names, named) + advice
