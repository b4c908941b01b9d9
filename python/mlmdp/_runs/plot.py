"""Learning curves and intervals, drawn without a screen and without touching pyplot's state."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mlmdp._runs.result import Curve
from mlmdp._support import checks, files
from mlmdp._support.intervals import half_width

_POINTS = 100


def check_path(path: files.FilePath) -> str:
    """The picture format that the path asks for."""
    files.check_writable(path)
    kind = Path(path).suffix.lower().removeprefix(".") or "png"
    return checks.choice("picture format", kind, ("png", "svg", "pdf", "jpg", "jpeg"))


def save(figure: Figure, path: files.FilePath) -> None:
    kind = check_path(path)
    with files.replacing(path) as file:
        figure.savefig(file, format=kind, dpi=110)


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")


def band(axes: Any, x: Any, samples: Any, label: str, index: int) -> None:
    """The mean of the rows of `samples`, and its 95% interval."""
    mean, half = np.mean(samples, axis=0), half_width(samples)
    colour, style = colormaps["tab10"](index % 10), ("-", "--", "-.", ":")[index // 10 % 4]
    marker = "o" if len(x) < 12 else None
    axes.plot(x, mean, style, color=colour, label=_literal(label), marker=marker, markersize=3)
    # With few seeds an interval can dwarf the data, so the axes are scaled to the data.
    limits = axes.dataLim.frozen()
    axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.18, linewidth=0)
    axes.dataLim.set(limits)
    axes.update_datalim([(x[0], np.min(samples)), (x[0], np.max(samples))])
    axes.autoscale_view()
    axes.grid(alpha=0.25)


def returns(axes: Any, curves: Sequence[Curve], label: str, index: int) -> None:
    """Draw the mean return over at most 100 stretches of the run."""
    episode = curves[0].episode
    ends = np.unique(np.linspace(0, len(episode), min(_POINTS, len(episode)) + 1).astype(int))
    sizes = np.diff(episode, prepend=0)
    totals = [np.add.reduceat(curve.mean_return * sizes, ends[:-1]) for curve in curves]
    band(axes, episode[ends[1:] - 1], totals / np.add.reduceat(sizes, ends[:-1]), label, index)
    axes.set(xlabel="episode", ylabel="return")


def draw(
    path: files.FilePath,
    title: str,
    groups: Mapping[str, Sequence[Curve]],
    optimal: float | None,
    uniform: float | None,
) -> None:
    first = next(iter(groups.values()))
    has_regret = first[0].regret is not None
    size = (5.5 * (1 + has_regret) + 1, 4.3 + 0.2 * (len(groups) // 2))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(1, 1 + has_regret, squeeze=False)[0]
    for index, (label, curves) in enumerate(groups.items()):
        returns(panels[0], curves, label, index)
        if has_regret:
            band(panels[1], curves[0].episode, [curve.regret for curve in curves], label, index)
            panels[1].set(xlabel="episode", ylabel="total regret")
    for name, value, style in (("optimal play", optimal, "--"), ("uniform play", uniform, ":")):
        if value is not None:
            panels[0].axhline(value, color="0.3", linestyle=style, linewidth=1, label=name)
    seeds = f" (mean of {len(first)} seeds, with 95% interval)" if len(first) > 1 else ""
    figure.suptitle(_literal(title) + seeds)
    handles, labels = panels[0].get_legend_handles_labels()
    columns = max(1, min(4, int(size[0] * 11 / (max(map(len, labels)) + 8))))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    save(figure, path)


def draw_intervals(
    path: files.FilePath,
    title: str,
    axis: str,
    lines: Sequence[tuple[str, float, tuple[float, float]]],
    unknown: str,
) -> None:
    """A row for each name, value and interval. The first is the one to compare the others with.

    The text `unknown` takes the place of a value that is NaN.
    """
    title = textwrap.fill(title, 84)
    height = 1.4 + 0.32 * len(lines) + 0.2 * title.count("\n")
    figure = Figure(figsize=(8, height), layout="constrained")
    axes = figure.subplots()
    if not math.isnan(lines[0][1]):
        axes.axvspan(*lines[0][2], color="C0", alpha=0.12, linewidth=0)
    for y, (_, value, interval) in enumerate(lines):
        colour = "0.3" if y else "C0"
        if math.isnan(value):
            axes.text(
                0.02, y, unknown, color="0.4", va="center", transform=axes.get_yaxis_transform()
            )
        else:
            axes.plot(interval, [y, y], "|-", value, y, "o", color=colour)
    names = [_literal(name if len(name) <= 40 else name[:39] + "\u2026") for name, *_ in lines]
    axes.set_yticks(range(len(lines)), names)
    axes.set(xlabel=_literal(axis), ylim=(len(lines) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.25)
    figure.suptitle(_literal(title), fontsize=11)
    save(figure, path)
