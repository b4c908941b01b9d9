"""Several agents, over seeds and a grid of settings."""

from __future__ import annotations

import copy
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from mlmdp import envs
from mlmdp._runs.checkpoint import run_identity
from mlmdp._runs.comparison import Comparison, Entry, Record
from mlmdp._runs.make import check_env, make_agent, setting_names
from mlmdp._runs.run import count_episodes, run
from mlmdp._support import checks, files
from mlmdp._support.csv_output import write_csv
from mlmdp._support.digest import fingerprint
from mlmdp._support.version import VERSION


def _entries(agents: Any, settings: Mapping[str, Any], grid: Mapping[str, Any]) -> list[Entry]:
    names = agents.split(",") if isinstance(agents, str) else list(agents)
    if not names:
        raise ValueError("there is no agent to compare: name at least one")
    known = {name: [*setting_names(name), "features"] for name in names}
    for key in (*settings, *grid):
        checks.choice("setting", key, sorted(set().union(*known.values()) - {"seed"}))
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"the grid's {key} is {values!r}: give a list of values")
    entries = {}
    for name, keys in known.items():
        fixed = {key: value for key, value in settings.items() if key in keys}
        own = dict(agents[name]) if isinstance(agents, Mapping) else {}
        varied = [key for key in grid if key in keys]
        for values in itertools.product(*(grid[key] for key in varied)):
            shown = own | dict(zip(varied, values, strict=True))
            entry = Entry(name, fixed | shown, shown)
            entries[entry.label] = entry
    return list(entries.values())


def _play(key: str, task: Any, entry: Entry, seed: int, episodes: int) -> tuple[str, Record]:
    env = task() if callable(task) else copy.deepcopy(task)
    result = run(make_agent(entry.agent, env, seed, **entry.settings), env, episodes, seed)
    return key, {
        "figures": result.to_dict(),
        "curve": [None if column is None else column.tolist() for column in result.curve],
        "yardsticks": [result.optimal_return, result.uniform_return],
    }


def _finished(path: Path) -> Record | None:
    try:
        saved = json.loads(path.read_text())
        return dict(saved["run"]) if saved["digest"] == fingerprint(saved["run"]) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # never run, or damaged: run it again


def _as_finished(calls: list[Any], jobs: int | None) -> Iterator[tuple[str, Record]]:
    try:
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # a back end that only returns whole lists gets short ones
        size = joblib.effective_n_jobs(jobs)
        for start in range(0, len(calls), size):
            yield from joblib.Parallel(jobs)(calls[start : start + size])
    else:
        yield from parallel(calls)


def compare(
    env: Any,
    agents: Sequence[str] | Mapping[str, Mapping[str, Any]],
    seeds: int = 5,
    episodes: int | None = None,
    *,
    horizon: int | None = None,
    settings: Mapping[str, Any] | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    jobs: int | None = None,
    out: files.FilePath | None = None,
    title: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Run each agent on seeds 0, 1, ..., in parallel on joblib's current back end.

    Parameters
    ----------
    env : str, gymnasium.Env or callable
        A name for `mlmdp.envs.make`; an environment, of which each run gets a copy; or a
        function that makes one.
    agents : sequence of str, or mapping from name to settings
    seeds, episodes, horizon : int
    settings, grid : mapping
        Values, and lists of values to try in every combination. Each reaches the agents that
        take it.
    jobs : int, optional
        Runs at a time; -1 for all processors. The results do not depend on it.
    out : path, optional
        A folder for summary.csv, runs.csv, curves.csv and curves.png. Runs that it already
        holds are not done again.
    title : str, optional
    progress : bool
        Show a progress bar if standard error is a terminal.
    """
    entries = _entries(agents, {"horizon": horizon, **(settings or {})}, grid or {})
    if jobs is not None and not checks.whole("jobs", jobs, -1):
        raise ValueError("jobs is 0: give at least 1, or -1 for all processors")
    task = envs.make(env, horizon) if isinstance(env, str) else env
    sample = task() if callable(task) else task
    check_env(sample)
    episodes, seeds = count_episodes(sample, episodes), checks.whole("seeds", seeds, 1, 10**6)
    planned = {}
    for entry in entries:  # bad settings fail here, before anything runs
        agent = make_agent(entry.agent, sample, 0, **entry.settings)
        identity = run_identity(agent, sample, episodes=episodes, release=VERSION)
        for seed in range(seeds):
            planned[fingerprint(identity, entry.label, seed)] = entry, seed

    folder, done = None if out is None else Path(out), {}
    if folder is not None:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
        done = {key: r for key in planned if (r := _finished(folder / "runs" / f"{key}.json"))}
    calls = [
        joblib.delayed(_play)(key, task, *planned[key], episodes)
        for key in planned
        if key not in done
    ]
    for key, record in tqdm(
        _as_finished(calls, jobs), total=len(planned), initial=len(done), unit=" runs",
        disable=None if progress else True, leave=False,
    ):  # fmt: skip
        done[key] = record
        if folder is not None:
            with files.replacing(folder / "runs" / f"{key}.json") as file:
                file.write(json.dumps({"digest": fingerprint(record), "run": record}).encode())

    name = (
        env if isinstance(env, str) else getattr(sample.spec, "id", type(sample.unwrapped).__name__)
    )
    comparison = Comparison(title or name, [(*planned[key], done[key]) for key in planned])
    if folder is not None:
        for table in ("summary", "runs", "curves"):
            frame = getattr(comparison, table)
            write_csv(folder / f"{table}.csv", frame.columns, frame.itertuples(index=False))
        comparison.plot(folder / "curves.png")
    return comparison
