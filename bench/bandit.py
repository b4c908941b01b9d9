"""Regenerates docs/benchmarks/bandit.md: Bandit beside other libraries, on the same inputs.

Bandit's defaults were chosen on scikit-learn's tables and on lower seeds than those used here.
"""

import report  # isort: skip

import copy
import functools
import hashlib
import itertools
import json
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from families import applications
from families.applications import Task, clicks, synthetic, turnover
from report import extent, lost, number, table, target

import mlmdp

SEEDS = range(100, 103)  # of the tasks that the peers play
FIRST_SEED = 1000  # of the others
PEERS = ["Vowpal Wabbit", "MABWiser", "river"]


def uci_table(file: str, label: Any, header: int | None = 0) -> Callable[[int], Task]:
    return lambda seed: applications.from_table(
        pd.read_csv(report.TABLES / file, header=header), label, seed
    )


TASKS: dict[str, Callable[[int], Task]] = {
    "Mushroom": uci_table("agaricus-lepiota.data", "0"),
    "MAGIC": uci_table("magic04.data", 10, None),
    "Letter": uci_table("letter-recognition.data", "Letter"),
    "coba, linear": functools.partial(synthetic, "linear"),
    "coba, linear with action features": functools.partial(synthetic, "linear", action_features=5),
    "coba, neighbours": functools.partial(synthetic, "neighbors"),
    "coba, kernel": functools.partial(synthetic, "kernel"),
    "coba, MLP": functools.partial(synthetic, "mlp"),
    "Rare clicks": functools.partial(clicks, rate=0.015, rounds=20_000),
    "Changing set of actions": turnover,
    "Updates every 1,000 rounds": functools.partial(clicks, rate=0.2, rounds=20_000, batch=1000),
}


def play(bandit: mlmdp.Bandit, task: Task) -> float:
    """The bandit's total regret on the task."""
    contexts, offers, chosen = task["contexts"], task["offers"], []

    def choose(rounds: range) -> list[int]:
        chosen[:] = [bandit.choose(contexts[t], offers[t]).action for t in rounds]
        return [list(offers[t]).index(action) for t, action in zip(rounds, chosen, strict=True)]

    def learn(rounds: range, _: list[int], rewards: list[float]) -> None:
        for t, action, reward in zip(rounds, chosen, rewards, strict=True):
            bandit.learn(contexts[t], action, reward)

    return applications.regret(task, choose, learn)


def write_task(task: Task) -> Path:
    """Pickle the task, under a name that changes with its contents and with the peers' script."""
    script = (report.ROOT / "bench" / "peers" / "dictionaries.py").read_bytes()
    name = hashlib.sha256(json.dumps(task).encode() + script).hexdigest()[:16]
    path = report.ROOT / "build" / "peers" / "tasks" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(task))
    return path


def peers_regrets(task: Task) -> dict[str, dict[str, float]]:
    """Each peer's regret at each setting. It is cached, as it does not depend on our build."""
    cache = (path := write_task(task)).with_suffix(".json")
    if not cache.exists():
        found = report.peer("dictionaries", [report.BANDIT_PEERS], "regret", path)
        cache.write_text(json.dumps(found))
    return json.loads(cache.read_text())


def regrets() -> str:
    rows, wins = [], 0
    for name, make in TASKS.items():
        try:
            tasks = [make(seed) for seed in SEEDS]
        except FileNotFoundError:
            rows.append([name, "", "", "not measured: the file is absent", "", "", "", ""])
            continue
        found = report.in_threads(peers_regrets, [(task,) for task in tasks])
        best = {
            peer: min(np.median([one[peer][setting] for one in found]) for setting in grid)
            for peer, grid in found[0].items()
        }
        own = np.median([play(mlmdp.Bandit(seed=s), t) for s, t in zip(SEEDS, tasks, strict=True)])
        uniform = np.median([np.sum(np.max(t["means"], 1) - np.mean(t["means"], 1)) for t in tasks])
        ratio = own / min(best.values())
        wins += ratio <= 1
        theirs = [best.get(peer, "n/a") for peer in PEERS]
        shown = f"{ratio:.2f}" + lost(ratio > 1)
        rows.append([name, len(tasks[0]["means"]), uniform, own, *theirs, shown])
    header = ["Task", "Rounds", "Uniform play", "Bandit", *PEERS, "Ratio to the best peer"]
    summary = f"`Bandit` has the lowest regret on {wins} of the {len(TASKS)} tasks."
    return f"{table(header, rows)}\n\n{summary}" + target(wins >= 8, "8")


