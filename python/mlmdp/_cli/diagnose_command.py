"""The command `diagnose`, which takes a task or a table of logged episodes."""

from __future__ import annotations

import dataclasses
import json
from argparse import Namespace
from pathlib import Path
from typing import TextIO

from mlmdp._cli.commands import open_task
from mlmdp._cli.streams import PICTURE, check_outputs
from mlmdp._cli.table_commands import print_notes, read_options
from mlmdp._diagnosis.diagnose import diagnose_env, diagnose_log
from mlmdp._diagnosis.report import Diagnosis
from mlmdp._diagnosis.sources import features_for_log
from mlmdp._runs import plot
from mlmdp._support import checks
from mlmdp.envs._registry import is_file
from mlmdp.tables._offpolicy.episode_columns import EpisodeKeys
from mlmdp.tables._offpolicy.episode_table import episodes_of
from mlmdp.tables._offpolicy.log import Log

_FOR_LOGS = (
    "episode",
    "action",
    "reward",
    "step",
    "done",
    "available",
    "blank_reward",
    "blank_action",
)
_FOR_TASKS = "episodes", "horizon", "label"
_FIGURES = "eps_mis", "loss", "misfit", "misfit_interval", "episodes", "steps", "notes"


def _of_log(args: Namespace) -> Diagnosis:
    if None in (args.episode, args.action, args.reward):
        raise ValueError(
            "a log of episodes needs --episode, --action and --reward, and a labelled table "
            "--label: name those columns"
        )
    if args.env_set or args.masks or any(getattr(args, name) is not None for name in _FOR_TASKS):
        raise ValueError(
            "--episodes, --horizon, --env-set, --masks and --label are for a task: leave them out"
        )
    keys = EpisodeKeys(args.episode, args.step, args.done)
    table = Log(
        args.env, args.action, args.reward, None, read_options(args), args.available,
        args.blank_reward, args.blank_action, episodes=keys,
    )  # fmt: skip
    log = episodes_of(table)[0]
    # The second note is on how the episodes end, and on a policy that is not made here.
    print_notes(args, log.notes[:1] + log.notes[2:], table.dataset.descriptions)
    log, name = dataclasses.replace(log, notes=log.notes[1:2]), Path(args.env).name
    return diagnose_log(log, features_for_log(log, None), name, args.seed, args.stationary)


def diagnose(args: Namespace, output: TextIO) -> None:
    check_outputs([args.env], [(args.plot, PICTURE)])
    checks.seed(args.seed)
    if args.plot:
        plot.check_path(args.plot)
    is_table = args.env == "-" or is_file(args.env)
    if (is_table and args.label is None) or any(getattr(args, x) is not None for x in _FOR_LOGS):
        report = _of_log(args)
    else:
        with open_task(args) as env:
            report = diagnose_env(
                env, None, args.episodes, args.seed, args.horizon, args.stationary, args.masks,
                Path(args.env).name,
            )  # fmt: skip
    if args.json:
        figures = {name: getattr(report, name) for name in _FIGURES}
        print(json.dumps(figures | {"places": report.places.to_dict("records")}), file=output)
    else:
        print(report, file=output)
    if args.plot:
        report.plot(args.plot)
