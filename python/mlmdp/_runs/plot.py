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

from mlmdp._runs.result import Curve, CurveSet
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


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")


def band(axes: Any, x: Any, samples: Any, label: str, index: int) -> None:
    """The mean of the rows of `samples`, and its 95% interval."""
    mean, half = np.mean(samples, axis=0), half_width(samples)
    colour, style = colormaps["tab10"](index % 10), ("-", "--", "-.", ":")[index // 10 % 4]
    marker = "o" if len(x) < 12 else None
    axes.plot(x, mean, style, color=colour, label=literal(label), marker=marker, markersize=3)
    # With few seeds an interval can dwarf the data, so the axes are scaled to the data.
    limits = axes.dataLim.frozen()
    axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.18, linewidth=0)
    axes.dataLim = limits
    axes.update_datalim([(x[0], np.min(samples)), (x[0], np.max(samples))])
    axes.autoscale_view()
    axes.grid(alpha=0.25)


def returns(
    axes: Any, curves: Sequence[Curve], label: str, index: int, log_x: bool = False
) -> None:
    """Draw the mean return over at most 100 stretches of the run."""
    episode = curves[0].episode
    ends = np.unique(np.linspace(0, len(episode), min(_POINTS, len(episode)) + 1).astype(int))
    if log_x:
        ends = np.unique(np.r_[0, np.geomspace(1, len(episode), _POINTS).round().astype(int)])
    sizes = np.diff(episode, prepend=0)
    totals = [np.add.reduceat(curve.mean_return * sizes, ends[:-1]) for curve in curves]
    band(axes, episode[ends[1:] - 1], totals / np.add.reduceat(sizes, ends[:-1]), label, index)
    axes.set(xlabel="episode", ylabel="return")


def _task_row(panels: Any, task: CurveSet, log_x: bool, log_y: bool) -> None:
    """One task's returns, and its regrets if there are two panels."""
    has_regret = len(panels) > 1 and next(iter(task.curves.values()))[0].regret is not None
    last = panels[int(has_regret)]
    for axes in panels if log_x else ():
        axes.set_xscale("log")
    if log_y:
        drawn: Any = [
            curve.regret[-1:] if has_regret and curve.regret is not None else curve.mean_return
            for curves in task.curves.values()
            for curve in curves
        ]
        if np.concatenate(drawn).min() > 0:
            last.set_yscale("log")
        elif has_regret:  # it may be 0
            last.set_yscale("symlog")
    for index, (label, curves) in enumerate(task.curves.items()):
        returns(panels[0], curves, label, index, log_x)
        if has_regret:
            band(last, curves[0].episode, [curve.regret for curve in curves], label, index)
            last.set(xlabel="episode", ylabel="total regret")
    for name, value, style in (("optimal", task.optimal, "--"), ("uniform", task.uniform, ":")):
        if value is not None:
            panels[0].axhline(value, color="0.3", ls=style, linewidth=1, label=f"{name} play")


def draw(
    path: files.FilePath | None,
    title: str,
    tasks: Mapping[str, CurveSet],
    log_x: bool = False,
    log_y: bool = False,
    evaluations: Sequence[Sequence[float]] = (),
) -> Figure:
    """A row of panels for each task. `evaluations` are rows of `Result.evaluations`."""
    groups = [curves for task in tasks.values() for curves in task.curves.values()]
    n_columns = 1 + any(curves[0].regret is not None for curves in groups)
    size = (5.5 * n_columns + 1, 1.3 + 3 * len(tasks) + 0.2 * (len(groups) // len(tasks) // 2))
    figure = Figure(figsize=size, layout="constrained")
    rows = figure.subplots(len(tasks), n_columns, squeeze=False)
    for panels, (name, task) in zip(rows, tasks.items(), strict=True):
        _task_row(panels, task, log_x, log_y)
        for axes in panels:
            axes.set_title(literal(name), fontsize=10)
    if evaluations:
        episode, _, mean, low, high = np.transpose(evaluations)
        rows[0, 0].vlines(episode, low, high, color="C1", alpha=0.35)
        rows[0, 0].plot(
            episode, mean, "o", color="C1", ms=4, label="evaluations, with 95% interval"
        )
    seeds = f" (mean of {len(groups[0])} seeds, with 95% interval)" if len(groups[0]) > 1 else ""
    figure.suptitle(literal(title) + seeds)
    handles = list(rows[0, 0].lines)
    labels = [line.get_label() for line in handles]
    columns = max(1, min(4, int(size[0] * 11 / (max(map(len, labels)) + 8))))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    if path is not None:
        save(figure, path)
    return figure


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
    names = [literal(name if len(name) <= 40 else name[:39] + "\u2026") for name, *_ in lines]
    axes.set_yticks(range(len(lines)), names)
    axes.set(xlabel=literal(axis), ylim=(len(lines) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.25)
    figure.suptitle(literal(title), fontsize=11)
    save(figure, path)
