"""The figures that `run` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.common.kernels import current
from mlmdp_fast.runtime.run_statistics import CURVE_POINTS, RunStatistics

if TYPE_CHECKING:
    import pandas as pd

EVALUATION_COLUMNS = "episode", "steps", "mean_return", "low", "high"
FIGURES = (
    "episodes", "steps", "mean_return", "final_return", "regret", "stored", "seconds", "kernel",
)  # fmt: skip


class Curve(NamedTuple):
    """A run at up to 1,000 points, however long it was.

    Attributes
    ----------
    episode : ndarray
        The episodes played by each point.
    mean_return : ndarray
        The mean since the point before.
    regret : ndarray or None
        The total so far.
    stored : ndarray
        The transitions that this run has stored so far.
    """

    episode: NDArray[np.int64]
    mean_return: NDArray[np.float64]
    regret: NDArray[np.float64] | None
    stored: NDArray[np.int64]


class CurveSet(NamedTuple):
    """The runs on one task: each agent's curves, and the returns of optimal and uniform play."""

    curves: dict[str, list[Curve]]
    optimal: float | None
    uniform: float | None


class Progress(NamedTuple):
    """What the callback of `run` is given after each episode.

    Attributes
    ----------
    episode, steps : int
        The numbers played so far.
    episode_return : float
        The return of that episode.
    evaluation : float or None
        The frozen agent's mean return, if it has just been evaluated.
    agent : Agent
        The agent that is learning.
    """

    episode: int
    steps: int
    episode_return: float
    evaluation: float | None
    agent: Any


@dataclass(frozen=True)
class Result:
    """What `run` returns. Returns and regret are in the environment's own units.

    Attributes
    ----------
    episodes, steps : int
        The numbers played.
    mean_return : float
        The mean return over all episodes.
    final_return : float
        The mean return over the last fifth of the episodes.
    regret : float or None
        The sum of `V*(s) - Q*(s, a)` along the played path; None where the model is unknown.
    stored : int
        The agent's `stored` at the end.
    seconds : float
        The time of the run, with the environment's, and without evaluations and the callback.
    kernel : str
        The instruction set that the core used, such as "avx2".
    optimal_return, uniform_return : float or None
        The expected return of optimal and of uniform play, where the model gives them.
    curve : Curve
        The learning curve.
    best : Agent or None
        The frozen agent of the best evaluation, if there were any.
    """

    episodes: int
    steps: int
    mean_return: float
    final_return: float
    regret: float | None
    stored: int
    seconds: float
    kernel: str
    optimal_return: float | None
    uniform_return: float | None
    curve: Curve = field(repr=False, compare=False)
    _final_share_stored: float = field(repr=False)
    best: Any = field(default=None, repr=False, compare=False)
    _evaluations: tuple[tuple[float, ...], ...] = field(default=(), repr=False, compare=False)

    @property
    def evaluations(self) -> pd.DataFrame:
        """A row for each evaluation.

        It has the `episode` and the `steps` that training had reached, and the `mean_return` of the
        frozen agent with the ends of its 95% interval, `low` and `high`.
        """
        import pandas as pd

        rows = np.array(self._evaluations, float).reshape(-1, len(EVALUATION_COLUMNS))
        frame = pd.DataFrame(rows, columns=EVALUATION_COLUMNS)
        return frame.astype({"episode": np.int64, "steps": np.int64})

    def to_dict(self) -> dict[str, Any]:
        """The object that `mlmdp run --json` prints."""
        return {name: getattr(self, name) for name in FIGURES}


def _bins(statistics: RunStatistics) -> tuple[NDArray[np.int64], NDArray[np.float64], int]:
    """Each bin's last episode; the bins' sums, then the final fifth's; and that fifth's size."""
    if (done := statistics.done) == statistics.episodes:
        sums = statistics.sums
        ends = np.minimum(np.arange(1, len(sums)) * statistics.width, done)
        return ends, sums, done - statistics.final_from
    marks = statistics.marks
    marks = marks[marks[:, 0] < done][: CURVE_POINTS - 1]
    marks = np.vstack([np.zeros(5), marks, np.r_[done, statistics.totals]])
    # The final fifth begins at the nearest mark.
    fifth = marks[-1] - marks[abs(marks[:-1, 0] - (done - max(done // 5, 1))).argmin()]
    sums = np.vstack([np.diff(marks[:, 1:], axis=0), fifth[1:]])
    return marks[1:, 0].astype(np.int64), sums, int(fifth[0])


def summarise(
    statistics: RunStatistics,
    stored: int,
    seconds: float,
    has_regret: bool,
    baselines: tuple[float | None, float | None],
    best: Any,
    evaluations: list[tuple[float, ...]],
) -> Result:
    ends, sums, final_episodes = _bins(statistics)
    total_reward, regret, steps, kept = sums[:-1].T
    final_reward, _, final_steps, final_kept = sums[-1].tolist()
    regret = np.cumsum(regret)
    return Result(
        statistics.done,
        int(steps.sum()),
        float(total_reward.sum()) / statistics.done,
        final_reward / final_episodes,
        float(regret[-1]) if has_regret else None,
        stored,
        seconds,
        current(),
        *baselines,
        Curve(
            ends,
            total_reward / np.diff(ends, prepend=0),
            regret if has_regret else None,
            np.cumsum(kept).astype(np.int64),
        ),
        final_kept / final_steps,
        best,
        tuple(evaluations),
    )
