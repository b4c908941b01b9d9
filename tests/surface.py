"""The public surface, as plain data. `python tests/surface.py` prints what a release adds.

Run it where every extra is installed, or merge the outputs of several environments.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import episode_logs
import numpy as np
import samples

import mlmdp
from mlmdp._cli import main
from mlmdp._cli.arguments import build_parser

MODULES = ["adapters", "envs", "features", "offline", "reference", "tables"]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def signature(function):
    """A parameter is its name, its kind and, if it has one, its default."""
    return {
        "parameters": [
            [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
            for p in inspect.signature(function).parameters.values()
        ]
    }


def is_ours(cls):
    return cls.__module__.startswith("mlmdp")


def members(name, cls):
    results = mlmdp.tables.Evaluation, mlmdp.offline.Policy, mlmdp.offline.Decision
    uncalled = cls is mlmdp.Agent or cls in results
    found = {name: {} if uncalled else signature(cls)}
    for owner in filter(is_ours, cls.__mro__):
        for key in vars(owner):
            if not key.startswith("_"):
                value = getattr(cls, key)
                found[f"{name}.{key}"] = signature(value) if inspect.isroutine(value) else {}
    if issubclass(cls, tuple):
        found[f"{name} fields"] = {"order": list(cls._fields)}
    if dataclasses.is_dataclass(cls):
        found |= {f"{name}.{f.name}": {} for f in dataclasses.fields(cls) if f.name[0] != "_"}
    return found


def names():
    found = {}
    for module in [mlmdp, *(getattr(mlmdp, name) for name in MODULES)]:
        for key in module.__all__:
            name = f"{module.__name__}.{key}"
            try:
                value = getattr(module, key)
            except ImportError:
                continue
            if inspect.isclass(value):
                found |= members(name, value)
            else:
                found[name] = signature(value) if callable(value) else {}
    return found


def objects():
    """What shows only on an instance, and the classes that are returned but not exported."""
    env, features = mlmdp.envs.linear(), mlmdp.features
    agent = mlmdp.make_agent("ladder", env, seed=0)
    heard, study = [], mlmdp.compare(env, ["uniform"], 2, 2)
    result = mlmdp.run(agent, env, 2, callback=heard.append)
    other = mlmdp.reference.LadderUCB(agent.features, 5, alpha=7)
    returned = {
        "Explanation": agent.explain(0),
        "Curve": result.curve,
        "Comparison": study,
        "Difference": mlmdp.verify(mlmdp.make_agent("ladder", env), env, 5, twin=other),
        "Choice": mlmdp.Bandit().choose({}, ["a"]),
        "Policy": samples.learned_policy().agent,
        "Diagnosis": mlmdp.diagnose("linear-bandit", episodes=20),
        "Progress": heard[0],
    }
    found = {}
    for name, value in returned.items():
        found |= members(name, type(value))
        del found[name]  # users never call these classes
    table = mlmdp.tables.LabelledTable(np.arange(4.0)[:, None] / 3, [0, 1, 0, 1])
    kinds = [
        features.Dense(2), features.PerAction(2, 2), features.OneHot(2, 2), agent.features,
        features.Fourier([0], [1], 2), features.Function(abs, 2),
    ]  # fmt: skip
    for value in (env, table, study, returned["Policy"], *kinds):
        name = type(value).__name__
        found |= {f"{name}().{key}": {} for key in vars(value) if not key.startswith("_")}
    policy = episode_logs.sales_policy()
    found |= {f"offline.Policy().{key}": {} for key in vars(policy) if not key.startswith("_")}
    found |= {f"Result().evaluations[{key}]": {} for key in result.evaluations.columns}
    found |= {f"Diagnosis().places[{key}]": {} for key in returned["Diagnosis"].places.columns}
    for name in ("summary", "runs", "curves"):
        found |= {f"Comparison().{name}[{key}]": {} for key in getattr(study, name).columns}
    return found


def flags():
    parser = build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for name, command in {"": parser, **commands.choices}.items():
        prefix = f"$ mlmdp {name}".strip()
        places = [a for a in command._actions if not a.option_strings]
        found[prefix] = {"order": [f"{a.metavar} {a.nargs}" for a in places]}
        found[f"{prefix} needs"] = {
            "exactly": [a.dest for a in command._actions if a.required and a.nargs != "?"]
        }
        for action in command._actions:
            for flag in action.option_strings:
                found[f"{prefix} {flag}"] = {"exactly": [action.nargs, repr(action.default)]}
    return found


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([str(argument) for argument in arguments]) == 0
    return out.getvalue()


def outputs():
    """The keys of --json, and the names that the command takes for agents and tasks."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        log = Path(folder, "log.csv")
        log.write_text("x,a,r\n" + "".join(f"{i / 7},{i % 2},{i % 3}\n" for i in range(40)))
        replay = "replay", log, "--action", "a", "--reward", "r", "--json"
        episode_logs.table(10).to_csv(journeys := Path(folder, "journeys.csv"), index=False)
        episodes = "--action", "offer", "--reward", "profit", "--episode", "customer", "--json"
        agent, model = Path(folder, "agent"), Path(folder, "model")
        for name, arguments in {
            "run": ("run", "linear", "--episodes", 2, "--json", "--save", agent),
            "play": ("play", agent, "linear", "--json"),
            "run --stop-at": ("run", "linear", "--episodes", 2, "--json", "--stop-at", 0),
            "diagnose": ("diagnose", "linear-bandit", "--episodes", 20, "--json"),
            "evaluate": ("evaluate", *replay[1:]),
            "evaluate --episode": ("evaluate", journeys, *episodes),
            "replay": replay,
            "replay --train": (*replay, "--train", "--save", model),
        }.items():
            found |= {f"$ mlmdp {name} --json {k}": {} for k in json.loads(printed(*arguments))}
        found["$ mlmdp predict, header"] = {"exactly": printed("predict", model, log).split()[0]}
        row, *_ = json.loads(printed("predict", model, log, "--json", "--scores", "--keep", "x"))
        found["$ mlmdp predict --json"] = {"order": list(row)}
    for task in ("linear", "riverswim", "textbook-riverswim", "deep-sea", "linear-bandit", "trap"):
        printed("run", task, "--episodes", 2)
        found[f"$ mlmdp run {task}"] = {}
    for agent in (
        "ladder", "sup-lsvi-ucb", "lsvi-ucb", "rlsvi", "expl3", "sup-lin-ucb-var", "sup-lin-ucb",
        "lin-ucb", "uniform",
    ):  # fmt: skip
        made = mlmdp.make_agent(agent, mlmdp.envs.linear_bandit())
        found[f"$ mlmdp run --agent {agent}"] = {"exactly": type(made).__name__}
    made = mlmdp.make_agent("ladder", mlmdp.envs.make("CartPole-v1"))
    found["make_agent ladder, on a Box: a LadderUCB"] = {
        "exactly": isinstance(made, mlmdp.LadderUCB)
    }
    return found


