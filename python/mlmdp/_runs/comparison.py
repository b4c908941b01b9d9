"""The tables and the plot of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mlmdp._runs.parameter_grid import Entry, describe
from mlmdp._runs.result import FIGURES, Curve, CurveSet
from mlmdp._support import checks, files
from mlmdp._support.intervals import half_width
from mlmdp._support.notes import in_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("mean_return", "final_return", "regret")
_OWN_COLUMNS = (*FIGURES, "memory", "label", "agent", "seed", "seeds")
RunRecord = dict[str, Any]


class Run(NamedTuple):
    """`task` holds the values of the environment's grid, as they are shown."""

    entry: Entry
    task: dict[str, Any]
    seed: int


class Comparison:
    """What `compare` returns. Printing it gives a table.

    Each setting of a grid has a column. One of the environment's whose name an agent's setting
    also has begins with `env_`. `memory` is the bytes that an agent had reserved at the end.

    Attributes
    ----------
    summary : DataFrame
        A row for each agent and setting: means over seeds, and the ends of their 95% intervals.
    runs : DataFrame
        A row for each run.
    curves : DataFrame
        A row for each point of each run.
    """

    def __init__(self, title: str, records: list[tuple[Run, RunRecord]]) -> None:
        self._title, self._tasks = title, dict[str, CurveSet]()
        keys = list(dict.fromkeys(key for run, _ in records for key in run.entry.shown))
        # A setting such as `episodes` must not take the place of the figure of that name.
        names = {key: f"set_{key}" if key in _OWN_COLUMNS else key for key in keys}
        runs, curves, groups = [], [], dict[str, list[RunRecord]]()
        for (entry, shown, seed), record in records:
            task = {f"env_{k}" if k in (*keys, *_OWN_COLUMNS) else k: v for k, v in shown.items()}
            label = " ".join([entry.label, *describe(task)])
            who: RunRecord = {"label": label, "agent": entry.agent}
            who |= {name: entry.shown.get(key) for key, name in names.items()} | task
            runs.append(who | {"seed": seed} | record["figures"])
            groups.setdefault(label, [who]).append(record["figures"])
            curve = Curve._make(c if c is None else np.array(c) for c in record["curve"])
            self._tasks.setdefault(
                ", ".join(describe(shown)), CurveSet({}, *record["yardsticks"])
            ).curves.setdefault(entry.label, []).append(curve)
            curves.append(pd.DataFrame({"label": label, "seed": seed, **curve._asdict()}))
        self.runs, self.curves = pd.DataFrame(runs), pd.concat(curves, ignore_index=True)
        self.summary = pd.DataFrame([who | _means(figures) for who, *figures in groups.values()])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_curves" in state:  # an earlier release's pickle, which has one task
            state["_tasks"] = {"": CurveSet(state.pop("_curves"), *state.pop("_yardsticks"))}
        vars(self).update(state)

    def plot(
        self, path: files.FilePath | None = None, *, log_x: bool = False, log_y: bool = False
    ) -> Figure:
        """Draw the curves, with bands, and return the Matplotlib figure.

        Parameters
        ----------
        path : str or path, optional
            A picture file to write.
        log_x, log_y : bool
            Give the episodes, and the total regret, a logarithmic axis. Where the regret is
            unknown, `log_y` is for the return, if that is always positive.
        """
        from mlmdp._runs.plot import draw

        log_x, log_y = checks.flag("log_x", log_x), checks.flag("log_y", log_y)
        return draw(path, self._title, self._tasks, log_x, log_y)

    def __repr__(self) -> str:
        table = pd.DataFrame(index=self.summary["label"].tolist())
        for name in _MEASURES:
            means, ends = self.summary[name], self.summary[name + "_high"]
            if means.notna().any():
                table[name] = list(map(_with_interval, means, ends - means))
        table["seconds"] = [f"{seconds:.2f}" for seconds in self.summary["seconds"]]
        if "memory" in self.summary:
            table["memory"] = ["" if np.isnan(x) else in_units(x) for x in self.summary["memory"]]
        seeds, lengths = self.summary["seeds"].iloc[0], self.runs["episodes"].unique()
        how = f"mean of {seeds} seeds ± 95% interval" if seeds > 1 else "one seed"
        episodes = " or ".join(f"{length:,}" for length in lengths)
        return f"{self._title}, {episodes} episodes ({how})\n{table.to_string()}"


def _with_interval(mean: float, half: float) -> str:
    form = ",.0f" if abs(mean) >= 1000 or half >= 1000 else ".3f" if abs(mean) >= 0.1 else ".3g"
    return f"{mean:{form}}" + ("" if np.isnan(half) else f" ± {half:{form}}")


def _means(figures: list[RunRecord]) -> RunRecord:
    row: RunRecord = {"seeds": len(figures)}
    for name in _MEASURES:
        values = np.array([one[name] for one in figures], float)
        mean, half = values.mean(), float(half_width(values))
        row |= {name: mean, name + "_low": mean - half, name + "_high": mean + half}
    costs = {
        name: np.array([one[name] for one in figures], float) for name in ("seconds", "memory")
    }
    return row | {name: values.mean() for name, values in costs.items()}
