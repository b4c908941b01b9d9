"""Checks that platforms agree: `exchange.py write FOLDER` on each, then `exchange.py check PARENT`.

`write` trains and saves one of each kind of file, and records what it does once loaded. `check`
loads the files of every folder in PARENT, and fails unless each does the same here. It also trains
the published agents afresh, and fails unless they take the actions that they took there.
"""

import json
import math
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import samples
from helpers import AGENTS, figures, make, play

import mlmdp
from mlmdp._runs import rollouts

PUBLISHED = [cls for cls in AGENTS if cls is not mlmdp.LadderUCB]
EPISODES = 300


def table_run(**options):
    env = mlmdp.tables.LabelledTable(samples.TABLE, "shape")
    agent = mlmdp.make_agent("ladder", env, 0)
    return agent, mlmdp.run(agent, env, seed=0, **options)


def finite_run(**options):
    env = mlmdp.envs.linear()
    agent = mlmdp.make_agent("sup-lsvi-ucb", env, 0, alpha=0.5)
    return agent, mlmdp.run(agent, env, 3000, 0, **options)


RUNS = {"table.checkpoint": table_run, "finite.checkpoint": finite_run}


def train_published():
    """The published agents, and the actions that they took in training."""
    agents = {cls.__name__: make(cls) for cls in PUBLISHED}
    return agents, {name: play(agent, EPISODES) for name, agent in agents.items()}


def behaviour(path):
    """What a saved file does, as values that JSON can hold."""
    if path.suffix == ".checkpoint":
        with tempfile.TemporaryDirectory() as scratch:
            return figures(RUNS[path.name](checkpoint=shutil.copy(path, scratch))[1])
    loaded = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else mlmdp.load(path)
    return {
        "bandit": lambda: [choice.action for choice in samples.serve(loaded, 100, seed=1)],
        "ladder": lambda: np.ravel(samples.estimates(loaded)).tolist(),
        "fitted-q": lambda: samples.frozen_return(loaded),
        "policy": lambda: samples.drinks_chosen(loaded),
        "offline": lambda: samples.offers_chosen(loaded),
        "guided": lambda: samples.guided_play(loaded),
        "model": lambda: samples.initials(loaded),
    }.get(path.stem, lambda: play(loaded, EPISODES, seed=1))()


def write(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    agents, actions = train_published()
    agents |= {
        "bandit": samples.served_bandit(),
        "ladder": samples.bandit_ladder(),
        "fitted-q": samples.adaptive_ladder(),
        "policy": samples.learned_policy().agent,
        "offline": samples.offline_policies()[0].agent,
        "guided": samples.guided_ladder(),
        "model": table_run()[0],
    }
    for name, agent in agents.items():
        agent.save(folder / f"{name}.saved")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(agent))
    rollouts.SLICE_SECONDS = 0.0003
    for name, run in RUNS.items():
        with samples.interrupted():
            run(checkpoint=folder / name)
    expected = {path.name: behaviour(path) for path in sorted(folder.iterdir())}
    (folder / "expected.json").write_text(json.dumps({"training": actions, "files": expected}))


def agree(here, there):
    """Floats may differ in their last bits, as systems' logarithms and cosines do."""
    if isinstance(there, dict):
        return agree([here.get(key) for key in there], list(there.values()))
    if isinstance(there, list):
        return len(here) == len(there) and all(map(agree, here, there))
    return math.isclose(here, there, rel_tol=1e-9) if isinstance(there, float) else here == there


def differences(folder):
    """The names of the agents and files that do otherwise here than where they were saved."""
    expected = json.loads((folder / "expected.json").read_text())
    actions = train_published()[1]
    found = [name for name in actions if actions[name] != expected["training"][name]]
    for name, there in expected["files"].items():
        found += [name] * (not agree(behaviour(folder / name), there))
    return found


def check(parent):
    found = {folder.name: differences(folder) for folder in sorted(parent.iterdir())}
    for name, differing in found.items():
        print(f"from {name}: {', '.join(differing) + ' differ' if differing else 'all agree'}")
    return not found or any(found.values())


if __name__ == "__main__":
    sys.exit({"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2])))
