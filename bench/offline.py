"""Regenerates docs/benchmarks/offline.md: learning and valuing a policy from logged episodes.

The defaults were chosen on seeds under 1,000, and without the families in `journeys.HELD_OUT`.
"""

import report  # isort: skip

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from families import control_logs, journeys
from report import in_parallel, lost, median_and_extent, number, table, target

import mlmdp

SEEDS, LOG_SEEDS = range(1_000, 1_005), range(2_000, 2_200)
D3RLPY = [["torch==2.13.0"], ["d3rlpy==2.8.1", "box2d", "pygame-ce"]]
# What a NumPy prototype of the method earned on one log of each kind, or the aim if that is more.
AIMS = 500, 477, 500, -116, -83, 190, 269
CLEARLY = 0.05  # deviations of a return; the simulation's standard error is at most 0.02
ONLINE_EPISODES = 400


def title(index: int) -> str:
    task, share, rows = control_logs.LOGS[index]
    return f"{task.split('-')[0]}, {share:.0%} random, {rows:,} rows"


def peer_return(method: str, index: int, seed: int) -> float:
    """The returns take an hour and do not depend on our build, so they are cached."""
    cache = report.ROOT / "build" / "peers" / "deep_offline" / f"{method}-{index}-{seed}.json"
    if not cache.exists():
        cache.write_text(json.dumps(report.peer("deep_offline", D3RLPY, method, index, seed)))
    return json.loads(cache.read_text())["return"]


def logged(index: int, seed: int) -> list[dict]:
    task, share, rows = control_logs.LOGS[index]
    return control_logs.log(task, share, seed, rows)


def fitted_return(index: int, seed: int) -> tuple[float, float]:
    policy = mlmdp.offline.fit(log := logged(index, seed), seed)
    played = control_logs.trial(control_logs.LOGS[index][0], policy.act, seed)
    return control_logs.mean_return(log), played


def control_returns() -> str:
    rows = []
    for index, aim in enumerate(AIMS):
        own, ours = in_parallel(fitted_return, [(index, seed) for seed in SEEDS]).T
        peers = [[peer_return(method, index, seed) for seed in SEEDS] for method in ("CQL", "BC")]
        note = lost(np.median(ours) < np.median(peers, axis=1).max())
        note += target(np.median(ours) >= aim, str(aim))
        cells = median_and_extent(ours) + note, *map(median_and_extent, peers)
        rows.append([title(index), np.median(own), *cells])
    return table(["Log", "Its own return", "`offline.fit`", "`DiscreteCQL`", "`DiscreteBC`"], rows)


def fit_seconds(episodes: list[dict], seed: int) -> float:
    began = time.process_time()
    mlmdp.offline.fit(episodes, seed)
    return time.process_time() - began


def control_times() -> str:
    """The peers take a fixed number of steps, so one run on one log gives the time for all."""
    cql, bc = (
        report.peer("deep_offline", D3RLPY, m, 0, SEEDS[0])["seconds"] for m in ("CQL", "BC")
    )
    rows = []
    for index in range(len(control_logs.LOGS)):
        ours = np.median([fit_seconds(logged(index, seed), seed) for seed in SEEDS])
        ratio = f"{cql / ours:.0f}×" + target(cql / ours >= 30, "30×")
        rows.append([title(index), f"{ours:.2f}", ratio, f"{bc / ours:.0f}×"])
    header = [
        "Log",
        "CPU seconds",
        f"Faster than CQL's {cql:.0f} s",
        f"Faster than BC's {bc:.0f} s",
    ]
    return table(header, rows)


def evaluated(family: type[journeys.Task], seed: int) -> list[list[float]]:
    """Evaluate one log with its propensities and without, and give the figures of `families`."""
    warnings.simplefilter("ignore", UserWarning)
    episodes, policy, rows = (task := family(seed)).log(), None, []
    deviation = np.std([one["rewards"].sum() for one in episodes])
    truths = {}
    for _ in range(2):
        found = mlmdp.offline.evaluate(episodes, policy)
        if policy is None:
            policy, logging = found.agent, task.value(None)[0]
            truth = task.value(policy.act_batch)[0]
        held = []
        for action in range(task.n_actions):
            if np.isfinite(found.baselines.get(name := f"always {action}", np.nan)):
                truths[name] = truths.get(name) or task.value(task.constant(action))[0]
                held.append(found.intervals[name][0] <= truths[name] <= found.intervals[name][1])
        claims = found.verdict.startswith(
            "The learned policy beats" if not rows else "The policy beats"
        )
        rows.append([
            (truth - logging) / deviation, found.interval[0] <= truth <= found.interval[1],
            np.isnan(found.value), claims, sum(held), len(held),
        ])  # fmt: skip
        episodes = [one | {"propensities": None} for one in episodes]
    return rows


