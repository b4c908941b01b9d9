"""Regenerates docs/benchmarks/outliers.md: what one outlier costs the default agent."""

import report  # isort: skip

import sys
import warnings
from typing import Any

import numpy as np
from families.outliers import FACTOR, ORDINARY, REAL, Case, Corrupted
from report import in_parallel, median_and_extent, table, target

import mlmdp

SEEDS = range(30_000, 30_005)  # the rule was chosen on lower seeds
KINDS = {
    "none (a reward times 1.1)": ("reward", 1.1),
    "reward": ("reward", FACTOR),
    "reward, negated": ("reward", -FACTOR),
    "one coordinate": ("coordinate", FACTOR),
    "all coordinates, negated": ("observation", -FACTOR),
}
# The share of the run that has passed, and the step.
MOMENTS = {
    "First step": (0, 0),
    "Middle": (0.5, 3),
    "End of an episode": (0.1, None),
    "Last episode": (1, 2),
}
EVALUATION_STEPS = 3000


def play(case: Case, seed: int, outlier: Any = None, moment: Any = None) -> tuple[float, ...]:
    """The frozen agent's return, whether the run warned, and whether a value was multiplied."""
    env = case.make()
    features = case.features and case.features(env)
    agent = mlmdp.make_agent("ladder", env, seed, features=features)
    if outlier:
        env = Corrupted(env, *outlier, int(moment[0] * (case.episodes - 1)), moment[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mlmdp.run(agent, env, case.episodes, seed)
    named = any("is an outlier" in str(warning.message) for warning in caught)
    return evaluate(agent.frozen(), case, seed), named, bool(outlier) and env.struck


def evaluate(agent: Any, case: Case, seed: int) -> float:
    """The exact value where the task has a model, and else the mean of some episodes."""
    result = mlmdp.run(agent, case.make(), seed=seed + 1, steps=EVALUATION_STEPS)
    if result.regret is None:
        return result.mean_return
    return result.optimal_return - result.regret / result.episodes


def uniform_return(case: Case) -> float:
    env = case.make()
    features = case.features and case.features(env)
    return evaluate(mlmdp.make_agent("uniform", env, 0, features=features), case, 0)


def over_seeds(case: Case, *outlier: Any) -> Any:
    return in_parallel(play, [(case, seed, *outlier) for seed in SEEDS]).T


def one_outlier() -> str:
    rows = []
    for case in ORDINARY:
        clean = np.median(over_seeds(case)[0])
        gain = clean - uniform_return(case)
        has_coordinates = bool(case.make().observation_space.shape)
        for title, outlier in list(KINDS.items())[: 5 if has_coordinates else 3]:
            cells, named = [], []
            for moment in MOMENTS.values():
                if moment[1] is None and outlier[0] != "reward":
                    cells.append("")
                    continue
                returns, warned, struck = over_seeds(case, outlier, moment)
                share = (clean - np.median(returns)) / gain
                cells.append(f"{round(100 * share)}%" + target(share < 0.1, "10%"))
                named += [*warned[struck > 0]]
            held_out = "yes" if case.held_out else "no"
            rows.append([case.title, held_out, title, *cells, f"{sum(named):.0f} of {len(named)}"])
    return table(["Task", "Held out", "Outlier", *MOMENTS, "Runs that warned"], rows)


def real_rewards() -> str:
    rows = []
    for case in REAL:
        returns, warned, _ = over_seeds(case)
        rows.append([
            case.title, "yes" if case.held_out else "no", case.episodes, median_and_extent(returns),
            uniform_return(case), f"{sum(warned):.0f} of {len(warned)}",
        ])  # fmt: skip
    return table(
        ["Task", "Held out", "Episodes", "Return", "Uniform play", "Runs that warned"], rows
    )


if __name__ == "__main__":
    report.run_sections("docs/benchmarks/outliers.md", [one_outlier, real_rewards], sys.argv[1:])
