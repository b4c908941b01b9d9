"""The summaries that the commands print."""

from __future__ import annotations

import textwrap
from argparse import Namespace
from typing import Any

from mlmdp._agents.base import Agent
from mlmdp._runs.advice import advice, measure_uniform, number
from mlmdp._runs.result import Result


def _table(title: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"  {name:<22}{text}" for name, text in rows)])


def _source(name: str) -> str:
    return "standard input" if name == "-" else name


def describe(args: Namespace, agent: Agent, env: Any, result: Result) -> str:
    uniform, measured = result.uniform_return, ""
    if uniform is None:
        uniform, episodes = measure_uniform(agent, env, args.seed, args.masks, result.seconds)
        measured = f" (measured over {episodes:,} episodes)"
    unknown = "unknown: the task shows no model"
    rows = [
        ("return, last fifth", number(result.final_return)),
        ("return, whole run", number(result.mean_return)),
        (
            "optimal play",
            unknown if result.optimal_return is None else number(result.optimal_return),
        ),
        ("uniform play", number(uniform) + measured),
    ]
    if result._evaluations:
        episode, _, mean, low, high = max(result._evaluations, key=lambda row: (row[2], row[0]))
        interval = f" ({number(low)} to {number(high)})" if low < high else ""
        rows[2:2] = [
            ("best evaluation", f"{number(mean)}{interval}, after {episode:,.0f} episodes"),
            ("last evaluation", number(result._evaluations[-1][2])),
        ]
    if args.label is not None:
        label, share = env._majority()
        rows.append(("majority label", f"{number(share)} (always {label})"))
    if result.regret is not None:
        each = number(result.regret / result.episodes)
        rows.append(("regret", f"{number(result.regret)} ({each} an episode)"))
    rows += [
        ("stored", f"{result.stored:,} of {result.steps:,} transitions"),
        ("time", f"{result.seconds:.2f} s on the {result.kernel} kernel"),
    ]
    title = f"{args.agent} on {_source(args.env)}"
    title += f": {result.episodes:,} episodes, horizon {agent.horizon}"
    tip = advice(agent, env, result, uniform)
    return _table(title, rows) + (
        "\n\n" + textwrap.fill(tip, 88, break_on_hyphens=False) if tip else ""
    )


def describe_play(args: Namespace, result: Result) -> str:
    from mlmdp._support.intervals import half_width  # SciPy, which `run` need not wait for

    rows = [("mean return", number(result.mean_return))]
    # In a long run these are the means of equal shares, but for the last.
    returns = result.curve.mean_return
    if len(returns) > 1:
        half = float(half_width(returns))
        ends = (number(result.mean_return + side * half) for side in (-1, 1))
        rows.append(("95% interval", " to ".join(ends)))
    if 1 < len(returns) == result.episodes:
        rows.append(("worst and best", f"{number(returns.min())} and {number(returns.max())}"))
    if result.optimal_return is not None:
        rows.append(("optimal play", number(result.optimal_return)))
    return _table(f"{args.agent}, frozen, on {args.env}: {result.episodes:,} episodes", rows)


def describe_replay(args: Namespace, result: Any) -> str:
    interval = "none from one row"
    if result.interval:
        interval = " to ".join(map(number, result.interval))
    return _table(
        f"{args.agent} replayed on {_source(args.file)}",
        [
            ("mean reward", number(result.mean_return)),
            ("95% interval", interval),
            ("rows used", f"{result.used:,} of {result.rows:,}"),
            ("the log's own mean", number(result.logged_return)),
        ],
    ) + (
        "\n\nThis agent was still learning, and the interval leaves out how much its runs differ,"
        "\nso it holds less often than 95%. `mlmdp evaluate` estimates what the finished policy"
        "\nwould earn, from every row."
    )
