"""The commands `evaluate`, `replay` and `predict`, and the reading of a table for `run`.

They are apart from `commands` because they need pandas, which is slow to import.
"""

from __future__ import annotations

import dataclasses
import json
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from mlmdp._cli.streams import MODEL, PICTURE, TEXT, check_outputs, tell, without_nan
from mlmdp._cli.summary import describe_replay
from mlmdp._support import csv_output, files
from mlmdp._support.notes import TableWarning
from mlmdp.tables import LabelledTable
from mlmdp.tables._encoding.dataset import CommaSeparated, ReadOptions
from mlmdp.tables._io.number_formats import exact_cell
from mlmdp.tables._offpolicy.episode_columns import EpisodeKeys
from mlmdp.tables._offpolicy.evaluate import LogArguments, evaluate_table
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.replay import LogTrainer
from mlmdp.tables._predict import predictions

_OPTIONAL_FIGURES = "logging_verdict", "decisions", "clusters"
_OTHER_FORMATS = {".json", ".jsonl", ".xlsx", ".xls", ".parquet", ".gz", ".zip"}


def read_options(args: Namespace) -> ReadOptions:
    options = ReadOptions(
        header=args.header, encoding=args.encoding, decimal=args.decimal, sheet=args.sheet
    )
    if "drop" not in args:
        return options
    drop, features = (
        [CommaSeparated(names) for names in flag] for flag in (args.drop, args.features)
    )
    return dataclasses.replace(options, drop=drop, features=features or None, types=dict(args.type))


def print_notes(args: Namespace, notes: list[str], columns: Mapping[str, str]) -> None:
    tell(
        [f"column {name}: {description}" for name, description in columns.items() if args.verbose]
        + notes
    )


def labelled(args: Namespace) -> LabelledTable:
    """The table that a command names as its task. Its notes are printed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)  # they are among the notes
        table = LabelledTable(args.env, args.label, linear=args.linear, **vars(read_options(args)))
    print_notes(args, table.notes, table.columns)
    return table


def _log_arguments(args: Namespace) -> LogArguments:
    return (
        args.file, args.action, args.reward, args.propensity, read_options(args), args.available,
        args.blank_reward, args.blank_action,
    )  # fmt: skip


def evaluate(args: Namespace, output: TextIO) -> None:
    if args.save and (args.model or args.policy is not None):
        flag = "--model" if args.model else "--policy"
        raise ValueError(f"with {flag} no policy is learned: leave out --save, or {flag}")
    check_outputs(
        [args.file, args.model, args.action_features], [(args.save, MODEL), (args.plot, PICTURE)]
    )
    if args.plot:
        from mlmdp._runs import plot

        plot.check_path(args.plot)
    report = evaluate_table(
        _log_arguments(args), EpisodeKeys(args.episode, args.step, args.done), args.seed,
        args.model, args.half_life, args.action_features,
        policy=args.policy, cluster=args.cluster, weight=args.weight,
    )  # fmt: skip
    print_notes(args, report.notes, report.columns)
    if args.save:
        report.agent.save(args.save)
        tell([f"saved the policy from all {report.rows:,} rows to {args.save}"])
    if args.json:
        names = "rows effective_rows value interval baselines intervals verdict notes columns"
        names += " episodes effective_episodes" * bool(report.episodes)
        names += "".join(f" {name}" for name in _OPTIONAL_FIGURES if getattr(report, name))
        figures = {name: getattr(report, name) for name in names.split()}
        print(json.dumps(without_nan(figures)), file=output)
    else:
        print(report, file=output)
    if args.plot:
        report.plot(args.plot)


def replay(args: Namespace, output: TextIO) -> None:
    if args.train and not args.save:
        raise ValueError("--train would leave nothing behind: add --save FILE")
    check_outputs([args.file], [(args.save, MODEL)])
    settings = dict(args.set) | ({} if args.half_life is None else {"half_life": args.half_life})
    log = Log(*_log_arguments(args), settings.get("half_life"))
    trainer = LogTrainer(log, args.agent, args.seed, args.linear, settings)
    result, notes = None, log.notes
    try:
        if not args.train:
            result = trainer.run_replay()
            notes = result.notes
    finally:  # the notes may explain why no row could be used
        print_notes(args, notes, log.dataset.descriptions)
    if args.save:
        agent = trainer.train()
        agent.save(args.save)
        tell([f"trained on all {log.n_rows:,} rows, and saved to {args.save}"])
    if result is None:
        figures = {"rows": log.n_rows, "stored": agent.stored}
    else:
        names = ("rows", "used", "mean_return", "interval", "logged_return")
        figures = {name: getattr(result, name) for name in names}
    if args.json:
        print(json.dumps(figures), file=output)
    elif result is not None:
        print(describe_replay(args, result), file=output)


def _json_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """A JSON array of objects, with one object on each line."""
    for i, row in enumerate(rows):
        record = dict(zip(header, without_nan(row), strict=True))
        yield (",\n" if i else "[\n") + json.dumps(record, default=exact_cell)
    yield "\n]\n"


def predict(args: Namespace, output: TextIO) -> None:
    check_outputs([args.model, args.file], [(args.out, TEXT)])
    keep = [CommaSeparated(names) for names in args.keep]
    found = predictions(args.model, args.file, read_options(args), args.available, keep, args.step)
    tell(found.notes)
    write = _json_lines if args.json else csv_output.csv_lines
    lines = write(found.names(args.scores), found.rows(args.scores))
    if args.out:
        suffix = Path(args.out).suffix.lower()
        if suffix in _OTHER_FORMATS and not (args.json and suffix == ".json"):
            tell([f"warning: {args.out} holds {'JSON' if args.json else 'CSV'} text, not {suffix}"])
        files.write_text(args.out, lines)
    else:
        output.writelines(lines)
