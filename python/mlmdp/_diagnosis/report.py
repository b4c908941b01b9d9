"""`Diagnosis`: what `diagnose` returns, with its table and its plot."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mlmdp._diagnosis.assumption_bounds import Bounds
from mlmdp._diagnosis.exact_lsvi import Returns
from mlmdp._diagnosis.findings import bounds_text
from mlmdp._episodes.log import Array
from mlmdp._runs.advice import number
from mlmdp._support.files import FilePath
from mlmdp._support.notes import WARNING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` returns. Printing it gives the figures and the notes.

    Attributes
    ----------
    eps_mis : (float, float) or None
        A lower and an upper bound on the paper's eps_mis, for rewards mapped to [0, 1]. They are
        equal where it was solved exactly. None without a model.
    loss : float or None
        The return that least-squares value iteration loses on these features with unlimited data.
        None without a model.
    misfit : float
        The root mean square of the part of the Bellman error that a richer model predicts on
        held-out episodes, in the units of the rewards.
    misfit_interval : (float, float)
        Its 95% interval, which starts at 0 if no misfit is shown.
    places : DataFrame
        Up to ten steps, actions, states or ranges of a coordinate where the misfit is most surely
        large: the `place`, its `share` of the steps, its `misfit`, and that one's `low` and `high`.
        It is empty if no misfit is shown.
    notes : list of str
        What the figures mean for `eps_tol` and the choice of an agent, and what they do not bound.
    episodes, steps : int
        The numbers that the misfit rests on.
    """

    eps_mis: tuple[float, float] | None
    loss: float | None
    misfit: float
    misfit_interval: tuple[float, float]
    places: pd.DataFrame
    notes: list[str]
    episodes: int
    steps: int
    _title: str
    _parts: tuple[Bounds, Bounds] | None  # eps_mis of the rewards, and of the transitions
    _returns: Returns | None
    _calibration: Array  # for each tenth: the prediction, the error, its half width

    def __repr__(self) -> str:
        low, high = self.misfit_interval
        rows = [("eps_mis", "no upper bound without a model")]
        if self.eps_mis and self._parts and self._returns:
            rewards, moves = map(bounds_text, self._parts)
            optimal, greedy, uniform = map(number, self._returns)
            rows = [
                (
                    "eps_mis",
                    f"{bounds_text(self.eps_mis)} (rewards {rewards}, transitions {moves})",
                ),
                (
                    "lost return",
                    f"{number(self.loss or 0)} (optimal play {optimal}, these features {greedy}, "
                    f"uniform play {uniform})",
                ),
            ]
        rows.append(("misfit", f"{self.misfit:.3g} (95% interval {low:.3g} to {high:.3g})"))
        title = f"{self._title}: {self.episodes:,} episodes, {self.steps:,} steps"
        notes = [
            textwrap.fill(
                note, 88, break_on_hyphens=False, initial_indent="- ", subsequent_indent="  "
            )
            for note in self.notes
            if not note.startswith(WARNING)
        ]
        return "\n".join([title, *(f"  {name:<13}{text}" for name, text in rows), "", *notes])

    def plot(self, path: FilePath | None = None) -> Figure:
        """Draw the findings, write them to `path` if it is given, and return the figure."""
        from matplotlib.figure import Figure

        from mlmdp._runs import plot

        figure = Figure(figsize=(12, 6.2 if self._returns else 4.2), layout="constrained")
        heights = [2.6, 1] if self._returns else [1]
        panels = figure.subplots(len(heights), 2, squeeze=False, height_ratios=heights)
        self._draw_calibration(panels[0, 0])
        overall = ("everywhere", 1, self.misfit, *self.misfit_interval)
        names, _, misfit, low, high = zip(overall, *self.places.to_numpy(), strict=True)
        axes = panels[0, 1]
        axes.axvspan(*self.misfit_interval, color="C0", alpha=0.12, linewidth=0)
        _draw_ranges(axes, [plot.literal(f"{name:.40}") for name in names], low, high, misfit)
        shown = "Where the misfit is surest" if low[0] else "No misfit is shown"
        axes.set(title=shown, xlabel="misfit, with 95% interval", xlim=(0, 1.05 * max(high) or 1))
        if self._parts and self._returns:
            _draw_ranges(panels[1, 0], ["rewards", "transitions"], *zip(*self._parts, strict=True))
            panels[1, 0].set(title="From the model: bounds on eps_mis", xlim=(-0.02, 1.02))
            players = ["optimal play", "these features", "uniform play"]
            _draw_ranges(panels[1, 1], players, *[self._returns] * 3)
            panels[1, 1].set(title="From the model: return with unlimited data")
        figure.suptitle(plot.literal(self._title))
        if path is not None:
            plot.save(figure, path)
        return figure

    def _draw_calibration(self, axes: Any) -> None:
        predicted, found, half = self._calibration
        axes.axhline(0, color="0.3", linestyle=":", label="if the features were exact")
        if predicted.any():
            axes.errorbar(predicted, found, half, fmt="o", label="a tenth of the held-out steps")
        else:
            text = "On these episodes, the features fit\nall that the richer model can."
            axes.text(0.5, 0.3, text, ha="center", color="0.3", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[0])
        axes.set(
            title="Can a richer model predict the Bellman error?",
            xlabel="predicted from other episodes",
            ylabel="mean Bellman error, with 95% interval",
        )
        axes.locator_params(nbins=6)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)


def _draw_ranges(axes: Any, names: list[str], low: Any, high: Any, middle: Any = ()) -> None:
    heights = np.arange(len(names))
    axes.plot([low, high], [heights, heights], "|-", color="C0", markersize=9, markeredgewidth=2)
    axes.plot(middle, heights[: len(middle)], "o", color="C0")
    axes.set_yticks(heights, names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.25)
