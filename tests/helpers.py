"""What several test modules need."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import mlmdp

ROOT = Path(__file__).resolve().parent.parent
BANDITS = [mlmdp.EXPL3, mlmdp.SupLinUCBVar, mlmdp.SupLinUCB, mlmdp.LinUCB]
EPISODIC = [mlmdp.SupLSVIUCB, mlmdp.LSVIUCB, mlmdp.RLSVI, mlmdp.LadderUCB]
AGENTS = BANDITS + EPISODIC
COMMAND = [sys.executable, "-m", "mlmdp"]
# The packages that the test extra leaves out on this Python.
ABSENT = ["river"] * (sys.version_info < (3, 11)) + ["bsuite"] * (sys.version_info >= (3, 15))


def unit_rows(random, *shape):
    x = random.normal(size=shape)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def make(cls, features=4, **settings):
    """A seeded agent whose width is small enough for a short run to learn."""
    horizon = 3 if cls.__name__ in [agent.__name__ for agent in EPISODIC] else 1
    width = {} if cls.__name__ == "LadderUCB" else {"alpha": 0.3, "ridge": 1.0}
    return cls(features, **{"horizon": horizon, "seed": 1, **width, **settings})


def play(agent, episodes, seed=0, form=lambda x: x, scale=1.0):
    """Play states of 3 actions and 4 features that never repeat, and return the actions."""
    random, actions = np.random.default_rng(seed), []
    for _ in range(episodes):
        states = abs(unit_rows(random, agent.horizon + 1, 3, 4))
        for step in range(agent.horizon):
            obs = states[step]
            actions.append(agent.act(form(obs), step))
            reward = scale * float(random.random() < obs[actions[-1], 0])
            agent.learn(form(obs), actions[-1], reward, form(states[step + 1]), step)
    return actions


def snapshot(agent):
    """Everything that the agent would save."""
    return {name: array.tobytes() for name, array in agent._export()[1].items()}


def figures(result):
    """A run's figures without its time."""
    found = result if isinstance(result, dict) else result.to_dict()
    return {key: value for key, value in found.items() if key not in ("seconds", "kernel")}


def lines(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def spawn(*arguments, cwd=None, **variables):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True, encoding="utf-8", errors="replace",
        cwd=cwd, env=os.environ | variables, timeout=300,
    )  # fmt: skip
