"""Regenerates docs/benchmarks/speed.md and the README's table of speeds. Run it on an idle machine.

`python bench/speed.py first_release` prints a comparison with release 0.1.0, which is on no page.
It needs a git checkout.
"""

import report  # isort: skip

import json
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import batches as batch_work
import kernel_rates
import numpy as np
import planning as planning_work
import reading as reading_work
import scaling
import time_to_mark
import workloads
from peers import first_release as first
from report import ROOT, extent, lost, number, table, target, turns

import mlmdp
from mlmdp.features import PerAction

PAGE = "docs/benchmarks/speed.md"
HEADER = ["Work", "Peer", "Ours", "Peer's", "Speed-up", "Range of the speed-up"]
PEERS = {
    "bandits": report.BANDIT_PEERS,
    "lsvi": ["rlberry==0.7.2", "rlberry-scool==0.7.2", "numba"],
}
# The first release, from this project's own history.
FIRST_RELEASE = f"git+{ROOT.as_uri()}@36f8293"
# The rows of the page that the README shows, by their work and peer.
HEADLINES = [
    ("LinUCB, dense, d = 16", "plain NumPy"),
    ("LadderUCB, dense, d = 16", "plain NumPy"),
    ("LinUCB, dense, d = 64", "plain NumPy"),
    ("LadderUCB, dense, d = 64", "plain NumPy"),
    ("LinUCB, per-action, p = 16", "Vowpal Wabbit"),
    ("LSVIUCB, finite MDP in the core", "rlberry"),
    ("LSVIUCB, states never repeat", "rlberry"),
]


def peer(name: str) -> Any:
    return report.peer(name, [PEERS[name]])


def rate_of(make: Callable[[], Any], work: tuple, rounds: int) -> Callable[[], float]:
    """A function that measures a new agent's rounds per second."""

    def measure() -> float:
        agent = make()
        return workloads.rate(agent.act, agent.learn, *work, rounds)

    return measure


def seconds(agent: Any, env: Any, episodes: int) -> float:
    began = time.perf_counter()
    mlmdp.run(agent, env, episodes, seed=0)
    return time.perf_counter() - began


def bandit_rows() -> list[tuple]:
    rows = []
    for d, goals in ((16, (12, 5)), (64, (6, 3))):
        work = workloads.bandit(d, per_action=False)
        plain, *ours = turns(
            rate_of(lambda d=d: workloads.NumpyLinUCB(d), work, 20_000),
            rate_of(lambda d=d: mlmdp.LinUCB(d, alpha=1), work, 100_000),
            rate_of(lambda d=d: mlmdp.LadderUCB(d, seed=0), work, 100_000),
        )
        for name, own, goal in zip(("LinUCB", "LadderUCB"), ours, goals, strict=True):
            rows.append((f"{name}, dense, d = {d}", "plain NumPy", own, plain, "/s", goal))
    work, found = workloads.bandit(16, per_action=True), []
    for _ in range(report.TURNS):
        (own,), (plain,) = turns(
            rate_of(lambda: mlmdp.LinUCB(PerAction(16, 10), alpha=1), work, 100_000),
            rate_of(lambda: workloads.NumpyPerAction(16), work, 20_000),
            repeats=1,
        )
        found.append({"ours": own, "plain NumPy": plain, **peer("bandits")})
    rates = {name: np.array([turn[name] for turn in found]) for name in found[0]}
    own = rates.pop("ours")
    fastest = max(set(rates) - {"plain NumPy"}, key=lambda name: np.median(rates[name]))
    for name, theirs in rates.items():
        goal = 20 if name == fastest else ""
        rows.append(("LinUCB, per-action, p = 16", name, own, theirs, "/s", goal))
    return rows


def episodic_rows() -> list[tuple]:
    def lsvi() -> mlmdp.Agent:
        return mlmdp.LSVIUCB(16, horizon=10, alpha=1, ridge=0.1, stationary=True)

    transitions, rewards, phi = workloads.linear_mdp(16)
    finite = mlmdp.envs.FiniteMDP(transitions, rewards, 10, phi)
    rlberry = peer("lsvi")
    in_core, stepped, fresh, sup = turns(
        lambda: seconds(lsvi(), finite, 650),
        lambda: seconds(lsvi(), workloads.feature_env(16, True), 650),
        lambda: seconds(lsvi(), workloads.feature_env(16, False), 650),
        lambda: seconds(mlmdp.SupLSVIUCB(8, 5), workloads.feature_env(8, False), 2000),
    )
    (reference,) = turns(
        lambda: seconds(mlmdp.reference.SupLSVIUCB(8, 5), workloads.feature_env(8, False), 2000),
        repeats=1,
    )
    return [
        ("LSVIUCB, finite MDP in the core", "rlberry", in_core, rlberry["repeating"], " s", 1000),
        ("LSVIUCB, the same from Python", "rlberry", stepped, rlberry["repeating"], " s", ""),
        ("LSVIUCB, states never repeat", "rlberry", fresh, rlberry["never repeating"], " s", 25),
        ("SupLSVIUCB, states never repeat", "our reference", sup, reference, " s", 30),
    ]


