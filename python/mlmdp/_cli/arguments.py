"""The commands' arguments and help. Nothing slow is imported here, so that --help is quick."""

from __future__ import annotations

import argparse
import ast
import contextlib
from typing import Any

from mlmdp._agents import AGENTS, verifiable
from mlmdp._support.version import VERSION
from mlmdp.envs._registry import BUILT_IN

TABLE_OPTIONS = "drop", "features", "type", "linear", "verbose", "encoding", "decimal", "sheet"
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    with contextlib.suppress(ValueError, SyntaxError, MemoryError, RecursionError):
        return ast.literal_eval(text)
    return text


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form KEY=VALUE")
    return key.strip().replace("-", "_"), value.strip()


def _setting(text: str) -> tuple[str, Any]:
    key, value = _pair(text)
    return key, _value(value)


def _axis(text: str) -> tuple[str, list[Any]]:
    key, values = _pair(text)
    return key, [_value(value.strip()) for value in values.split(",")]


def _column_type(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form COL=number or COL=category")
    return name, kind.strip()


def _count(text: str) -> int:
    """A whole number, also as 1e6 or 1_000_000."""
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _seeds(text: str) -> int | list[int]:
    """Their number, or with a comma the seeds themselves."""
    if "," not in text:
        return _count(text)
    return [_count(seed) for seed in text.split(",") if seed.strip()]


def _add_grid(parser: Any, flag: str, whose: str) -> None:
    parser.add_argument(
        flag, type=_axis, action="append", default=[], metavar="KEY=V1,V2",
        help=f"values to try for a setting of {whose}; may be repeated",
    )  # fmt: skip


def _add_masks(parser: Any) -> None:
    parser.add_argument("--masks", action="store_true", help="obey the environment's action_mask")


def _add_training(parser: Any) -> None:
    group = parser.add_argument_group("training")
    group.add_argument(
        "--steps", type=_count, metavar="N", help="stop after the episode that reaches N steps"
    )
    group.add_argument(
        "--evaluate-every", type=_count, metavar="N",
        help="evaluate the frozen agent every N episodes; --save then saves the best",
    )  # fmt: skip
    group.add_argument(
        "--evaluate-episodes", type=_count, metavar="N", help="of each evaluation; default: 10"
    )
    group.add_argument(
        "--stop-at", type=float, metavar="RETURN",
        help="stop at an evaluation with this mean return; implies --evaluate-every 20",
    )  # fmt: skip
    group.add_argument("--log-dir", metavar="DIR", help="a folder for TensorBoard's logs")


def _add_episode_columns(parser: Any) -> Any:
    group = parser.add_argument_group("a log of episodes")
    group.add_argument(
        "--episode", metavar="COL", help="what an episode's rows share, such as an id"
    )
    group.add_argument("--step", metavar="COL", help="the step or time; default: the rows' order")
    group.add_argument("--done", metavar="COL", help="true in the row where an episode terminated")
    return group


def _add_settings(parser: Any, flag: str, help: str) -> None:
    parser.add_argument(
        flag, type=_setting, action="append", default=[], metavar="KEY=VALUE", help=help
    )


def _add_agent(parser: Any, to_verify: bool = False) -> None:
    names = verifiable() if to_verify else AGENTS
    default = "all, or sup-lsvi-ucb on an ENV" if to_verify else "ladder"
    parser.add_argument(
        "--agent", default=None if to_verify else default, metavar="NAME",
        help=f"{', '.join(names)} (default: {default})",
    )  # fmt: skip
    _add_settings(
        parser, "--set", "a setting of the agent, such as discount=0.999; may be repeated"
    )
    parser.add_argument("--seed", type=_count, default=0, metavar="S", help="default: 0")


def _add_names(parser: Any, flag: str, help: str) -> None:
    text = f"{help}, separated by commas"
    parser.add_argument(flag, action="append", default=[], metavar="COLS", help=text)


def _add_json(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print the results as one JSON object")


def _add_reading(parser: Any) -> None:
    group = parser.add_argument_group("files")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction,
        help="whether the first row holds column names; by default this is detected",
    )  # fmt: skip
    group.add_argument(
        "--encoding", metavar="NAME", help="a code page, such as cp1252; by default it is guessed"
    )
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--sheet", metavar="NAME", help="the sheet to read from a workbook")


def _add_columns(parser: Any, ladder: bool = True) -> Any:
    group = parser.add_argument_group("a table's columns")
    _add_names(group, "--drop", "columns to leave out")
    _add_names(group, "--features", "the only columns to learn from")
    group.add_argument(
        "--type", type=_column_type, action="append", default=[], metavar="COL=TYPE",
        help="treat a column as a number or a category; may be repeated",
    )  # fmt: skip
    if ladder:
        group.add_argument(
            "--linear", action="store_true",
            help="keep the agent linear in the columns, without random Fourier features",
        )  # fmt: skip
    group.add_argument("--verbose", action="store_true", help="list how each column was used")
    _add_reading(parser)
    return group


def _add_outcome_columns(group: Any, required: bool) -> None:
    group.add_argument("--action", required=required, metavar="COL", help="the logged action")
    group.add_argument(
        "--reward", required=required, metavar="COL", help="the reward that it earned"
    )
    group.add_argument("--available", metavar="COL", help="the available actions, as in tea|cola")
    group.add_argument(
        "--blank-reward", type=float, metavar="X", help="what a blank reward means, such as 0"
    )
    group.add_argument(
        "--blank-action", metavar="NAME", help="a name for the blank action, such as control"
    )


def _add_log(parser: Any) -> Any:
    parser.add_argument("file", metavar="FILE", help="the log, or - for standard input")
    group = parser.add_argument_group("the log")
    _add_outcome_columns(group, required=True)
    group.add_argument("--propensity", metavar="COL", help="the logged action's probability")
    group.add_argument(
        "--half-life", type=float, metavar="ROWS",
        help="keep the rows in order, and halve a row's weight for every ROWS rows after it",
    )  # fmt: skip
    return group


def _add_task(parser: Any, episodes: str, nargs: str | None = None, also: str = "") -> None:
    parser.add_argument(
        "env", metavar="ENV", nargs=nargs,
        help=f"a Gymnasium id, a table's path, {also}or one of {', '.join(BUILT_IN)}",
    )  # fmt: skip
    parser.add_argument("--episodes", type=_count, metavar="N", help=f"default: {episodes}")
    parser.add_argument(
        "--horizon", type=_count, metavar="H", help="an episode's steps; default: the time limit"
    )
    _add_settings(parser, "--env-set", "a setting of the task, such as eps_mis=0.1")
    _add_columns(parser).add_argument(
        "--label", metavar="COL", help="the column to predict: a name, first or last"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mlmdp", description="Linear agents for episodic reinforcement learning and bandits."
    )
    parser.add_argument("--version", action="version", version=f"mlmdp-fast {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    default_episodes = "1000, or the task's own length, such as a table's rows"

    def command(name: str, text: str, module: str = "commands") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(module=module)
        return added

    run = command("run", "train an agent on a task")
    _add_task(run, default_episodes)
    _add_agent(run)
    _add_masks(run)
    _add_training(run)
    _add_json(run)
    run.add_argument("--save", metavar="FILE", help="save the trained agent")
    run.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    run.add_argument("--plot", metavar="FILE", help="plot the learning curve (png, svg or pdf)")

    play = command("play", "evaluate a saved agent without training it")
    play.add_argument("agent", metavar="AGENT", help="a file from --save or --checkpoint")
    play.add_argument("env", metavar="ENV", help="a Gymnasium id or a built-in task")
    play.add_argument("--episodes", type=_count, default=20, metavar="N", help="default: 20")
    play.add_argument("--horizon", type=_count, metavar="H", help="default: the agent's")
    _add_settings(play, "--env-set", "a setting of the task, such as g=9.81")
    play.add_argument("--seed", type=_count, default=0, metavar="S", help="default: 0")
    _add_masks(play)
    _add_json(play)
    play.add_argument("--gif", metavar="FILE", help="record the first episode")

    compare = command("compare", "compare agents over seeds and settings")
    _add_task(compare, default_episodes)
    compare.add_argument(
        "--agents", required=True, metavar="A,B,C",
        help=f"{', '.join(AGENTS)}, or your own as MODULE:CLASS",
    )  # fmt: skip
    compare.add_argument(
        "--seeds", type=_seeds, default=5, metavar="N",
        help="their number, or a list such as 10,11; default: 5",
    )  # fmt: skip
    _add_settings(compare, "--set", "a setting of the agents that take it")
    _add_grid(compare, "--grid", "the agents")
    _add_grid(compare, "--env-grid", "the task")
    _add_masks(compare)
    compare.add_argument("--jobs", type=_count, metavar="J", help="parallel runs; -1 for all cores")
    compare.add_argument("--out", metavar="DIR", help="a folder for results and finished runs")
    compare.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")

    compare.add_argument("--log-axes", action="store_true", help="logarithmic axes in curves.png")

    diagnose = command(
        "diagnose", "measure how far a task is from linear in its features", "diagnose_command"
    )
    _add_task(diagnose, "enough for 40,000 steps", also="a log of episodes, ")
    _add_masks(diagnose)
    diagnose.add_argument(
        "--stationary", action=argparse.BooleanOptionalAction,
        help="whether all steps share their weights; by default this follows the task",
    )  # fmt: skip
    diagnose.add_argument("--seed", type=_count, default=0, metavar="S", help="default: 0")
    _add_json(diagnose)
    diagnose.add_argument("--plot", metavar="FILE", help="plot the findings (png, svg or pdf)")
    _add_outcome_columns(_add_episode_columns(diagnose), required=False)

    evaluate = command(
        "evaluate", "estimate what a policy learned from a log would earn", "table_commands"
    )
    log = _add_log(evaluate)
    log.add_argument("--action-features", metavar="FILE", help="a table with a row for each action")
    log.add_argument("--cluster", metavar="COL", help="what dependent rows share, such as an id")
    log.add_argument("--weight", metavar="COL", help="how many decisions each row stands for")
    _add_episode_columns(evaluate)
    evaluate.add_argument("--model", metavar="FILE", help="a saved model or Bandit to evaluate")
    evaluate.add_argument(
        "--policy", metavar="COL", help="a policy to evaluate, as its actions or probabilities"
    )
    evaluate.add_argument("--save", metavar="FILE", help="save the learned policy, for predict")
    evaluate.add_argument("--plot", metavar="FILE", help="plot the estimates (png, svg or pdf)")
    evaluate.add_argument("--seed", type=_count, default=0, metavar="S", help="default: 0")
    _add_json(evaluate)
    _add_columns(evaluate, ladder=False)

    replay = command("replay", "replay a log to an agent that learns as it goes", "table_commands")
    _add_log(replay)
    _add_agent(replay)
    replay.add_argument("--train", action="store_true", help="learn from every row; needs --save")
    replay.add_argument("--save", metavar="FILE", help="save the agent trained on every row")
    _add_json(replay)
    _add_columns(replay)

    predict = command("predict", "print a saved model's action for each row", "table_commands")
    predict.add_argument("model", metavar="MODEL", help="a file from --save")
    predict.add_argument("file", metavar="FILE", help="the new rows, or - for standard input")
    predict.add_argument("--out", metavar="FILE", help="default: standard output")
    _add_names(predict, "--keep", "columns to copy to the output, such as ids")
    predict.add_argument("--scores", action="store_true", help="add each action's estimate")
    predict.add_argument("--json", action="store_true", help="write a JSON array in place of CSV")
    predict.add_argument("--available", metavar="COL", help="the available actions, as in tea|cola")
    predict.add_argument(
        "--step", metavar="COL", help="each row's step, for a policy from episodes"
    )
    _add_reading(predict)

    verify = command("verify", "check the compiled agents against their NumPy references")
    _add_task(verify, "200", nargs="?")
    _add_agent(verify, to_verify=True)

    command("info", "show the version and the vector kernel in use")
    return parser
