"""The `planning` section of `speed.py`: the default agent beside release 0.2.0.

It needs a git checkout, and `pip install box2d pygame-ce icu-sepsis`.
"""

import json
import pickle
import subprocess
import sys
from typing import Any

import numpy as np
import report
from families import control_logs
from report import ROOT, number

RELEASE = [[f"git+{ROOT.as_uri()}@9dcbc5b", "box2d", "pygame-ce", "icu-sepsis"]]
TRANSITIONS, SEED = 100_000, 1_000
# A finite task, and its episodes.
FINITE = {"FrozenLake8x8-v1": 2_000, "Taxi-v4": 2_000, "icu_sepsis:Sepsis/ICU-Sepsis-v2": 10_000}


def released(function: str, *arguments: Any) -> dict[str, float]:
    return report.peer("second_release", RELEASE, function, json.dumps(arguments))


def current(function: str, *arguments: Any) -> dict[str, float]:
    """Also in a process of its own."""
    command = [sys.executable, "-m", "peers.second_release", function, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT / "bench").splitlines()[-1])


def column(turns: Any, key: str) -> Any:
    return np.array([turn[key] for turn in turns])


def recorded_rows() -> list[tuple]:
    (path := ROOT / "build" / "lunar-lander.pickle").parent.mkdir(exist_ok=True)
    path.write_bytes(pickle.dumps(control_logs.log("LunarLander-v3", 0.2, SEED, TRANSITIONS)))
    old, one, two = report.turns(
        lambda: released("recorded", str(path), {}),
        lambda: current("recorded", str(path), {"threads": 1}),
        lambda: current("recorded", str(path), {"threads": 2}),
    )
    work = f"Fitted Q-iteration on {TRANSITIONS:,} transitions"
    memory = [
        (title, "0.2.0", column(one, key), column(old, key), " MB", 2)
        for title, key in (("Its reserved memory", "memory"), ("Its rise in peak memory", "rise"))
    ]
    one_thread = column(one, "seconds")
    return [
        (work, "0.2.0", one_thread, column(old, "seconds"), " s", 3),
        *memory,
        (
            "The same work on two threads",
            "one thread",
            column(two, "seconds"),
            one_thread,
            " s",
            1.6,
        ),
    ]


def finite_rows() -> list[tuple]:
    rows = []
    for name, episodes in FINITE.items():
        seeds = range(SEED, SEED + 3 if episodes > 2_000 else SEED + report.TURNS)
        old, new = zip(
            *[[side("finite", name, episodes, s) for side in (released, current)] for s in seeds],
            strict=True,
        )
        work = f"LadderUCB on {name.split('/')[-1]}, {number(episodes)} episodes"
        rows.append((work, "0.2.0", column(new, "seconds"), column(old, "seconds"), " s", 5))
    return rows
