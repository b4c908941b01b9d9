"""Regenerates docs/benchmarks/off-policy.md: the coverage and cost of `evaluate` and `replay`.

The estimator and the warnings were developed on seeds under 1,000.
"""

import report  # isort: skip

import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from families import logs
from report import in_parallel, number, table, target
from scipy import special

import mlmdp
from mlmdp._cli import main

SEEDS = range(1_000, 1_400)
# The logging policy, whether the log has propensities, and a click rate if one is imposed.
LOGS: dict[str, tuple[logs.LoggingPolicy, bool, float | None]] = {
    "Uniform": (logs.uniform, True, None),
    "ε-greedy": (logs.greedy, True, None),
    "Softmax": (logs.softmax, True, None),
    "Softmax, no propensities": (logs.softmax, False, None),
    "`Bandit`": (logs.bandit, True, None),
    "Uniform, clicks near 1%": (logs.uniform, True, 0.01),
}


def share(values: Any) -> str:
    return f"{np.mean(values):.1%}"


def evaluated(kind: str, seed: int) -> list[float]:
    """Evaluate one generated log, and return its entry for each column of `coverage`."""
    warnings.simplefilter("ignore", UserWarning)  # they are counted from the report's notes
    logging_policy, has_propensities, rate = LOGS[kind]
    log = logs.log(problem := logs.Problem(seed, rate), logging_policy, seed)
    if has_propensities:
        found = mlmdp.tables.evaluate(log, "offer", "reward", "propensity")
    else:
        found = mlmdp.tables.evaluate(log.drop(columns="propensity"), "offer", "reward")
    fresh = logs.customers(np.random.default_rng([seed, 2]), 20_000)
    return judged(found, problem, fresh, problem.means(fresh))


def judged(found: Any, problem: logs.Problem, fresh: pd.DataFrame, means: Any) -> list[float]:
    """Compare a report with the truth, which is the actions' `means` in the `fresh` rows."""
    true_value = means[mlmdp.tables.predict(found.agent, fresh)[:, None] == problem.labels].mean()
    truths = {f"always {a}": x for a, x in zip(problem.labels, means.mean(axis=0), strict=True)}
    covered = [
        found.intervals[name][0] <= truth <= found.intervals[name][1]
        for name, truth in (truths | {"uniform play": means.mean()}).items()
        if name in found.intervals
    ]
    (low, high), wins = found.interval, found.verdict.startswith("The learned policy beats")
    return [
        low <= true_value <= high, np.mean(covered), wins,
        wins and true_value <= max(truths.values()) + 1e-9,
        any(note.startswith("warning") for note in found.notes),
        (found.value - true_value) / ((high - low) / 2),
    ]  # fmt: skip


def share_cells(outcomes: Any, has_target: bool = True) -> list[str]:
    """A cell for each outcome's share of the logs. The first is the policy's coverage."""
    first, *others = outcomes
    note = target(first.mean() >= 0.92, "92%") if has_target else ""
    return [share(first) + note, *map(share, others)]


def coverage() -> str:
    rows = []
    for kind, (*_, rate) in LOGS.items():
        *shares, errors = in_parallel(evaluated, [(kind, seed) for seed in SEEDS]).T
        rows.append([kind, *share_cells(shares, has_target=not rate), f"{errors.mean():+.2f}"])
    header = [
        "Logging policy", "Coverage of the policy", "Coverage of the baselines", "Claims a win",
        "Claims a false win", "Gives a warning", "Bias",
    ]  # fmt: skip
    return table(header, rows)


def clustered(per_customer: bool, seed: int) -> list[float]:
    """The two coverages with `cluster` and without, and whether a warning asked for it."""
    warnings.simplefilter("ignore", UserWarning)
    problem, random = logs.Problem(seed), np.random.default_rng([seed, 2])
    log, fresh = logs.clustered_log(problem, seed, per_customer), logs.customers(random, 4_000)
    means = problem.means(fresh, logs.tastes(problem, random, len(fresh)))
    named, unnamed = (
        mlmdp.tables.evaluate(log, "offer", "reward", "propensity", **{keyword: "customer_id"})
        for keyword in ("cluster", "drop")
    )
    warned = any("--cluster customer_id" in note for note in unnamed.notes)
    coverages = [judged(found, problem, fresh, means)[:2] for found in (named, unnamed)]
    return [*coverages[0], *coverages[1], warned]


def clusters() -> str:
    rows = []
    for name, per_customer in (("For each row", False), ("Once for each customer", True)):
        shares = in_parallel(clustered, [(per_customer, seed) for seed in SEEDS]).T
        rows.append([name, *share_cells(shares)])
    header = [
        "The action is drawn", "Policy, with `cluster`", "Baselines, with", "Policy, without",
        "Baselines, without", "Asks for `cluster`",
    ]  # fmt: skip
    return table(header, rows)


# The kind of reward, the columns that rows are grouped by besides the context and the action, what
# is kept of a group's rewards, and the size of the hidden effect that a row's decisions share.
TOTALS: dict[str, tuple[str, list[str], str, float]] = {
    "A count for each reward": ("click", ["reward"], "first", 0.0),
    "Click rates": ("click", [], "mean", 0.0),
    "Total clicks": ("click", [], "sum", 0.0),
    "Total clicks by day, overdispersed": ("click", ["day"], "sum", 0.5),
    "Total spending by day": ("spend", ["day"], "sum", 0.0),
}


