"""Regenerates docs/benchmarks/noisy.md: LadderUCB where noise hides the gaps between actions.

It needs `pip install icu-sepsis` and a C compiler.
"""

import report  # isort: skip

import bisect
import ctypes
import functools
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from families import noisy
from report import ROOT, lost, table, target
from scipy import sparse

import mlmdp

SEPSIS = "icu_sepsis:Sepsis/ICU-Sepsis-v2"
MARKS = [10_000, 30_000, 100_000, 300_000]
GOALS = {100_000: 0.84, 300_000: 0.86}
SEEDS, TUNING_SEED = range(1000, 1005), 0
DRAWS, TUNING_DRAWS = range(1000, 1020), range(4)
# Q-learning's epsilon, the delay and the power of its step size, and its initial values.
GRID = list(
    itertools.product((0.02, 0.1, 0.4), (0, 10, 100), (0.6, 0.8, 1), ("uniform", "optimal"))
)
LIBRARY = ROOT / "build" / "q_learning.so"


@dataclass
class Model:
    """`rewards` and `noise` are (1 or H, S, A). `arrivals` is paid on entering a state."""

    moves: Any
    rewards: Any
    noise: Any
    arrivals: Any
    ends: Any
    start: Any
    horizon: int

    def __post_init__(self) -> None:
        self.states = np.arange(len(self.start))
        self.matrix = sparse.csr_array(self.moves.reshape(-1, len(self.start)))
        self.cumulative = self.moves.cumsum(axis=2)
        self.returns = {"uniform": self.backed_up(np.mean), "optimal": self.backed_up(np.max)}

    def backed_up(self, over_actions: Callable[..., Any]) -> float:
        values = np.zeros(len(self.start))
        for step in reversed(range(self.horizon)):
            ahead = (self.matrix @ (values + self.arrivals)).reshape(len(values), -1)
            values = over_actions(self.rewards[step % len(self.rewards)] + ahead, 1) * ~self.ends
        return float(self.start @ values)

    def value(self, policy: Callable[[int], Any]) -> float:
        """The exact return of a policy, which gives every state's action at a step."""
        values, last = np.zeros(len(self.start)), None
        for step in reversed(range(self.horizon)):
            if not np.array_equal(actions := policy(step), last):
                moves, last = self.matrix[self.states * self.moves.shape[1] + actions], actions
            rewards = self.rewards[step % len(self.rewards), self.states, actions]
            values = (rewards + moves @ (values + self.arrivals)) * ~self.ends
        return float(self.start @ values)

    def frozen_value(self, agent: Any) -> float:
        return self.value(functools.partial(agent.act_batch, self.states))

    def share(self, value: float) -> float:
        """How far a return is on the way from uniform play's to optimal play's."""
        uniform, optimal = self.returns.values()
        return (value - uniform) / (optimal - uniform)


def sepsis_model() -> Model:
    env: Any = gymnasium.make(SEPSIS)
    moves, rewards, start = (env.unwrapped.dynamics[key] for key in ("tx_mat", "r_mat", "d_0"))
    ends, none = np.arange(len(start)) >= len(start) - 3, np.zeros((1, *moves.shape[:2]))
    return Model(moves, none, none, rewards[0, 0], ends, start, env.spec.max_episode_steps)


def model_of(env: Any) -> Model:
    rewards, none = env.rewards.reshape(-1, env.n_states, env.n_actions), np.zeros(env.n_states)
    ends = none > 0 if env._terminal is None else env._terminal
    noise = np.zeros_like(rewards) + env._noise
    return Model(env.transitions, rewards, noise, none, ends, env.start, env.horizon)


def compile_q_learning() -> None:
    LIBRARY.parent.mkdir(exist_ok=True)
    source = ROOT / "bench" / "q_learning.c"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", LIBRARY, "-lm"], check=True)


def q_learning(model: Model, setting: tuple, marks: Sequence[int], seed: int) -> list[float]:
    """The exact return of the greedy policy after each number of episodes."""
    q = np.full(model.rewards.shape, model.returns[setting[-1]])
    visits, random, found = np.zeros_like(q), np.random.PCG64(seed), []
    for episodes in np.diff([0, *marks]):
        sizes = np.array([episodes, model.horizon, *q.shape[1:], len(q)], np.int64)
        given = (setting[:3], model.start.cumsum(), model.cumulative, model.rewards, model.noise,
                 model.arrivals, model.ends)  # fmt: skip
        arrays = [sizes, *(np.ascontiguousarray(array, float) for array in given), q, visits]
        ctypes.CDLL(str(LIBRARY)).q_learning(
            *(array.ctypes for array in arrays), random.ctypes.next_double, random.ctypes.state
        )
        found.append(model.value(lambda step, greedy=q.argmax(axis=2): greedy[step % len(q)]))  # noqa: B008
    return found