def rate(task: Task) -> float:
    bandit, began = mlmdp.Bandit(seed=0), time.perf_counter()
    play(bandit, task)
    return len(task["means"]) / (time.perf_counter() - began)


def bookkeeping_rate(task: Task) -> float:
    """The rounds per second of the loop that both libraries run in, with no library in it."""
    began = time.perf_counter()
    applications.regret(task, lambda rounds: [0] * len(rounds), lambda *_: None)
    return len(task["means"]) / (time.perf_counter() - began)


def large_offer_timer(updates: int) -> Callable[[], float]:
    """A function that times a choice among 1,000 actions, in ms, after that many updates."""
    random = np.random.default_rng(0)
    contexts, x = applications.visitors(random, 1000)
    z, bandit = random.normal(size=(1000, 3)), mlmdp.Bandit(seed=0)
    offer = {
        f"item{i}": {"price": 20 + 5 * a, "rating": b, "days": 100 + 30 * c,
                     "kind": f"kind{i % 8}", "new": i % 5 == 0}
        for i, (a, b, c) in enumerate(z.tolist())
    }  # fmt: skip

    def choice(t: int) -> float:
        began = time.perf_counter()
        label = bandit.choose(contexts[t % 1000], offer).action
        seconds = time.perf_counter() - began
        # So much noise keeps it trying many actions, which is the slower case.
        reward = x[t % 1000, :3] @ z[int(label[4:])] + 10 * random.normal()
        bandit.learn(contexts[t % 1000], label, reward)
        return 1000 * seconds

    rounds = itertools.count()
    for t in itertools.islice(rounds, updates):
        choice(t)
    return lambda: np.mean([choice(t) for t in itertools.islice(rounds, 100)]).item()


def speed() -> str:
    rows = []
    for work, task in [
        ("10 actions without features", clicks(0, 0.2, 20_000)),
        ("10 actions with 2 features each", turnover(0, 20_000, 10, 500)),
    ]:
        path = write_task(task)
        own, theirs, bare = report.turns(
            functools.partial(rate, task),
            functools.partial(report.peer, "dictionaries", [report.BANDIT_PEERS], "rate", path),
            functools.partial(bookkeeping_rate, task),
        )
        ratio = np.median(ratios := own / theirs)
        note = target(ratio >= 5, "5×")
        rows.append([
            work, f"{np.median(own):,.0f}/s", f"{np.median(theirs):,.0f}/s",
            f"{number(ratio)}×{lost(ratio < 1)}{note}", extent(ratios),
            f"{number(np.median((1 / theirs - 1 / bare) / (1 / own - 1 / bare)))}×",
        ])  # fmt: skip
    header = ["Offer", "Bandit", "Vowpal Wabbit", "Speed-up", "Range of the speed-up"]
    return table([*header, "Without the bookkeeping"], rows)


def large_offer() -> str:
    rows = []
    for updates in (0, 10_000):
        (times,) = report.turns(large_offer_timer(updates), repeats=21)
        median = np.median(times)
        rows.append([
            updates, f"{median:.2f}" + target(median < 1, "under 1 ms"),
            f"{min(times):.2f} to {max(times):.2f}",
        ])  # fmt: skip
    return table(["Updates before the timing", "ms per choice", "Range"], rows)


