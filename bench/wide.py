"""Regenerates docs/benchmarks/wide.md: the default agent on grids of hundreds of numbers."""

import report  # isort: skip

import sys
import time

import gymnasium as gym
import numpy as np
from report import median_and_extent

import mlmdp

SEEDS, STEPS, TEST_EPISODES = range(1000, 1005), 200_000, 100
MINATAR_HORIZON = 2500  # Freeway's length; the other games have no time limit
# Each task, with the return that the project aims for.
TUNING = {"MinAtar/Breakout-v1": 6, "MinAtar/SpaceInvaders-v1": 30, "MiniGrid-DoorKey-5x5-v0": 0.9}
HELD_OUT = [
    "MinAtar/Asterix-v1",
    "MinAtar/Freeway-v1",
    "MinAtar/Seaquest-v1",
    "MiniGrid-LavaGapS5-v0",
]
MOST_SECONDS, MOST_MEGABYTES = 60, 600


def make(name: str) -> tuple[gym.Env, int]:
    """The task and its horizon. A process imports only the package that it needs."""
    if name.startswith("MinAtar"):
        from minatar.gym import register_envs

        if name not in gym.registry:
            register_envs()
        return gym.make(name), MINATAR_HORIZON
    from minigrid.wrappers import ImgObsWrapper

    env = gym.make(name)
    return ImgObsWrapper(env), env.get_wrapper_attr("max_steps")


def measure(name: str, seed: int, steps: int) -> list[float]:
    """The returns of uniform play, late training and the frozen agent; CPU seconds; two peaks."""
    env, horizon = make(name)
    began = time.process_time()
    agent = mlmdp.make_agent("ladder", env, seed=seed, horizon=horizon)
    trained = mlmdp.run(agent, env, steps=steps, seed=seed).final_return
    seconds, peak = time.process_time() - began, report.peak_megabytes()
    frozen, uniform = (
        mlmdp.run(player, env, TEST_EPISODES, seed=seed + 1).mean_return
        for player in (agent.frozen(), mlmdp.make_agent("uniform", env, seed, horizon=horizon))
    )
    return [uniform, trained, frozen, seconds, peak, report.peak_megabytes()]


def row(name: str) -> list[str | float]:
    runs = report.in_threads(report.in_fresh_process, [(measure, name, s, STEPS) for s in SEEDS])
    uniform, trained, frozen, seconds, megabytes, at_end = np.transpose(runs)
    shown = [median_and_extent(figures) for figures in (trained, frozen, seconds, megabytes)]
    shown.append(report.number(np.median(at_end)))
    if name in TUNING:
        shown[1] += report.target(np.median(frozen) >= TUNING[name], str(TUNING[name]))
        shown[2] += report.target(np.median(seconds) <= MOST_SECONDS, f"{MOST_SECONDS} s")
        shown[3] += report.target(np.median(megabytes) <= MOST_MEGABYTES, f"{MOST_MEGABYTES} MB")
    return [name, gym.spaces.flatdim(make(name)[0].observation_space), np.median(uniform), *shown]


def results(names: list[str]) -> str:
    header = [
        "Task",
        "Numbers",
        "Uniform",
        "Training",
        "Frozen",
        "CPU seconds",
        "Peak MB",
        "With the copy",
    ]
    return report.table(header, map(row, names))


def tuning() -> str:
    return results(list(TUNING))


def held_out() -> str:
    return results(HELD_OUT)


if __name__ == "__main__":
    report.run_sections("docs/benchmarks/wide.md", [tuning, held_out], sys.argv[1:])