def describe():
    return names() | objects() | flags() | outputs()


def keeps_parameters(old, new):
    """Whether every call that fitted `old` means the same to `new`."""
    positional = [p for p in old if p[1] in BY_POSITION]
    by_name = {p[0]: p for p in new}
    if [p[:2] for p in new[: len(positional)]] != [p[:2] for p in positional]:
        return False
    for name, kind, *default in old:
        _, now, *default_now = by_name.pop(name, [None, None])
        widened = (kind, now) == ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        if (now != kind and not widened) or (default and default != default_now):
            return False
    return all(len(p) == 3 or p[1].startswith("VAR") for p in by_name.values())


def keeps(old, new):
    if new is None or old.keys() - new.keys():
        return False
    order = old.get("order", [])
    return (
        ("parameters" not in old or keeps_parameters(old["parameters"], new["parameters"]))
        and new.get("order", [])[: len(order)] == order
        and ("exactly" not in old or old["exactly"] == new["exactly"])
    )


def recorded():
    """The entries of all releases, as (name, description)."""
    paths = sorted(Path(__file__).with_name("releases").glob("*.json"))
    return [entry for path in paths for entry in json.loads(path.read_text("utf-8")).items()]


def text(surface):
    lines = (f"{json.dumps(name)}: {json.dumps(surface[name])}" for name in sorted(surface))
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    known = dict(recorded())
    print(text({name: entry for name, entry in describe().items() if known.get(name) != entry}))
