"""Regenerates docs/benchmarks/control.md and the README's table of fitted Q-iteration's returns.

It needs `pip install box2d pygame-ce`.
"""

import report  # isort: skip

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from families import barriers, continuous, holding, outliers
from report import (
    in_parallel,
    in_threads,
    lost,
    median_and_extent,
    number,
    table,
    target,
    task_title,
)

import mlmdp

SEEDS = range(20_000, 20_005)  # the defaults were chosen on lower seeds
TEN_SEEDS = range(20_000, 20_010)
# The horizon if it is not the time limit, the episodes, and our targets for the final return and
# for the CPU seconds of the slowest seed.
TASKS = {
    "LunarLander-v3": (500, 600, 150, 90),
    "Acrobot-v1": (None, 100, -95, 6),
    "MountainCar-v0": (None, 100, -110, 3),
    "CartPole-v1": (None, 100, 490, 6),
    "Pendulum-v1": (None, 100, -200, 6),
}
# The mean return of 20 episodes that is to be reached, and our targets for the ratios of DQN's
# steps and CPU seconds to ours.
THRESHOLDS = {
    "LunarLander-v3": (100, None, 4),
    "MountainCar-v0": (-120, 3, 30),
    "Acrobot-v1": (-100, 3, 30),
}
DQN = [
    ["torch==2.13.0", "stable-baselines3==2.9.2", "box2d", "pygame-ce", "pyyaml"],
    ["--no-deps", "rl_zoo3==2.9.2"],
]


def play(name: str, seed: int, times: int = 1) -> dict[str, Any]:
    """Train an agent for `times` the task's episodes, and then play it greedily.

    The result's `episodes` has a row for each episode: its return, the steps and the CPU seconds so
    far, and the agent's memory in bytes.
    """
    horizon, episodes, *_ = TASKS[name]
    env, began, steps, rows = mlmdp.envs.make(name, horizon), time.process_time(), 0, []
    agent = mlmdp.make_agent("fitted-q", env, seed)
    for episode in range(times * episodes):
        result = mlmdp.run(agent, env, 1, None if episode else seed)
        steps += result.steps
        rows.append([result.mean_return, steps, time.process_time() - began, agent.memory])
    found = {"episodes": np.array(rows), "peak": report.peak_megabytes()}
    return found | {
        "greedy": mlmdp.run(agent.frozen(), env, 20).mean_return,
        "bound": agent.max_memory(),
    }


@functools.cache
def runs(name: str) -> list[dict[str, Any]]:
    return in_threads(report.in_fresh_process, [(play, name, seed) for seed in SEEDS])