def play_arms(seed: int, random: Any, rates: Any, rounds: int, batch: int) -> Any:
    """The click rate of each round's arm, for Bandit and for Beta-Bernoulli Thompson sampling."""
    clicked, arms = random.random((rounds, len(rates))) < rates, list(range(len(rates)))
    bandit, counts, played = mlmdp.Bandit(seed=seed), np.ones((2, len(rates))), []
    for rows in clicked.reshape(-1, batch, len(rates)):
        own = [bandit.choose({}, arms).action for _ in rows]
        for arm, row in zip(own, rows.tolist(), strict=True):
            bandit.learn({}, arm, row[arm])
        theirs = random.beta(*counts[::-1], rows.shape).argmax(axis=1)
        np.add.at(counts, (rows[np.arange(batch), theirs].astype(int), theirs), 1)
        played.append([own, theirs])
    return rates[np.hstack(played)]


def without_context() -> str:
    def both_regrets(seed: int) -> Any:
        random = np.random.default_rng(seed)
        rates = random.permutation(np.linspace(0.1, 0.5, 20))
        return (0.5 - play_arms(seed, random, rates, 20_000, 1000)).sum(axis=1)

    own, thompson = np.transpose([both_regrets(seed) for seed in range(100, 130)])
    ratio = np.median(own) / np.median(thompson)
    worst = number(max(own)) + lost(max(own) > max(thompson))
    shown = number(ratio) + lost(ratio > 1) + target(ratio <= 1.3, "1.3")
    rows = [
        ["Bandit", np.median(own), worst, shown],
        ["Thompson sampling", np.median(thompson), max(thompson), ""],
    ]
    return table(["Agent", "Median regret", "Worst seed's regret", "Ratio of medians"], rows)


def close_arms(seeds: int = 200) -> str:
    def outcomes(seed: int) -> tuple[Any, Any]:
        random = np.random.default_rng(seed)
        rates = random.permutation([0.10, 0.11, 0.12, 0.13, 0.16])
        gaps = 0.16 - play_arms(seed, random, rates, 12_000, 40)
        return gaps.sum(axis=1), (gaps[:, -2000:] == 0).mean(axis=1) < 0.1

    found = report.in_parallel(outcomes, [(FIRST_SEED + i,) for i in range(seeds)])
    regret, given_up = found[:, 0], found[:, 1].sum(axis=0)
    own, thompson = np.c_[np.median(regret, axis=0), regret.mean(0), regret.max(0), given_up]
    shown = [number(a) + lost(a > b) for a, b in zip(own, thompson, strict=True)]
    header = ["Agent", "Median regret", "Mean", "Worst", f"Seeds of {seeds} that give up the best"]
    return table(header, [["Bandit", *shown], ["Thompson sampling", *thompson]])


def regret_with_useless_keys(seed: int, is_revenue: bool, rounds: int) -> list[float]:
    """Regret as a share of uniform play's, without the keys and with them, on the same draws."""
    random, arms = np.random.default_rng(seed), list(range(5))
    rates = random.permutation([10, 10, 10, 12, 16] if is_revenue else [2, 2, 2, 3, 4]) / 1000
    amounts = random.lognormal(3, 1.5, (rounds, 1)) if is_revenue else 1.0
    rewards = (amounts * (random.random((rounds, 1)) < rates)).tolist()
    ages, devices = random.integers(18, 80, rounds), random.choice(["pc", "phone", "tv"], rounds)
    visitors = pd.DataFrame({"age": ages, "device": devices}).to_dict("records")
    shares = []
    for contexts in ([{}] * rounds, visitors):
        bandit, played = mlmdp.Bandit(seed=seed), []
        for context, row in zip(contexts, rewards, strict=True):
            played.append(arm := bandit.choose(context, arms).action)
            bandit.learn(context, arm, row[arm])
        shares.append((rates.max() - rates[played].mean()) / (rates.max() - rates.mean()))
    return shares


