"""The commands run, play, compare, verify and info. Those for logs are in `table_commands`.

Each prints its results to `output`. Whatever else is printed goes to standard error.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import inspect
import json
import os
import platform
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from mlmdp._agents import bandit, load, offline_policy
from mlmdp._cli.arguments import TABLE_OPTIONS
from mlmdp._cli.streams import GIF, MODEL, PICTURE, check_outputs, tell, without_nan
from mlmdp._support.version import VERSION
from mlmdp.envs._registry import BUILT_IN, is_file
from mlmdp_fast.common import kernels

if TYPE_CHECKING:
    from mlmdp._runs.verify_cases import Case


def open_task(args: Namespace, many: bool = False) -> Any:
    """The environment that the arguments name. A table also caps `args.episodes`.

    With `many`, a named task is returned as a function that makes it, so that each run has its own.
    """
    from mlmdp.envs._lookup import make, maker

    settings = dict(args.env_set)
    if args.label is None:
        if is_file(args.env) or args.env == "-":
            raise ValueError(f"{args.env} is a table: name its label, with --label NAME|first|last")
        if Path(args.env).suffix.lower() in (".csv", ".tsv", ".txt", ".data"):
            raise ValueError(f"{args.env}: no such file")
        if args.header is not None or any(getattr(args, name) for name in TABLE_OPTIONS):
            raise ValueError(f"{args.env} is not a table: leave out the options for tables")
        built_in = BUILT_IN.get(args.env)
        if built_in and built_in.length_setting and args.episodes is not None:
            settings.setdefault(built_in.length_setting, max(args.episodes, 1))
        settings = {"horizon": args.horizon} | settings
        if many and args.env_grid:
            return functools.partial(make, args.env, **settings)
        return (maker if many else make)(args.env, **settings)
    if settings or args.horizon not in (None, 1):
        raise ValueError("a table is a bandit with no settings: leave out --horizon and --env-set")
    from mlmdp._cli.table_commands import labelled

    table = labelled(args)
    if args.episodes is not None and args.episodes > table._length:
        tell([f"a table is played once, so the run ends after {table._length:,} rounds"])
        args.episodes = None
    return table


def _agent(name: str, env: Any, args: Namespace) -> Any:
    from mlmdp._runs.make import make_agent

    return make_agent(name, env, **{"seed": args.seed, **dict(args.set)})


def run(args: Namespace, output: TextIO) -> None:
    from mlmdp._runs.result import CurveSet
    from mlmdp._runs.run import run as learn

    check_outputs([args.env], [(args.save, MODEL), (args.checkpoint, MODEL), (args.plot, PICTURE)])
    if args.plot:
        from mlmdp._runs import plot

        plot.check_path(args.plot)
    if ":" in args.agent:
        raise ValueError(
            f"{args.agent} is an agent of your own: give it to mlmdp compare --agents, or in "
            "Python to mlmdp.run"
        )
    names = "masks", "checkpoint", "steps", "evaluate_every", "evaluate_episodes", "stop_at"
    options = {name: x for name in (*names, "log_dir") if (x := getattr(args, name)) is not None}
    with open_task(args) as env:
        agent = _agent(args.agent, env, args)
        result = learn(agent, env, args.episodes, args.seed, progress=True, **options)
        if args.save:
            (result.best or agent).save(args.save)
            if result.best:
                tell([f"saved the frozen agent of the best evaluation to {args.save}"])
        if args.json:
            more = {"evaluations": result.evaluations.to_dict("records")} if result.best else {}
            print(json.dumps(result.to_dict() | without_nan(more)), file=output)
        else:
            from mlmdp._cli.summary import describe

            print(describe(args, agent, env, result), file=output)
    if args.plot:
        task = CurveSet({args.agent: [result.curve]}, result.optimal_return, result.uniform_return)
        plot.draw(args.plot, Path(args.env).name, {"": task}, evaluations=result._evaluations)


def play(args: Namespace, output: TextIO) -> None:
    from mlmdp._cli.summary import describe_play
    from mlmdp._runs.playback import play_back

    check_outputs([args.agent], [(args.gif, GIF)])
    if is_file(args.env):
        raise ValueError(f"{args.env} is a file: give AGENT first, and use predict for a table")
    settings = dict(args.env_set)
    horizon = settings.pop("horizon", args.horizon)
    if args.gif:
        for driver in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER"):  # pygame complains without a screen
            os.environ.setdefault(driver, "dummy")
    result = play_back(
        load(args.agent), args.env, settings, args.episodes, args.seed, horizon, args.masks,
        args.gif,
    )  # fmt: skip
    print(json.dumps(result.to_dict()) if args.json else describe_play(args, result), file=output)
    if args.gif:
        tell([f"wrote the first episode to {args.gif}, as a GIF"])


def _agent_maker(name: str) -> Any:
    """The name of one of the library's agents, or what MODULE:CLASS names."""
    module, colon, attribute = name.partition(":")
    if not colon:
        return name
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    found = getattr(importlib.import_module(module.removesuffix(".py")), attribute, None)
    if not callable(found):
        raise ValueError(f"{module} has no class or function {attribute}: give MODULE:CLASS")
    return found