def summed(kind: str, seed: int) -> list[float]:
    warnings.simplefilter("ignore", UserWarning)
    problem, (reward_kind, keys, statistic, shock) = logs.Problem(seed), TOTALS[kind]
    problem.reward_kind = reward_kind
    groups = logs.log_of_segments(problem, seed, shock).groupby(
        ["age", "member", "device", "offer", "propensity", *keys]
    )
    log = groups["reward"].agg(earned=statistic, visitors="size").reset_index().drop(columns=keys)
    found = mlmdp.tables.evaluate(log, "offer", "earned", "propensity", weight="visitors")
    shocks = shock * special.ndtri((np.arange(50) + 0.5) / 50)
    means = np.mean([problem.means(logs.SEGMENTS, x) for x in np.unique(shocks)], axis=0)
    return judged(found, problem, logs.SEGMENTS, means)


def totals() -> str:
    rows = []
    for kind in TOTALS:
        *shares, _ = in_parallel(summed, [(kind, seed) for seed in SEEDS]).T
        rows.append([kind, *share_cells(shares)])
    header = [
        "A row holds", "Coverage of the policy", "Coverage of the baselines", "Claims a win",
        "Claims a false win", "Gives a warning",
    ]  # fmt: skip
    return table(header, rows)


def replayed(kind: str, problem: int, seed: int) -> list[float]:
    warnings.simplefilter("ignore", UserWarning)
    log = logs.log(logs.Problem(problem), LOGS[kind][0], seed, 5_000)
    found = mlmdp.tables.replay(log, "offer", "reward", "propensity", seed=seed)
    return [found.mean_return, *(found.interval or (np.nan, np.nan))]


def replay() -> str:
    rows = []
    for kind in ("Uniform", "ε-greedy"):
        covered = []
        for problem in SEEDS[:8]:
            means, lows, highs = in_parallel(replayed, [(kind, problem, s) for s in SEEDS[:100]]).T
            covered.append(np.mean((lows <= means.mean()) & (means.mean() <= highs)))
        rows.append([kind, share(covered), f"{min(covered):.0%} to {max(covered):.0%}"])
    return table(["Logging policy", "Coverage", "Range over the problems"], rows)


def open_bandit() -> str:
    rows = []
    for name, file in (("Thompson sampling", "men-thompson"), ("Uniform play", "men")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            path = report.TABLES / f"open-bandit-{file}.csv"
            found = mlmdp.tables.evaluate(path, "item_id", "click", "propensity_score")
        figures = [(found.value, found.interval)] + [
            (found.baselines[key], found.intervals[key]) for key in list(found.baselines)[:2]
        ]
        cells = [f"{x:.2%} ({low:.2%} to {high:.2%})" for x, (low, high) in figures]
        rows.append([name, *cells, found.effective_rows])
    header = [
        "Logging policy", "Learned policy", "The log's own mean", "Uniform play",
        "Effective sample size",
    ]  # fmt: skip
    return table(header, rows)


def command(*arguments: str) -> None:
    """Run the mlmdp command, and then print this process's peak memory."""
    assert main(arguments) == 0
    print(report.peak_megabytes())


def cost(*arguments: Any) -> tuple[float, float]:
    """The seconds and peak megabytes of the mlmdp command in a new process."""
    code = "import logs, sys; logs.command(*sys.argv[1:])"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=report.ROOT / "bench", capture_output=True, text=True, check=True,
    )  # fmt: skip
    return time.perf_counter() - began, float(done.stdout.split()[-1])


def million() -> str:
    (folder := report.ROOT / "build").mkdir(exist_ok=True)
    problems = map(logs.Problem, SEEDS)
    problem = next(p for p in problems if len(p.labels) == 8 and p.reward_kind == "spend")
    log, random = logs.log(problem, logs.softmax, SEEDS[0], 10**6), np.random.default_rng(0)
    more = pd.DataFrame(random.normal(size=(len(log), 15)).round(4)).add_prefix("x")
    wide = pd.concat([more, log], axis=1)
    log.to_csv(folder / "log.csv", index=False)
    wide.to_csv(folder / "wide.csv", index=False)
    wide.to_parquet(folder / "wide.parquet")
    wide.to_json(folder / "wide.jsonl.gz", orient="records", lines=True)
    given, rows = ["--propensity", "propensity"], []
    for name, file, flags in (
        ("CSV, 8 columns", "log.csv", given),
        ("CSV, 23 columns", "wide.csv", given),
        ("CSV, 23 columns, no propensities", "wide.csv", ["--drop", "propensity"]),
        ("Parquet, 23 columns", "wide.parquet", given),
        ("JSON Lines in gzip, 23 columns", "wide.jsonl.gz", given),
    ):
        arguments = "evaluate", folder / file, "--action", "offer", "--reward", "reward", *flags
        seconds, megabytes = np.median([cost(*arguments) for _ in range(3)], axis=0)
        rows.append([
            name, number(seconds) + target(seconds < 60, "60 s"),
            number(megabytes) + target(megabytes < 1000, "1,000 MB"),
        ])  # fmt: skip
    return table(["File", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    sections = [coverage, clusters, totals, replay, open_bandit, million]
    report.run_sections("docs/benchmarks/off-policy.md", sections, sys.argv[1:])
