"""Linear agents for episodic reinforcement learning and contextual bandits."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from mlmdp import features
from mlmdp._agents import load
from mlmdp._agents.bandits import EXPL3, LinUCB, SupLinUCB, SupLinUCBVar
from mlmdp._agents.base import Agent, Uniform
from mlmdp._agents.episodic import LSVIUCB, RLSVI, SupLSVIUCB
from mlmdp._agents.ladder import LadderUCB
from mlmdp_fast.kernels import current as kernel

if TYPE_CHECKING:
    from mlmdp import adapters, envs, reference, tables
    from mlmdp._compare import compare
    from mlmdp._make import make_agent
    from mlmdp._result import Result
    from mlmdp._run import run
    from mlmdp._verify import verify

__version__ = "0.2.0"
__all__ = [
    "EXPL3",
    "LSVIUCB",
    "RLSVI",
    "Agent",
    "LadderUCB",
    "LinUCB",
    "Result",
    "SupLSVIUCB",
    "SupLinUCB",
    "SupLinUCBVar",
    "Uniform",
    "adapters",
    "compare",
    "envs",
    "features",
    "kernel",
    "load",
    "make_agent",
    "reference",
    "run",
    "tables",
    "verify",
]

# These need Gymnasium, SciPy or pandas, and load on first use.
_HOMES = {
    "Result": "_result",
    "compare": "_compare",
    "make_agent": "_make",
    "run": "_run",
    "verify": "_verify",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"mlmdp.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"mlmdp.{name}")
    raise AttributeError(f"module 'mlmdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