def gymnasium_tasks() -> str:
    rows = []
    for name, (horizon, episodes, least, most) in TASKS.items():
        found = runs(name)
        finals = [run["episodes"][-episodes // 5 :, 0].mean() for run in found]
        seconds = [run["episodes"][-1, 2] for run in found]
        rows.append([
            task_title(name, horizon), episodes,
            median_and_extent(finals) + target(np.median(finals) >= least, number(least)),
            median_and_extent(seconds) + target(max(seconds) <= most, f"{most} s"),
            np.median([run["greedy"] for run in found]), max(run["peak"] for run in found),
        ])  # fmt: skip
    header = ["Task", "Episodes", "Final return", "CPU seconds"]
    report.publish("README.md", "control", table(header, [row[:4] for row in rows]))
    return table([*header, "Greedy return", "Peak MB"], rows)


def smoothed(episodes: Any) -> Any:
    """For each episode from the 20th on: the last 20 episodes' mean return, steps and seconds."""
    rows = np.array(episodes)
    return np.c_[np.convolve(rows[:, 0], np.ones(20) / 20, "valid"), rows[19:, 1:3]]


def cost_to_reach(episodes: Any, threshold: float) -> Any:
    """The steps and seconds until the smoothed return reaches the threshold, or infinities."""
    curve = smoothed(episodes)
    return next((row[1:] for row in curve if row[0] >= threshold), np.full(2, np.inf))


def dqn(name: str) -> dict[str, Any]:
    """DQN's run. It takes several minutes and does not depend on our build, so it is cached."""
    cache = report.ROOT / "build" / "peers" / "dqn" / f"{name}.json"
    if not cache.exists():
        cache.write_text(json.dumps(report.peer("dqn", DQN, name, 10_000)))
    return json.loads(cache.read_text())


def against_dqn() -> str:
    figure, panels = report.panels(1, len(THRESHOLDS), 3.2)
    peers = in_threads(dqn, [(name,) for name in THRESHOLDS])
    rows = []
    for axes, name, peer in zip(panels, THRESHOLDS, peers, strict=True):
        threshold, *goals = THRESHOLDS[name]
        for label, colour, found in (("Fitted Q", "C0", runs(name)), ("DQN", "C1", [peer])):
            for i, curve in enumerate(smoothed(run["episodes"]) for run in found):
                axes.plot(*curve.T[[2, 0]], colour, linewidth=1, label=None if i else label)
        axes.axhline(threshold, color="0.3", linestyle="--", linewidth=1)
        axes.set(title=name, xscale="log", xlabel="CPU seconds")
        ours = np.median([cost_to_reach(run["episodes"], threshold) for run in runs(name)], axis=0)
        theirs = cost_to_reach(peer["episodes"], threshold)
        # If DQN never reaches the threshold, its whole budget is a lower bound on the cost.
        over = "over " if np.isinf(theirs[0]) else ""
        theirs = np.minimum(theirs, peer["episodes"][-1][1:])
        for cost, own, other, goal in zip(
            ("Steps", "CPU seconds"), ours, theirs, goals, strict=True
        ):
            note = target(other / own >= goal, f"{goal}×") if goal else ""
            rows.append([
                name if cost == "Steps" else "", f"{cost} to reach {threshold}",
                number(own) + lost(own > other), over + number(other),
                f"{over}{number(other / own)}×{note}",
            ])  # fmt: skip
        greedy = np.median([run["greedy"] for run in runs(name)])
        shown = number(greedy) + lost(greedy < peer["greedy"])
        rows.append(["", "Greedy return at the end", shown, peer["greedy"], ""])
    panels[0].set_ylabel("mean return of the last 20 episodes")
    panels[0].legend()
    report.save(figure, "against-dqn")
    return table(["Task", "Measure", "Fitted Q-iteration", "DQN", "DQN's cost over ours"], rows)


def long_runs() -> str:
    found = in_threads(report.in_fresh_process, [(play, name, SEEDS[0], 10) for name in TASKS])
    rows = []
    for name, run in zip(TASKS, found, strict=True):
        tenths = np.split(run["episodes"], 10)
        shown = [tenths[i] for i in (1, 4, 9)]
        columns = (
            [part[:, 0].mean() for part in shown],
            [np.ptp(part[:, 2]) / (len(part) - 1) * 1e3 for part in shown],
            [part[-1, 3] / 1e6 for part in shown],
        )
        cells = [", ".join(map(number, column)) for column in columns]
        rows.append([name, len(run["episodes"]), *cells, run["bound"] / 1e6, run["peak"]])
    header = [
        "Task", "Episodes", "Mean return", "ms per episode", "Agent's memory (MB)",
        "Memory bound (MB)", "Process's peak (MB)",
    ]  # fmt: skip
    return table(header, rows)


def learn(make: Callable[[], Any], episodes: int, seed: int, name: str = "fitted-q") -> Any:
    env = make()
    return mlmdp.run(mlmdp.make_agent(name, env, seed), env, episodes, seed)


def scripted_return(task: Any) -> float:
    env, total = task.make(), 0.0
    for seed in range(200):
        env.reset(seed=seed)
        over = False
        while not over:
            _, reward, *ends, _ = env.step(env.unwrapped.scripted_action())
            total, over = total + reward, any(ends)
    return total / 200


def by_use(family: Any) -> list[tuple[str, Any]]:
    """A family's tasks, each after the answer to whether it was held out."""
    return [("no", t) for t in family.USED_FOR_TUNING] + [("yes", t) for t in family.HELD_OUT]


def first_goal(task: Any, seed: int) -> tuple[float, float]:
    """The first episode with a reward above 0, or infinity, and the final return."""
    env, goals = task.make(), list[int]()
    counted = gym.wrappers.RecordEpisodeStatistics(env)

    def watch(reward: Any) -> Any:
        goals.extend([counted.episode_count + 1] * (reward > 0))
        return reward

    watched = gym.wrappers.TransformReward(counted, watch)
    final = learn(lambda: watched, task.episodes, seed).final_return
    return min(goals, default=np.inf), final


def barrier_tasks() -> str:
    rows = []
    for held_out, task in [("no", continuous.Pits), *by_use(barriers)]:
        firsts, finals = in_parallel(first_goal, [(task, seed) for seed in TEN_SEEDS]).T
        found, scripted = np.isfinite(firsts), scripted_return(task)
        rows.append([
            task.title, held_out, f"{found.sum()}" + target(found.sum() >= 9, "9"),
            median_and_extent(firsts[found]) if found.any() else "", f"{(finals > 0).sum()}",
            median_and_extent(finals), scripted,
        ])  # fmt: skip
    header = [
        "Task", "Held out", "Seeds that reach the goal", "First episode to reach it",
        "Seeds that end above 0", "Final return", "Scripted policy",
    ]  # fmt: skip
    return table(header, rows)


def final_return(make: Callable[[], Any], episodes: int, seed: int) -> float:
    return learn(make, episodes, seed).final_return


def holding_tasks() -> str:
    rows = []
    for held_out, task in [("no", continuous.Puck), *by_use(holding)]:
        finals = in_parallel(final_return, [(task.make, task.episodes, seed) for seed in SEEDS])
        uniform, scripted = learn(task.make, 200, 0, "uniform").mean_return, scripted_return(task)
        share = (np.median(finals) - uniform) / (scripted - uniform)
        rows.append([
            task.title, held_out, task.episodes, median_and_extent(finals), uniform, scripted,
            f"{share:.1%}" + target(share >= 0.9, "90%"),
        ])  # fmt: skip
    header = [
        "Task", "Held out", "Episodes", "Final return", "Uniform play", "Scripted policy",
        "Share of the way",
    ]  # fmt: skip
    return table(header, rows)


def more_seeds() -> str:
    rows = []
    for name in ("Pendulum-v1", "MountainCar-v0"):
        make = functools.partial(mlmdp.envs.make, name)
        finals = in_parallel(final_return, [(make, 100, seed) for seed in range(20_000, 20_040)])
        rows.append([name, len(finals), median_and_extent(finals)])
    return table(["Task", "Seeds", "Final return"], rows)


def spoiled_cart_pole() -> gym.Env:
    return outliers.Corrupted(mlmdp.envs.make("CartPole-v1"), "reward", -outliers.FACTOR, 10, 3)


ABLATION_TASKS = {
    "Pendulum": (functools.partial(mlmdp.envs.make, "Pendulum-v1"), 100),
    "Pendulum, long": (functools.partial(mlmdp.envs.make, "Pendulum-v1"), 600),
    "MountainCar": (functools.partial(mlmdp.envs.make, "MountainCar-v0"), 100),
    "CartPole with an outlier": (spoiled_cart_pole, 100),
    "LunarLander": (functools.partial(mlmdp.envs.make, "LunarLander-v3", 500), 300),
    "LunarLander, long": (functools.partial(mlmdp.envs.make, "LunarLander-v3", 500), 1000),
    "Bridge": (barriers.Bridge.make, 150),
    "Dock": (holding.Dock.make, 100),
}
# Only the parts that name these tasks are tried on them.
SLOW = ("Pendulum, long", "LunarLander", "LunarLander, long")


def ablation() -> str:
    """Build one copy with a switch for each part, and measure it without each."""
    sys.path.append(str(report.ROOT / "tests"))
    import planted_faults

    def measure(part: int, task: str) -> float:
        return float(planted_faults.python(home, part, "bench/control.py", "-", task).stdout)

    parts = planted_faults.read_faults(report.ROOT / "bench" / "control_ablations.txt")
    titles = {-1: ["Nothing", *SLOW]} | {i: part[1] for i, part in enumerate(parts)}
    cases = [(i, t) for t in ABLATION_TASKS for i in titles if t not in SLOW or t in titles[i]]
    with planted_faults.planted_copy(parts) as home:
        found = dict(zip(cases, in_threads(measure, cases), strict=True))
    rows = [[titles[i][0], *(found.get((i, t), "") for t in ABLATION_TASKS)] for i in titles]
    return table(["Left out", *ABLATION_TASKS], rows)


def other_tasks() -> str:
    car = "MountainCarContinuous-v0"
    cases = [(car, "no", functools.partial(mlmdp.envs.make, car), 100, None)]
    for held_out, task in by_use(continuous):
        if task not in (continuous.Pits, continuous.Puck):  # they are in the tables of their kinds
            cases.append((task.title, held_out, task.make, task.episodes, scripted_return(task)))
    rows = []
    for title, held_out, make, episodes, scripted in cases:
        results = joblib.Parallel(-1)(joblib.delayed(learn)(make, episodes, s) for s in SEEDS)
        finals = [result.final_return for result in results]
        behind = scripted is not None and np.median(finals) < scripted
        rows.append([
            title, held_out, episodes, median_and_extent(finals) + lost(behind),
            learn(make, 50, 0, "uniform").mean_return, "" if scripted is None else scripted,
            np.median([result.seconds for result in results]),
        ])  # fmt: skip
    header = [
        "Task", "Held out", "Episodes", "Final return", "Uniform play", "Scripted policy",
        "Seconds",
    ]  # fmt: skip
    return table(header, rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["-"]:  # how `ablation` runs this script in the copy
        print(np.median([final_return(*ABLATION_TASKS[sys.argv[2]], seed) for seed in SEEDS]))
    else:
        sections = [gymnasium_tasks, more_seeds, against_dqn, long_runs]
        sections += [barrier_tasks, holding_tasks, other_tasks, ablation]
        report.run_sections("docs/benchmarks/control.md", sections, sys.argv[1:])