def comparison(measured: list[tuple]) -> str:
    """A table of rows (work, peer, our results, the peer's results, unit, goal).

    A goal is the least speed-up that we aim for, or else a finished note, which may be empty.
    """
    rows = []
    for work, name, own, theirs, unit, goal in measured:
        ratios = own / theirs if unit == "/s" else theirs / own
        ratio = np.median(ratios)
        note = goal if isinstance(goal, str) else target(ratio >= goal, f"{goal:,}×")
        rows.append([
            work, name, number(np.median(own)) + unit, number(np.median(theirs)) + unit,
            f"{number(ratio)}×{lost(ratio < 1)}{note}", extent(ratios),
        ])  # fmt: skip
    return table(HEADER, rows)


def bandits() -> str:
    return comparison(bandit_rows())


def episodes() -> str:
    return comparison(episodic_rows())


def first_release() -> str:
    """This checkout beside release 0.1.0, which must take the same actions."""
    rows = []
    for work, *run, goal in [
        ("SupLSVIUCB, 20,000 episodes", "SupLSVIUCB", 20_000, {}, 40),
        ("The same at alpha 1, ridge 1", "SupLSVIUCB", 20_000, {"alpha": 1, "ridge": 1}, 10),
        ("LSVIUCB, 5,000 episodes", "LSVIUCB", 5000, {}, 2),
    ]:
        pairs = [
            (
                first.measure(*run),
                report.peer("first_release", [[FIRST_RELEASE]], *run[:2], json.dumps(run[2])),
            )
            for _ in range(3 if run[1] > 5000 else report.TURNS)
        ]
        assert all(own["actions"] == theirs["actions"] for own, theirs in pairs)
        own, theirs = np.transpose([[one["seconds"] for one in pair] for pair in pairs])
        rows.append((work, "0.1.0", own, theirs, " s", goal))

    def whole_process(python: Any) -> Callable[[], float]:
        command = [python, "-m", "mlmdp", "run", "CartPole-v1", "--episodes", "1"]
        # Not from the checkout, whose compiled modules would hide the installed ones.
        measure = batch_work.timed(lambda: subprocess.check_output(command, cwd=ROOT / "build"))
        measure()  # which compiles the modules
        return lambda: measure() / 1e3

    pythons = sys.executable, ROOT / "build/peers/first_release/bin/python"
    own, theirs = turns(*map(whole_process, pythons))
    quick = target(np.median(own) < 1, "under 1 s")
    rows.append(("`mlmdp run CartPole-v1 --episodes 1`", "0.1.0", own, theirs, " s", quick))
    return comparison(rows)


def planning() -> str:
    return comparison(planning_work.recorded_rows() + planning_work.finite_rows())


def reading() -> str:
    return comparison(reading_work.rows())


def batches() -> str:
    return comparison(batch_work.rows_at(64, 10) + batch_work.rows_at(256, 26))


def published_rows(section: str) -> list[list[str]]:
    """The cells of a section's table as they stand on the page, without the header."""
    page = (ROOT / PAGE).read_text("utf-8")
    lines = page.split(f"<!-- {section} -->\n")[1].split("<!-- end -->")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def headlines() -> None:
    """Make the plot and the README's table from the page, so that one section can be run alone."""
    rows = published_rows("bandits") + published_rows("episodes")
    ratios = [float(row[4].split("×")[0].replace(",", "")) for row in rows]
    figure, (axes,) = report.panels(1, 1, 4.6)
    bars = axes.barh([f"{row[0]}, against {row[1]}" for row in rows], ratios, log=True)
    axes.bar_label(bars, [f" {number(ratio)}×" for ratio in ratios])
    axes.set(xlabel="times as fast", xlim=(1, 3 * max(ratios)))
    axes.invert_yaxis()
    report.save(figure, "speed")
    shown = [row for row in rows if (row[0], row[1]) in HEADLINES]
    report.publish("README.md", "speed", table(HEADER, shown))


def core() -> str:
    env = mlmdp.envs.linear()
    agent = mlmdp.make_agent("sup-lsvi-ucb", env)
    mlmdp.run(agent, env, 10**6, seed=0)
    steps = np.median(turns(lambda: 5 * 4e6 / seconds(agent, env, 4 * 10**6) / 1e6))

    def runs_per_second(count: int) -> float:
        tasks = [mlmdp.envs.linear() for _ in range(count)]
        threads = [
            threading.Thread(target=seconds, args=(mlmdp.make_agent("sup-lsvi-ucb", t), t, 50_000))
            for t in tasks
        ]
        began = time.perf_counter()
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return count / (time.perf_counter() - began)

    one, two = np.median(turns(lambda: runs_per_second(1), lambda: runs_per_second(2)), axis=1)
    return table(
        ["Work", "Throughput"],
        [
            ["SupLSVIUCB on `linear`, with its phases full",
             f"{steps:.1f} million steps/s" + target(steps >= 20, "20 million")],
            ["Two new agents learning in two threads",
             f"{two / one:.2f}× that of one" + target(two / one >= 1.7, "1.7×")],
        ],
    )  # fmt: skip


if __name__ == "__main__":
    if sys.argv[1:] == ["first_release"]:
        print(first_release())
    else:
        sections = [
            bandits, episodes, planning, time_to_mark.compiled_peers, batches, reading, core,
            kernel_rates.kernels, scaling.growth,
        ]  # fmt: skip
        report.run_sections(PAGE, sections, sys.argv[1:])
        headlines()