def useless_keys(seeds: int = 100, rounds: int = 100_000) -> str:
    rows = []
    for name, is_revenue in [("Rare clicks", False), ("Skewed revenue", True)]:
        cases = [(FIRST_SEED + i, is_revenue, rounds) for i in range(seeds)]
        without, with_keys = report.in_parallel(regret_with_useless_keys, cases).T
        ratio = with_keys.mean() / without.mean()
        error = np.std(with_keys - ratio * without, ddof=1) / without.mean() / np.sqrt(seeds)
        shown = f"{ratio - 1:+.0%} ± {error:.0%}" + target(ratio < 1.2, "under +20%")
        rows.append([name, without.mean(), with_keys.mean(), shown])
    return table(["Task", "Regret without a context", "With two useless keys", "Change"], rows)


def regret_after_narrow_contexts(seed: int, is_ladder: bool, early: int, late: int) -> float:
    random = np.random.default_rng(seed)
    xs = np.r_[random.uniform(0, 1, early), random.uniform(0, 2, late)]
    rates = np.c_[np.full(len(xs), 0.3), np.where(xs < 1, 0.28 - 0.2 * xs, 0.6)]
    clicked, played = (random.random((len(xs), 1)) < rates).astype(float).tolist(), []
    agent: Any
    if is_ladder:
        agent = mlmdp.LadderUCB(mlmdp.features.PerAction(2, 2), seed=seed)
        contexts, act = list(np.c_[np.ones(len(xs)), xs]), agent.act
    else:
        agent = mlmdp.Bandit(seed=seed)
        contexts, act = [{"x": x} for x in xs.tolist()], lambda x: agent.choose(x, [0, 1]).action
    for context, row in zip(contexts, clicked, strict=True):
        played.append(arm := act(context))
        agent.learn(context, arm, row[arm])
    return float((rates.max(axis=1) - rates[np.arange(len(xs)), played])[early:].sum())


def narrow_contexts(seeds: int = 10, early: int = 200_000, late: int = 50_000) -> str:
    cases = [(FIRST_SEED + i, ladder, early, late) for ladder in (0, 1) for i in range(seeds)]
    own, ladder = report.in_parallel(regret_after_narrow_contexts, cases).reshape(2, seeds)
    median = number(np.median(own)) + lost(np.median(own) > np.median(ladder))
    is_worse = max(own) > max(ladder)
    worst = number(max(own)) + lost(is_worse) + target(not is_worse, "LadderUCB's")
    rows = [["Bandit", median, worst], ["LadderUCB", np.median(ladder), max(ladder)]]
    return table(["Agent", "Median regret", "Worst seed's regret"], rows)


