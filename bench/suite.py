"""Regenerates docs/benchmarks/generated-tasks.md: LadderUCB on random tasks, and its ablations.

A draw is the seed from which a family makes a task. The defaults were chosen on draws under 1,000.
"""

import report  # isort: skip

import functools
import json
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import joblib
import numpy as np
from families import bandits, episodes, noisy
from report import ROOT, lost, number, table, target

import mlmdp
from mlmdp.features import Fourier

DRAWS = range(1000, 1040)
FEW_DRAWS = range(1000, 1012)
TAIL = "90th percentile"


def over_draws(measure: Callable[..., Any], family: Any) -> Any:
    """`measure(task, seed)` on every draw of the family. The draws are the last axis."""

    def one(draw: int) -> Any:
        return measure(family(np.random.default_rng(draw)), draw)

    return np.array(joblib.Parallel(-1)(joblib.delayed(one)(draw) for draw in DRAWS), float).T


def quantiles(values: Any, digits: int = 3) -> list[str]:
    """The median and the 90th percentile."""
    return [f"{value:.{digits}f}" for value in np.quantile(values, [0.5, 0.9])]


def name(family: Any) -> str:
    return family.__name__.replace("_", " ")


def bandit_families() -> str:
    def regrets(task: bandits.BanditTask, seed: int) -> tuple:
        return task.ladder_regret(seed), task.lin_ucb_regret(), task.uniform_regret()

    rows = []
    for family in bandits.FAMILIES:
        own, lin_ucb, uniform = over_draws(regrets, family)
        shares = [*quantiles(own / uniform), *quantiles(lin_ucb / uniform)]
        median, tail = quantiles(own / lin_ucb.clip(1), 2)
        median += lost(float(median) > 1)
        if family in bandits.FAMILIES[:3]:  # those that are linear, with standardised columns
            median += target(np.median(own / lin_ucb.clip(1)) < 1.5, "1.5")
        rows.append([name(family), *shares, median, tail])
    return table(["Family", "LadderUCB", TAIL, "Lin-UCB", TAIL, "Ratio", TAIL], rows)


def episode_families() -> str:
    def figures(task: Any, seed: int) -> tuple:
        return *episodes.play(task, seed), *episodes.play_lsvi_ucb(task, seed)

    rows = []
    for family in episodes.FAMILIES:
        own, own_closed, lsvi, lsvi_closed = over_draws(figures, family)
        solved = [str((share > 0.7).sum()) for share in (own_closed, lsvi_closed)]
        rows.append([name(family), *quantiles(own), solved[0], *quantiles(lsvi), solved[1]])
    return table(["Family", "LadderUCB", TAIL, "Solved", "LSVIUCB", TAIL, "Solved"], rows)


def robustness() -> str:
    def rescaled(task: bandits.BanditTask, seed: int) -> float:
        changed = bandits.rescaled(np.random.default_rng(seed), task)
        return changed.ladder_regret(seed) / task.ladder_regret(seed)

    def against_lin_ucb(task: bandits.BanditTask, seed: int) -> float:
        return task.ladder_regret(seed) / max(task.lin_ucb_regret(), 1)

    def late(task: bandits.BanditTask, seed: int) -> float:
        gap = task.means[0, -1] - task.means[0, :-1].max()
        return task.ladder_regret(seed) / (gap * task.masks[:, -1].sum())

    def forgetting(task: bandits.BanditTask, seed: int) -> float:
        return task.ladder_regret(seed, half_life=1000) / task.ladder_regret(seed)

    def switched(task: Any, seed: int) -> float:
        before, length = task
        swapped = before.transitions[:, ::-1], before.rewards[:, ::-1]
        after = mlmdp.envs.FiniteMDP(*swapped, before.horizon)

        def regret(half_life: Any) -> float:
            agent = mlmdp.make_agent("ladder", before, seed, half_life=half_life)
            return sum(mlmdp.run(agent, env, 2 * length, seed).regret for env in (before, after))

        return regret(200) / regret(None)

    rows = []
    for label, baseline, measure, family, limit in [
        ("Columns are rescaled and rewards shifted", "the original task",
         rescaled, bandits.per_action_weights, 1.25),
        ("One reward is an outlier", "Lin-UCB on the same task",
         against_lin_ucb, bandits.outlier, 2),
        ("The best arm arrives late", "never playing that arm", late, bandits.late_arm, 0.5),
        ("A bandit's arms switch; `half_life=1000`", "no forgetting",
         forgetting, bandits.switching_arms, 0.25),
        ("An MDP's actions switch; `half_life=200`", "no forgetting",
         switched, episodes.branching, 1),
    ]:  # fmt: skip
        found = over_draws(measure, family)
        median, tail = quantiles(found, 2)
        note = target(np.median(found) < limit, number(limit))
        rows.append([label, baseline, median + note, tail, f"{found.max():.2f}"])
    return table(["Change", "Regret is relative to", "Median", TAIL, "Worst"], rows)


def measure_here(kind: str) -> dict[str, float]:
    """The mean regret on each family of this kind, and on one more task, with this build."""

    def share(family: Any, draw: int) -> float:
        task = family(np.random.default_rng(draw))
        if kind == "bandits":
            return task.ladder_regret(draw) + 1
        return episodes.play(task, draw)[0]

    def run(env: Any, length: Any, seed: int, **settings: Any) -> mlmdp.Result:
        return mlmdp.run(mlmdp.make_agent("ladder", env, seed, **settings), env, length, seed)

    families = bandits.FAMILIES if kind == "bandits" else episodes.FAMILIES + noisy.TUNING
    found = {name(f): float(np.mean([share(f, draw) for draw in FEW_DRAWS])) for f in families}
    if kind == "bandits":
        return found | {"the trap": 1 + run(mlmdp.envs.trap(4_000_000), None, 0).regret}
    car = mlmdp.envs.make("MountainCar-v0")
    fourier = functools.partial(Fourier, car.observation_space.low, car.observation_space.high, 3)
    steps = [run(car, 30, seed, features=fourier(seed=seed)).steps / 30 for seed in range(3)]
    return found | {"MountainCar": float(np.mean(steps)) - 100}


def ablation() -> str:
    """Build one copy with a switch for each part in ablations.txt, and measure it without each."""
    sys.path.append(str(ROOT / "tests"))
    import planted_faults

    def measure(part: int, kind: str) -> dict[str, float]:
        return json.loads(planted_faults.python(home, part, "bench/suite.py", "-", kind).stdout)

    parts = planted_faults.read_faults(ROOT / "bench" / "ablations.txt")
    kinds = ["bandits", "episodes", *(part[1][0] for part in parts)]
    with planted_faults.planted_copy(parts) as home, ThreadPoolExecutor(joblib.cpu_count()) as pool:
        first, second, *found = pool.map(measure, [-1, -1, *range(len(parts))], kinds)
    whole, rows = first | second, []
    for part, without in zip(parts, found, strict=True):
        ratios = sorted((value / whole[key], key) for key, value in without.items())
        ends = (f"{number(ratio)}× on {key}" for ratio, key in (ratios[-1], ratios[0]))
        rows.append([part[1][1], part[1][0], *ends])
    return table(["Ablation", "Tasks", "Largest ratio", "Smallest ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["-"]:  # how `ablation` runs this script in the copy
        print(json.dumps(measure_here(sys.argv[2])))
    else:
        sections = [bandit_families, episode_families, robustness, ablation]
        report.run_sections("docs/benchmarks/generated-tasks.md", sections, sys.argv[1:])
