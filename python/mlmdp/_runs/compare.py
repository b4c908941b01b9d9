"""`compare`: running several agents over seeds and a grid of settings."""

from __future__ import annotations

import functools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from mlmdp._agents.base import Agent
from mlmdp._runs.comparison import Comparison, RunRecord
from mlmdp._runs.env_source import EnvSource, sampled
from mlmdp._runs.make import make_agent
from mlmdp._runs.parameter_grid import Entry, entries
from mlmdp._runs.run import count_episodes, run
from mlmdp._runs.run_identity import settings_identity, with_own_code
from mlmdp._support import checks, files
from mlmdp._support.csv_output import write_csv
from mlmdp._support.digest import fingerprint
from mlmdp._support.version import VERSION
from mlmdp.envs._identity import Identity

_TABLES = ("summary", "runs", "curves")
FILES = (*(f"{table}.csv" for table in _TABLES), "curves.png")


def _play(
    key: str, source: EnvSource, entry: Entry, seed: int, episodes: int
) -> tuple[str, RunRecord]:
    with source.open() as env:
        result = run(make_agent(entry.agent, env, seed, **entry.settings), env, episodes, seed)
    return key, {
        "figures": result.to_dict(),
        "curve": [None if column is None else column.tolist() for column in result.curve],
        "yardsticks": [result.optimal_return, result.uniform_return],
    }


def _finished(path: Path) -> RunRecord | None:
    try:
        saved = json.loads(path.read_text())
        return dict(saved["run"]) if saved["digest"] == fingerprint(saved["run"]) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None  # never run, or damaged: run it again


def _prepare(out: files.FilePath) -> Path:
    folder = Path(out)
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    for name in ("runs/run.json", *FILES):
        files.check_writable(folder / name)
    return folder


def _known_as(task: Identity, env: Any, agent: Agent, entry: Entry, episodes: int) -> str | None:
    """A digest of all but the seed that an entry's figures depend on; None if in doubt."""
    parts, ambiguity = with_own_code(task, agent, env)
    if ambiguity:
        warnings.warn(f"no finished run is kept or reused, as {ambiguity}", stacklevel=3)
        return None
    # What is not given may follow the seed, as the default features do.
    given = sorted(key for key, value in entry.settings.items() if value is not None)
    return fingerprint(
        parts, settings_identity(agent, episodes=episodes), given, entry.label, VERSION
    )


def _as_finished(calls: list[Any], jobs: int | None) -> Iterator[tuple[str, RunRecord]]:
    # By default joblib passes large arrays as read-only maps, which an environment may not expect.
    pool = functools.partial(joblib.Parallel, jobs, max_nbytes=None)
    try:
        parallel = pool(return_as="generator_unordered", batch_size=1)
    except ValueError:  # a back end that only returns whole lists gets short ones
        size = joblib.effective_n_jobs(jobs)
        for start in range(0, len(calls), size):
            yield from pool()(calls[start : start + size])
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
        The agents' names, as for `make_agent`.
    seeds : int
        The number of runs of each agent and setting.
    episodes : int, optional
        The length of each run, as for `run`.
    horizon : int, optional
        The length of an episode; by default the environment's time limit.
    settings, grid : mapping
        Values, and lists of values to try in every combination. Each reaches the agents that
        take it.
    jobs : int, optional
        Runs at a time; -1 for all processors. The results do not depend on it.
    out : path, optional
        A folder for summary.csv, runs.csv, curves.csv and curves.png. Runs that it already
        holds are not done again, if they are sure to be of the same task.
    title : str, optional
        For the table and the plot; by default the environment's name.
    progress : bool
        Show a progress bar if standard error is a terminal.
    """
    covered = entries(agents, {"horizon": horizon, **(settings or {})}, grid or {})
    if jobs is not None and not checks.whole("jobs", jobs, -1):
        raise ValueError("jobs is 0: give at least 1, or -1 for all processors")
    seeds = checks.whole("seeds", seeds, 1, 10**6)
    planned, kept = dict[str, tuple[Entry, int]](), set[str]()
    with sampled(env, horizon) as (source, sample, identify):
        episodes = count_episodes(sample, episodes)
        name = getattr(sample.unwrapped.spec, "id", type(sample.unwrapped).__name__)
        task = None if out is None else identify()
        for entry in covered:  # bad settings fail here, before anything runs
            agent = make_agent(entry.agent, sample, 0, **entry.settings)
            digest = task and _known_as(task, sample, agent, entry, episodes)
            runs = {
                fingerprint(digest or entry.label, seed): (entry, seed) for seed in range(seeds)
            }
            planned |= runs
            kept.update(runs if digest else ())

    folder = None if out is None else _prepare(out)
    paths = {key: folder / "runs" / f"{key}.json" for key in kept} if folder else {}
    done = {key: record for key, path in paths.items() if (record := _finished(path))}
    calls = [
        joblib.delayed(_play)(key, source, *planned[key], episodes)
        for key in planned
        if key not in done
    ]
    for key, record in tqdm(
        _as_finished(calls, jobs), total=len(planned), initial=len(done), unit=" runs",
        disable=None if progress else True, leave=False,
    ):  # fmt: skip
        done[key] = record
        if key in paths:
            with files.replacing(paths[key]) as file:
                file.write(json.dumps({"digest": fingerprint(record), "run": record}).encode())

    title = title or (env if isinstance(env, str) else name)
    comparison = Comparison(title, [(*planned[key], done[key]) for key in planned])
    if folder is not None:
        for table in _TABLES:
            frame = getattr(comparison, table)
            write_csv(folder / f"{table}.csv", frame.columns, frame.itertuples(index=False))
        comparison.plot(folder / "curves.png")
    return comparison