def q_learning_on_sepsis(setting: tuple, marks: Sequence[int], seed: int) -> list[float]:
    return q_learning(sepsis_model(), setting, marks, seed)


def ladder_on_sepsis(seed: int, marks: Sequence[int]) -> list[tuple[float, float]]:
    """At each mark, the frozen agent's exact return, and the seconds so far in `act` and `learn`.

    The transitions are drawn from the task's model, because its own `step` is slow.
    """
    model, agent = sepsis_model(), mlmdp.make_agent("ladder", gymnasium.make(SEPSIS), seed)
    random, clock, seconds, found = np.random.default_rng(seed), time.perf_counter, 0.0, []
    cumulative, ends, arrivals = model.cumulative.ravel().data, model.ends, model.arrivals.tolist()
    n_states, n_actions = model.moves.shape[:2]
    for episodes in np.diff([0, *marks]):
        for state in random.choice(n_states, episodes, p=model.start).tolist():
            for step in range(model.horizon):
                began = clock()
                action = agent.act(state, step)
                seconds += clock() - began
                row = (state * n_actions + action) * n_states
                reached = bisect.bisect(cumulative, random.random(), row, row + n_states - 1) - row
                following = None if ends[reached] else reached
                began = clock()
                agent.learn(state, action, arrivals[reached], following, step)
                seconds += clock() - began
                if (state := following) is None:
                    break
        found.append((model.frozen_value(agent.frozen()), seconds))
    return found


def spread(values: Any, digits: int) -> str:
    middle, low, high = (f"{value:.{digits}f}" for value in np.quantile(values, [0.5, 0, 1]))
    return f"{middle} ({low} to {high})"


def described(setting: tuple) -> str:
    return "{}, {}, {}, {}".format(*setting)


def sepsis() -> str:
    own = report.in_parallel(ladder_on_sepsis, [(seed, MARKS) for seed in SEEDS])
    tuning = report.in_parallel(q_learning_on_sepsis, [(s, MARKS, TUNING_SEED) for s in GRID])
    rows = []
    for i, mark in enumerate(MARKS):
        best, (values, seconds) = GRID[tuning[:, i].argmax()], own[:, i].T
        peer = report.in_parallel(q_learning_on_sepsis, [(best, [mark], seed) for seed in SEEDS])
        note = lost(np.median(values) < np.median(peer))
        if mark in GOALS:
            met = np.median(values) >= GOALS[mark] and np.median(seconds) < 30
            note += target(met, f"{GOALS[mark]} in 30 s")
        bounds = (f"{value:.3f}" for value in sepsis_model().returns.values())
        rows.append([mark, spread(values, 3) + note, np.median(seconds), spread(peer, 3),
                     described(best), *bounds])  # fmt: skip
    header = ["Episodes", "LadderUCB", "Seconds", "Q-learning", "Its setting"]
    return table([*header, "Uniform play", "Optimal play"], rows)


def q_learning_shares(family: Any, draw: int, settings: Sequence[tuple]) -> list[float]:
    env, episodes = family(np.random.default_rng(draw))
    model = model_of(env)
    return [model.share(q_learning(model, setting, [episodes], draw)[0]) for setting in settings]


def ladder_share(family: Any, draw: int) -> float:
    env, episodes = family(np.random.default_rng(draw))
    model, agent = model_of(env), mlmdp.make_agent("ladder", env, draw)
    mlmdp.run(agent, env, episodes, draw)
    return model.share(model.frozen_value(agent.frozen()))


def families() -> str:
    rows = []
    for family in [*noisy.TUNING, *noisy.HELD_OUT]:
        tuning = report.in_parallel(q_learning_shares, [(family, d, GRID) for d in TUNING_DRAWS])
        best = GRID[tuning.mean(axis=0).argmax()]
        peer = report.in_parallel(q_learning_shares, [(family, d, [best]) for d in DRAWS])
        own = report.in_parallel(ladder_share, [(family, draw) for draw in DRAWS])
        rows.append([family.__name__, "yes" if family in noisy.HELD_OUT else "no",
                     spread(own, 2) + lost(np.median(own) < np.median(peer)), spread(peer, 2),
                     described(best)])  # fmt: skip
    return table(["Family", "Held out", "LadderUCB", "Q-learning", "Its setting"], rows)


if __name__ == "__main__":
    compile_q_learning()
    report.run_sections("docs/benchmarks/noisy.md", [sepsis, families], sys.argv[1:])