@contextlib.contextmanager
def _tracing(agents: list[Any]) -> Iterator[None]:
    """Show where an error arose if that is in the user's own agent, here or in a worker."""
    modules = [inspect.getmodule(agent) for agent in agents if callable(agent)]
    try:
        yield
    except (ValueError, TypeError, OSError, ImportError):
        trace = traceback.format_exc()
        if any(f'"{getattr(module, "__file__", "")}"' in trace for module in modules):
            print(trace, file=sys.stderr)
        raise


def compare(args: Namespace, output: TextIO) -> None:
    from mlmdp._runs.compare import FILES
    from mlmdp._runs.compare import compare as compare_agents

    written = [os.path.realpath(Path(args.out, name)) for name in FILES] if args.out else []
    if os.path.realpath(args.env) in written:
        raise ValueError(f"{args.env} would be overwritten: name another folder with --out")
    with contextlib.ExitStack() as stack:
        if args.env_grid and args.label is not None:
            raise ValueError("a table is a bandit with no settings: leave out --env-grid")
        if args.log_axes and not args.out:
            raise ValueError("--log-axes is for the plot: add --out DIR")
        env = open_task(args, many=True)
        if args.dask:
            import joblib

            try:
                from distributed import Client
            except ImportError:
                raise ImportError("--dask needs Dask: pip install 'dask[distributed]'") from None
            stack.enter_context(Client(args.dask, timeout=10))
            stack.enter_context(joblib.parallel_config(backend="dask", n_jobs=-1))
        agents = [_agent_maker(name.strip()) for name in args.agents.split(",")]
        stack.enter_context(_tracing(agents))
        comparison = compare_agents(
            env, agents, args.seeds, args.episodes, env_grid=dict(args.env_grid), masks=args.masks,
            settings=dict(args.set), grid=dict(args.grid), jobs=args.jobs, out=args.out,
            title=Path(args.env).name, progress=True,
        )  # fmt: skip
    print(comparison, file=output)
    if args.log_axes:
        comparison.plot(Path(args.out, FILES[-1]), log_x=True, log_y=True)
    if args.out:
        tell([f"wrote {', '.join(FILES[:-1])} and {FILES[-1]} in {args.out}"])


def _report_differences(cases: list[Case], args: Namespace, output: TextIO) -> int:
    for label, first_difference in cases:
        difference = first_difference(args.episodes, args.seed)
        print(f"{label}: {difference or 'ok'}", file=output)
        if difference is not None:
            return 1
    print(f"core and reference agree on the {kernels.current()} kernel", file=output)
    return 0


def verify(args: Namespace, output: TextIO) -> int:
    from mlmdp._runs.verify import verify as first_difference
    from mlmdp._runs.verify_cases import make_bandit, offline_case, standard_cases

    if args.episodes is None:
        args.episodes = 200
    if args.env is not None:
        name = args.agent or "sup-lsvi-ucb"
        with open_task(args) as env:
            if name == offline_policy.NAME:
                case = offline_case(f"{name} on {args.env}", env, dict(args.set))
                return _report_differences([case], args, output)
            is_bandit = name == bandit.NAME
            agent = make_bandit(args.seed, dict(args.set)) if is_bandit else _agent(name, env, args)
            check = functools.partial(first_difference, agent, env)
            return _report_differences([(f"{name} on {args.env}", check)], args, output)
    if args.horizon or args.env_set or (args.set and not args.agent):
        raise ValueError("--horizon and --env-set need an ENV, and --set an ENV or an --agent")
    return _report_differences(standard_cases(args.agent, args.seed, dict(args.set)), args, output)


def info(args: Namespace, output: TextIO) -> None:
    print(
        f"mlmdp-fast {VERSION}\n"
        f"kernel: {kernels.current()} (available: {', '.join(kernels.available())})\n"
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}",
        file=output,
    )
