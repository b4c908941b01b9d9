"""`compare`: running several agents over seeds and grids of settings."""

from __future__ import annotations

import functools
import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from tqdm import tqdm

from mlmdp._runs.comparison import Comparison, Run, RunRecord
from mlmdp._runs.env_source import EnvSource, sampled, with_settings
from mlmdp._runs.exploration_estimate import too_short
from mlmdp._runs.parameter_grid import Entry, describe, entries, points
from mlmdp._runs.run import player_for
from mlmdp._runs.run_identity import settings_identity, with_own_code
from mlmdp._runs.training import Training, count_episodes
from mlmdp._support import checks, files, threads
from mlmdp._support.csv_output import write_csv
from mlmdp._support.digest import fingerprint
from mlmdp._support.version import VERSION
from mlmdp.envs._identity import Identity

_TABLES = ("summary", "runs", "curves")
FILES = (*(f"{table}.csv" for table in _TABLES), "curves.png")


class _Setting(NamedTuple):
    """What all the runs at one point of the environment's grid share."""

    source: EnvSource
    episodes: int | None
    horizon: int | None
    masks: bool


def _play(key: str, setting: _Setting, entry: Entry, seed: int, jobs: int) -> tuple[str, RunRecord]:
    with threads.shared_among(jobs), setting.source.open() as env:
        agent = player_for(entry.make(env, seed), env, setting.horizon)
        if entry.factory:  # many agents explore by sampling it
            env.action_space.seed(int(checks.stream(seed, "agent").generate_state(1)[0]))
        result = Training(agent, env, setting.episodes, seed, setting.masks).play()
    return key, {
        "figures": result.to_dict() | {"memory": getattr(agent, "memory", None)},
        "curve": [None if column is None else column.tolist() for column in result.curve],
        "yardsticks": [result.optimal_return, result.uniform_return],
    }


def _seed_list(seeds: Any) -> list[int]:
    if isinstance(seeds, str) or not np.iterable(seeds):
        return list(range(checks.whole("seeds", seeds, 1, 10**6)))
    listed = [checks.whole("each seed", seed, 0, 2**128) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"seeds is {listed!r:.60}: give at least one, and none twice")
    return listed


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


def _known_as(task: Identity, env: Any, agent: Any, entry: Entry, setting: _Setting) -> str | None:
    """A digest of all but the seed that an entry's figures depend on; None if in doubt."""
    maker = {"maker": entry.factory.make, "settings": entry.settings} if entry.factory else {}
    parts, ambiguity = with_own_code(task, agent, env, maker)
    if ambiguity:
        warnings.warn(f"no finished run is kept or reused, as {ambiguity}", stacklevel=3)
        return None
    # What is not given may follow the seed, as the default features do.
    given = sorted(key for key, value in entry.settings.items() if value is not None)
    run = settings_identity(agent, episodes=setting.episodes, masks=setting.masks)
    return fingerprint(parts, run, given, entry.label, VERSION)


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
    agents: Sequence[str | Callable[..., Any]] | Mapping[Any, Any],
    seeds: int | Sequence[int] = 5,
    episodes: int | None = None,
    *,
    horizon: int | None = None,
    settings: Mapping[str, Any] | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    jobs: int | None = None,
    out: files.FilePath | None = None,
    title: str | None = None,
    progress: bool = False,
    env_grid: Mapping[str, Sequence[Any]] | None = None,
    masks: bool = False,
) -> Comparison:
    """Run each agent on each seed, in parallel on joblib's current back end.

    Parameters
    ----------
    env : str, gymnasium.Env or callable
        A name for `mlmdp.envs.make`; an environment, of which each run gets a copy; or a
        function that makes one.
    agents : sequence or mapping
        Each is a name for `make_agent`, or a class or function of your own, which is called as
        `Mine(env, seed, **settings)`. A mapping gives each agent settings of its own, or gives a
        name to such a class or function.
    seeds : int or sequence of int
        The seeds, or their number, which stands for 0, 1, 2 and so on.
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
    env_grid : mapping
        Lists of the environment's settings, to try in every combination. They are passed to
        `mlmdp.envs.make`, or to the function that `env` is.
    masks : bool
        Obey the environment's masks, as for `run`.
    """
    settings = {"horizon": horizon, **(settings or {})}
    covered = entries(agents, settings, grid or {})
    if jobs is not None and not checks.whole("jobs", jobs, -1):
        raise ValueError("jobs is 0: give at least 1, or -1 for all processors")
    seeds, masks = _seed_list(seeds), checks.flag("masks", masks)
    if settings["horizon"] is not None and "horizon" in (env_grid or {}):
        raise ValueError("the horizon is given twice: leave it to the environment's grid")
    planned, kept = dict[str, tuple[Run, _Setting]](), set[str]()
    for values, shown in points(env_grid or {}):
        with sampled(with_settings(env, horizon, values), horizon) as (source, sample, identify):
            setting = _Setting(source, count_episodes(sample, episodes), settings["horizon"], masks)
            name = getattr(sample.unwrapped.spec, "id", type(sample.unwrapped).__name__)
            task = None if out is None else identify()
            for entry in covered:  # bad settings fail here, before anything runs
                agent = player_for(entry.make(sample, 0), sample, setting.horizon)
                digest = task and _known_as(task, sample, agent, entry, setting)
                runs = {
                    fingerprint(digest or entry.label, *describe(shown), seed): (
                        Run(entry, shown, seed), setting,
                    )
                    for seed in seeds
                }  # fmt: skip
                planned |= runs
                kept.update(runs if digest else ())
                if message := too_short(agent, sample, setting.episodes, None, masks):
                    warnings.warn(f"{entry.label}: {message}", stacklevel=2)

    folder = None if out is None else _prepare(out)
    paths = {key: folder / "runs" / f"{key}.json" for key in kept} if folder else {}
    done = {key: record for key, path in paths.items() if (record := _finished(path))}
    at_once = min(joblib.effective_n_jobs(jobs), len(planned) - len(done))
    calls = [
        joblib.delayed(_play)(key, setting, run.entry, run.seed, at_once)
        for key, (run, setting) in planned.items()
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
    comparison = Comparison(title, [(run, done[key]) for key, (run, _) in planned.items()])
    if folder is not None:
        for table in _TABLES:
            frame = getattr(comparison, table)
            write_csv(folder / f"{table}.csv", frame.columns, frame.itertuples(index=False))
        comparison.plot(folder / "curves.png")
    return comparison
