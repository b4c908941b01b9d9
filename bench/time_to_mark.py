"""The `compiled_peers` section of `speed.py`: the time to learn a control task, beside rejax."""

import time
from typing import Any

import numpy as np
import report
from report import lost, number, table, target
from workloads import EVALUATION_EPISODES, EVALUATION_STEPS

import mlmdp

SEEDS = range(30_000, 30_021)  # the defaults were chosen on lower seeds
MARKS = {"CartPole-v1": 475, "Acrobot-v1": -100, "MountainCar-v0": -120}
METHODS = {"PPO": SEEDS, "DQN": SEEDS[:5], "PQN": SEEDS[:5]}  # the last two take much longer
REJAX = [["rejax==0.1.3", "gymnax<1", "jax==0.10.2"]]
MOST_STEPS = 100_000


def seconds_to_mark(task: str, seed: int) -> float:
    """The CPU seconds of making and training the agent, and of freezing the one that passes."""
    env, trial = mlmdp.envs.make(task), mlmdp.envs.make(task)
    began, steps = time.process_time(), 0
    agent = mlmdp.make_agent("ladder", env, seed, threads=1)
    while steps < MOST_STEPS:
        steps += mlmdp.run(agent, env, seed=None if steps else seed, steps=EVALUATION_STEPS).steps
        trained = time.process_time()
        frozen = agent.frozen()
        total = time.process_time() - began
        if mlmdp.run(frozen, trial, EVALUATION_EPISODES, seed + 10**6).mean_return >= MARKS[task]:
            return total
        began += time.process_time() - trained
    return np.inf


def shown(seconds: Any) -> str:
    reached = seconds[np.isfinite(seconds)]
    if np.isinf(np.median(seconds)):
        return f"{len(reached)} of {len(seconds)} seeds reach it"
    most = number(seconds.max()) if len(reached) == len(seconds) else "never"
    return f"{number(np.median(seconds))} ({number(seconds.min())} to {most})"


def compiled_peers() -> str:
    rows, compiling = [], []
    for task, mark in MARKS.items():
        ours, theirs = [], []
        for method, seeds in METHODS.items():
            ours.append([seconds_to_mark(task, seed) for seed in SEEDS])
            found = report.peer("compiled_jax", REJAX, method, task, mark, *seeds)
            theirs.append(np.array([one or np.inf for one in found["seconds"]]))
            compiling.append(found["compiling"])
        own = np.median(ours, axis=0)
        ratio = min(map(np.median, theirs)) / np.median(own)
        speedup = f"{number(ratio)}×{lost(ratio < 1)}" if np.isfinite(ratio) else "no peer"
        speedup += target(ratio >= 2, "2×")
        rows.append([task, number(mark), shown(own), *map(shown, theirs), speedup])
    header = ["Task", "Mark", "Fitted Q-iteration", *METHODS, "Speed-up over the best"]
    note = f"The peers first compile for {report.extent(compiling)} s, which is not counted."
    return f"{table(header, rows)}\n\n{note}"
