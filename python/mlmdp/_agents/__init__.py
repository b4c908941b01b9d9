"""The agents, their command-line names, and loading them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from mlmdp._agents import bandit, learned_policy, offline_policy, warm_start
from mlmdp._agents.base import Agent, Uniform
from mlmdp._agents.fitted_q import FittedQIteration
from mlmdp._agents.ladder import LadderUCB
from mlmdp._agents.linear_bandits import EXPL3, LinUCB, SupLinUCB, SupLinUCBVar
from mlmdp._agents.lsvi_baselines import LSVIUCB, RLSVI
from mlmdp._agents.sup_lsvi_ucb import SupLSVIUCB
from mlmdp._support import archive, checks
from mlmdp._support.files import FilePath
from mlmdp.features import Dense, Features, Fourier, Function, OneHot, PerAction, Table
from mlmdp.features._boxes import Adaptive, Cells
from mlmdp.features._kinds import FourierExpansion

AGENTS: dict[str, Any] = {
    cls._spec.name: cls
    for cls in (LadderUCB, FittedQIteration, SupLSVIUCB, LSVIUCB, RLSVI, EXPL3, SupLinUCBVar,
                SupLinUCB, LinUCB, Uniform)
}  # fmt: skip
OWN_AGENT = "own"  # the name of any user's own agent in its checkpoint
_FEATURES: dict[str, type[Features]] = {
    cls._saved_name(): cls
    for cls in (Dense, PerAction, OneHot, Table, Fourier, FourierExpansion, Adaptive, Cells)
}


def agent_class(name: str) -> Any:
    return AGENTS[checks.choice("agent", name, AGENTS)]


def setting_names(name: str) -> list[str]:
    return list(inspect.signature(agent_class(name).__init__).parameters)[2:]


def with_reference() -> list[str]:
    return [name for name, cls in AGENTS.items() if cls._spec.reference]


def verifiable() -> list[str]:
    """The names that `mlmdp verify` takes. The last two have references, but are not agents."""
    return [*with_reference(), bandit.NAME, offline_policy.NAME]


def load(
    path: FilePath, function: Callable[[Any], Any] | None = None, *, seed: int | None = None
) -> Agent | Any:
    """Read an agent, a `Bandit` or a log's policy that `save`, `--save` or `--checkpoint` wrote.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    function : callable, optional
        For an agent with `Function` features: the function, which a file cannot hold.
    seed : int, optional
        Restarts the random draws from this seed, and keeps all that was learned. By default they
        go on from where they were, except that a `Bandit` without a seed draws afresh.
    """
    seed = checks.seed(seed)
    header, arrays = archive.read(path)
    if header.get("agent") == bandit.NAME:
        return bandit.restore(path, header, arrays, seed)
    if header.get("agent") in learned_policy.NAMES:  # it draws nothing
        return learned_policy.restore(path, header, arrays)
    if header.get("agent") == offline_policy.NAME:
        return offline_policy.restore(path, header, arrays)
    agent = restore(path, header, arrays, function)
    if seed is not None:
        agent._reseed(checks.stream(seed, "agent"))
    return agent


def _unknown(header: dict[str, Any]) -> str | None:
    """A name in a sound header that only a later release can have written."""
    name, settings, features = (header.get(key) for key in ("agent", "settings", "features"))
    if not (isinstance(name, str) and isinstance(settings, dict) and isinstance(features, dict)):
        return None
    if name not in AGENTS:
        return f"agent {name!r:.40}"
    if isinstance(kind := features.get("kind"), str) and kind not in _FEATURES:
        return f"features {kind!r:.40}"
    extra = sorted(set(settings) - set(setting_names(name)))
    return f"setting {extra[0]!r:.40}" if extra else None


def restore(path: FilePath, header: dict[str, Any], arrays: archive.Arrays, function: Any) -> Agent:
    if header.get("agent") == OWN_AGENT:
        raise ValueError(
            f"{path} is the checkpoint of a user's own agent, which only that agent's class can "
            "read: make the agent as before, and repeat the call of mlmdp.run"
        )
    if unknown := _unknown(header):
        raise archive.newer(path, unknown)
    if header.get("function") and function is None:
        raise ValueError(
            f"the agent in {path} has its own feature function: pass it, as load(path, function)"
        )
    try:
        values = {
            name.removeprefix("features."): array
            for name, array in arrays.items()
            if name.startswith("features.")
        }
        saved = header["features"]
        features = _FEATURES[saved["kind"]]._restored(saved["values"] | values)
        if function is not None:
            features = Function(function, features)
        agent: Agent = AGENTS[header["agent"]](features, **header["settings"])
        agent._import(arrays)
        agent._extras, agent._names = dict(header["extras"]), header.get("names")
        if "guide" in header:
            agent._guide = warm_start.restore(header["guide"], arrays)
            if features.n_actions != len(agent._guide.policy.actions):
                raise ValueError("the log's policy does not fit the features")
        actions = agent.actions
        if actions is not None and features.n_actions not in (None, len(actions)):
            raise ValueError("the actions do not fit the features")
    except archive.CONTENT_ERRORS as error:
        raise archive.damaged(path, error) from None
    return agent