def play_matching(seed: int, length: int, same_space: bool, rounds: int) -> list[float]:
    """The share of the possible gain in the last third, ms a round, and the longest call's ms."""
    bandit, gains, times = mlmdp.Bandit(seed=seed), [], []
    for user, offer, rates, clicked in applications.matching(seed, length, same_space, rounds):
        began = time.perf_counter()
        item = bandit.choose(user, offer).action
        chosen = time.perf_counter()
        bandit.learn(user, item, clicked[item % 5])
        times += [chosen - began, time.perf_counter() - chosen]
        gains.append([rates[item % 5] - rates.mean(), rates.max() - rates.mean()])
    gain, possible = np.sum(gains[-rounds // 3 :], axis=0)
    return [gain / possible, 1000 * sum(times) / rounds, 1000 * max(times)]


def embeddings(seeds: int = 3, rounds: int = 3000) -> str:
    rows = []
    for same_space, length in itertools.product([True, False], [16, 384, 1536]):
        found = [play_matching(FIRST_SEED + i, length, same_space, rounds) for i in range(seeds)]
        (share, each, _), longest = np.median(found, axis=0), np.max(found, axis=0)[2]
        rows.append([
            "The same" if same_space else "Different", length,
            f"{share:.0%}" + target(share >= 0.8, "80%"),
            f"{each:.2f}" + target(each < 1, "under 1 ms"),
            f"{longest:.0f}" + target(longest < 100, "under 100 ms"),
        ])  # fmt: skip
    header = ["Spaces", "Numbers", "Share of the possible gain", "ms per round"]
    return table([*header, "Longest call (ms)"], rows)


def batch_times(frame: pd.DataFrame, offer: dict[str, Any], rewards: Any) -> list[list[float]]:
    """For choosing and for learning: the seconds of the batch, of `to_dict`, and of the loop."""

    def timed(work: Callable[[], Any]) -> tuple[Any, float]:
        began = time.perf_counter()
        return work(), time.perf_counter() - began

    arms, labels = np.arange(len(frame)) % len(offer), list(offer)
    actions, earned = [labels[arm] for arm in arms], rewards[np.arange(len(frame)), arms].tolist()
    features = offer if any(offer.values()) else None
    bandit, looped = mlmdp.Bandit(seed=0), mlmdp.Bandit(seed=0)
    rows, converting = timed(lambda: frame.to_dict("records"))
    log = zip(rows, actions, earned, strict=True)
    _, learn_batch = timed(lambda: bandit.learn_batch(frame, actions, earned, features=features))
    _, learn = timed(lambda: [looped.learn(x, a, y, offer[a]) for x, a, y in log])
    duplicate, shown = copy.copy(bandit), features or labels
    _, choose_batch = timed(lambda: bandit.choose_batch(frame, shown))
    _, choose = timed(lambda: [duplicate.choose(row, shown) for row in rows])
    return [[choose_batch, converting, choose], [learn_batch, converting, learn]]


def batches(n_rows: int = 100_000, turns: int = 5) -> str:
    rows = []
    for described, task in [
        ("None", clicks(FIRST_SEED, 0.2, n_rows)),
        ("2 for each action", turnover(FIRST_SEED, n_rows, 10, n_rows + 1)),
    ]:
        frame, rewards = pd.DataFrame(task["contexts"]), np.array(task["rewards"])
        offer = offer if isinstance(offer := task["offers"][0], dict) else dict.fromkeys(offer)
        times = np.transpose([batch_times(frame, offer, rewards) for _ in range(turns)], (1, 2, 0))
        for name, (batch, converting, loop) in zip(["choose", "learn"], times, strict=True):
            ratio = np.median((converting + loop) / batch)
            rows.append([
                f"`{name}_batch`", described, f"{n_rows / np.median(batch):,.0f}/s",
                f"{number(ratio)}×" + target(ratio >= 5, "5×"),
                f"{number(np.median(loop / batch))}×",
            ])  # fmt: skip
    header = ["Method", "Features", "Rows", "Speed-up, with `to_dict`", "Without it"]
    return table(header, rows)


def memory() -> str:
    """Every round has a new visitor, a new key and ten new actions, each with a new tag."""
    bandit, rows, began = mlmdp.Bandit(seed=0), [], time.perf_counter()
    contexts, _ = applications.visitors(np.random.default_rng(0), 1000)
    for start, end in itertools.pairwise([0, 1000, 10_000, 30_000, 100_000]):
        for t in range(start, end):
            context = contexts[t % 1000] | {"visitor": f"v{t}", f"saw{t}": 1}
            offer = {f"{t}.{a}": {"tag": f"t{t}.{a}", "place": a} for a in range(10)}
            bandit.learn(context, bandit.choose(context, offer).action, t % 7 == 0)
        seconds, began = time.perf_counter() - began, time.perf_counter()
        rows.append([end, bandit.memory / 1e6, 1e6 * seconds / (end - start)])
    return table(["Rounds", "Memory (MB)", "µs per round"], rows)


if __name__ == "__main__":
    sections = [
        regrets, without_context, close_arms, useless_keys, narrow_contexts, embeddings, speed,
        large_offer, batches, memory,
    ]  # fmt: skip
    report.run_sections("docs/benchmarks/bandit.md", sections, sys.argv[1:])
