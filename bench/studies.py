"""Regenerates docs/benchmarks/studies.md: pooled steps, diagnosis, evaluation and a whole study.

All settings were chosen on seeds under 1,000.
"""

import report  # isort: skip

import contextlib
import runpy
import sys
import tempfile
import warnings
from typing import Any

import numpy as np
from families.misspecified import FAMILIES
from report import in_parallel, median_and_extent, number, table, target

import mlmdp
from mlmdp._runs.exploration_estimate import exploration_needs

SEEDS, DIAGNOSIS_SEEDS = range(1_000, 1_005), range(2_000, 2_100)
PLANTED = 0, 0.05, 0.1, 0.2
POOLED = {"stationary": True, "replan_growth": 0.01}
NARROW = {"alpha": 0.01, "ridge": 1e-4}
POLE = POOLED | {"replan_growth": 0.1}
CORNER = np.array([2.4, 3, 0.21, 3.5])
FEW = {"features": mlmdp.features.Fourier(-CORNER, CORNER, 2, p=16)}
# The task, its horizon, the episodes, and the settings with their name.
RUNS = [
    ("FrozenLake-v1", 100, 25_000, "not pooled", {}),
    ("FrozenLake-v1", 100, 25_000, "pooled, plans every episode", {"stationary": True}),
    ("FrozenLake-v1", 100, 25_000, "pooled", POOLED),
    ("CliffWalking-v1", 100, 40_000, "pooled", POOLED),
    ("CliffWalking-v1", 100, 3_000, "pooled, small alpha", POOLED | NARROW),
    ("Taxi-v4", 200, 5_000, "pooled", POOLED),
    ("Taxi-v4", 200, 5_000, "pooled, small alpha", POOLED | NARROW),
    ("CartPole-v1", 200, 5_000, "pooled, d = 32", POLE | FEW),
    ("CartPole-v1", 200, 300, "pooled, d = 32, small alpha", POLE | FEW | NARROW),
    ("CartPole-v1", 200, 150, "pooled, d = 254, small alpha", POLE | NARROW),
]


def sup_lsvi_ucb(name: str, horizon: int, episodes: int, settings: Any, seed: int) -> list[float]:
    env = mlmdp.envs.make(name, horizon)
    agent = mlmdp.make_agent("sup-lsvi-ucb", env, seed, eps_tol=0.3, **settings)
    needs = exploration_needs(agent, env)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sup-LSVI-UCB cannot leave")
        result = mlmdp.run(agent, env, episodes, seed)
    return [
        result.final_return, result.seconds, agent.memory / 1e6, 100 * result._final_share_stored,
        needs.episodes, needs.memory / 1e6,
    ]  # fmt: skip


def gymnasium_tasks() -> str:
    rows = []
    for name, horizon, episodes, label, settings in RUNS:
        runs = np.array([sup_lsvi_ucb(name, horizon, episodes, settings, seed) for seed in SEEDS])
        final, seconds, memory, share, needed, needed_memory = np.median(runs, axis=0)
        earned = median_and_extent(runs[:, 0])
        if name == "FrozenLake-v1" and settings:
            earned += target(final > 0.7 and seconds < 30, "over 0.70, within 30 s")
        estimate = f"{number(float(f'{needed:.2g}'))} episodes, {number(needed_memory)} MB"
        rows.append([name, label, episodes, earned, f"{share:.0f}%", seconds, memory, estimate])
    return table(
        ["Task", "Settings", "Episodes", "Final return", "Exploring", "Seconds", "MB", "Estimate"],
        rows,
    )


def diagnosed(family: Any, eps_mis: float, seed: int) -> tuple[float, bool]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = mlmdp.diagnose(**family(eps_mis, seed), seed=seed)
    return found.misfit, found.misfit_interval[0] > 0


def diagnosis() -> str:
    rows = []
    for family in FAMILIES:
        rows.append(row := [family.__name__.replace("_", " ")])
        for eps_mis in PLANTED:
            runs = in_parallel(diagnosed, [(family, eps_mis, seed) for seed in DIAGNOSIS_SEEDS])
            share = runs[:, 1].mean()
            row.append(f"{share:.0%}, {np.median(runs[:, 0]):.3f}")
            if eps_mis in (0, 0.1):
                row[-1] += target(share >= 0.9 if eps_mis else share <= 0.1, "9 of 10 right")
    return table(["Family", "Exactly linear", *(f"eps_mis {x}" for x in PLANTED[1:])], rows)


def best_and_last(seed: int) -> list[float]:
    env = mlmdp.envs.make("Hopper-v5")
    agent = mlmdp.make_agent("ladder", env, seed)
    result = mlmdp.run(agent, env, 600, seed, evaluate_every=30)
    returns = result.evaluations["mean_return"]
    later = returns[len(returns) // 2 :]
    fresh = [mlmdp.run(x, env, 30, seed + 100).mean_return for x in (result.best, agent.frozen())]
    return [later.min(), returns.max(), *fresh]


def best_policy() -> str:
    runs = in_parallel(best_and_last, [(seed,) for seed in SEEDS])
    rows = [[f"{seed:,}", *run] for seed, run in zip(SEEDS, runs, strict=True)]
    return table(
        ["Seed", "Worst later evaluation", "Best evaluation", "Best policy", "Last policy"],
        [*rows, ["Median", *np.median(runs, axis=0)]],
    )


def sepsis() -> str:
    script = runpy.run_path(str(report.ROOT / "docs" / "examples" / "sepsis_study.py"))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found, study = script["main"](50_000, len(SEEDS))
    report.save(study.plot(), "sepsis")
    rows = [
        [
            row.agent, f"{number(row.regret)} ± {number(row.regret_high - row.regret)}",
            f"{row.final_return:.3f} ± {row.final_return_high - row.final_return:.3f}",
            row.seconds, row.memory / 1e6,
        ]
        for row in study.summary.itertuples()
    ]  # fmt: skip
    figures = str(found).split("\n\n")[0]
    compared = table(["Agent", "Regret", "Final return", "Seconds", "MB"], rows)
    return f"```text\n{figures}\n```\n\n{compared}"


if __name__ == "__main__":
    sections = [gymnasium_tasks, diagnosis, best_policy, sepsis]
    report.run_sections("docs/benchmarks/studies.md", sections, sys.argv[1:])