def families() -> str:
    policies, intervals = [], []
    for family in journeys.FAMILIES + journeys.HELD_OUT:
        name = family.__name__ + " (held out)" * (family in journeys.HELD_OUT)
        found = in_parallel(evaluated, [(family, seed) for seed in LOG_SEEDS])
        gains = found[:, 0, 0]
        worse = np.mean(gains < -CLEARLY)
        note = target(worse <= 0.05, "5%")
        policies.append(
            [name, f"{np.median(gains):+.2f}", f"{gains.min():+.2f}", f"{worse:.1%}{note}"]
        )
        for given, columns in zip(("yes", "no"), found.transpose(1, 2, 0), strict=True):
            _, holds, unknown, claims, held, valued = columns
            holds_if_told = holds[unknown == 0].mean()
            intervals.append([
                name, given, f"{holds.mean():.1%}" + target(holds.mean() >= 0.9, "90%"),
                f"{unknown.mean():.1%}", f"{holds_if_told:.1%}",
                f"{claims[gains > 0].mean():.1%}", f"{claims[gains <= 0].sum():.0f}",
                f"{held.sum() / valued.sum():.1%}" if valued.any() else "none valued",
            ])  # fmt: skip
        print(*policies[-1], *intervals[-2:], sep="\n", file=sys.stderr)
    first = ["Family", "Median gain", "Worst gain", "Clearly below the log"]
    second = [
        "Family", "Propensities", "Interval holds", "Cannot tell", "Holds where it can tell",
        "Shows a true gain", "False gains", "Constant actions' intervals hold",
    ]  # fmt: skip
    return f"{table(first, policies)}\n\n{table(second, intervals)}"


def online(seed: int, warm: bool) -> list[float]:
    env = control_logs.make("LunarLander-v3")
    log = control_logs.log("LunarLander-v3", 0, seed, episodes=50) if warm else None
    agent = mlmdp.make_agent("ladder", env, seed, log=log)
    returns = mlmdp.run(agent, env, ONLINE_EPISODES, seed).curve.mean_return.reshape(-1, 40).mean(1)
    frozen = control_logs.trial("LunarLander-v3", agent.frozen().act, seed)
    return [returns[0], returns.min(), returns[-1], frozen]


def warm_start() -> str:
    warm, cold = (in_parallel(online, [(seed, w) for seed in SEEDS]).T for w in (True, False))
    rows = [
        [name, *map(median_and_extent, x)] for name, x in (("From the log", warm), ("Cold", cold))
    ]
    rows[0][1] += target(np.median(warm[0]) > 100, "100")
    for column in (2, 3):
        rows[0][1 + column] += lost(np.median(warm[column]) < np.median(cold[column]))
    return table(["Start", "First 40 episodes", "Worst 40", "Last 40", "Frozen at the end"], rows)


def large_log(rows: int) -> list[dict]:
    """Debt collection, with eight more columns of noise."""
    task, random = journeys.Collections(SEEDS[0]), np.random.default_rng(0)
    length = np.mean([len(one["actions"]) for one in task.log(5_000)])
    episodes = task.log(int(1.02 * rows / length))
    episodes = episodes[
        : np.cumsum([len(one["actions"]) for one in episodes]).searchsorted(rows) + 1
    ]
    for one in episodes:
        noise = random.normal(size=(len(one["observations"]), 8))
        one["observations"] = np.c_[one["observations"], noise].round(4)
    return episodes


def write_table(rows: int, path: Any) -> None:
    episodes = large_log(rows)
    frame = pd.DataFrame(np.concatenate([one["observations"][:-1] for one in episodes]))
    columns = {k: np.concatenate([one[k] for one in episodes]) for k in ("actions", "terminations")}
    columns["rewards"] = np.concatenate([one["rewards"] for one in episodes]).round(2)
    lengths = [len(one["actions"]) for one in episodes]
    columns["id"] = np.repeat(np.arange(len(lengths)), lengths)
    frame.add_prefix("x").assign(**columns).to_csv(path, index=False)


def cost(kind: str, rows: int, path: Any) -> tuple[float, float]:
    warnings.simplefilter("ignore", UserWarning)
    is_table = kind in ("frame", "file")
    log = pd.read_csv(path) if kind == "frame" else path if is_table else large_log(rows)
    began = time.perf_counter()
    if is_table:
        mlmdp.tables.evaluate(log, "actions", "rewards", episode="id", done="terminations")
    else:
        getattr(mlmdp.offline, kind)(log)
    return time.perf_counter() - began, report.peak_megabytes()


def million() -> str:
    (folder := report.ROOT / "build").mkdir(exist_ok=True)
    paths = {size: folder / f"episodes-{size}.csv" for size in (10**5, 10**6)}
    for size, path in paths.items():
        report.in_fresh_process(write_table, size, path)
    rows = []
    for kind, name in (
        ("fit", "`offline.fit`, from mappings"),
        ("evaluate", "`offline.evaluate`, from mappings"),
        ("frame", "`tables.evaluate`, from a data frame"),
        ("file", "`tables.evaluate`, from a CSV file"),
    ):
        (small, _), (large, megabytes) = (
            report.in_fresh_process(cost, kind, *pair) for pair in paths.items()
        )
        rows.append([
            name, number(small), number(large) + target(large < min(60, 12 * small), "60 s, 12×"),
            number(megabytes) + target(megabytes < 2000, "2,000 MB"),
        ])  # fmt: skip
    return table(
        ["Call", "Seconds, 100,000 rows", "Seconds, a million", "Peak MB, a million"], rows
    )


if __name__ == "__main__":
    sections = [control_returns, control_times, families, warm_start, million]
    report.run_sections("docs/benchmarks/offline.md", sections, sys.argv[1:])
