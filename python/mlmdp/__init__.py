"""Linear agents for episodic reinforcement learning and contextual bandits."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from mlmdp import features
from mlmdp._agents import load
from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent, Uniform
from mlmdp._agents.fitted_q import FittedQIteration
from mlmdp._agents.ladder import LadderUCB
from mlmdp._agents.linear_bandits import EXPL3, LinUCB, SupLinUCB, SupLinUCBVar
from mlmdp._agents.lsvi_baselines import LSVIUCB, RLSVI
from mlmdp._agents.sup_lsvi_ucb import SupLSVIUCB
from mlmdp._compat import renames as _renames
from mlmdp._support import version as _version
from mlmdp_fast.common.kernels import current as kernel

if TYPE_CHECKING:
    from mlmdp import adapters, envs, offline, reference, tables
    from mlmdp._diagnosis.diagnose import diagnose
    from mlmdp._runs.compare import compare
    from mlmdp._runs.make import make_agent
    from mlmdp._runs.result import Result
    from mlmdp._runs.run import run
    from mlmdp._runs.verify import verify

__version__ = _version.VERSION
__all__ = [
    "EXPL3",
    "LSVIUCB",
    "RLSVI",
    "Agent",
    "Bandit",
    "FittedQIteration",
    "LadderUCB",
    "LinUCB",
    "Result",
    "SupLSVIUCB",
    "SupLinUCB",
    "SupLinUCBVar",
    "Uniform",
    "adapters",
    "compare",
    "diagnose",
    "envs",
    "features",
    "kernel",
    "load",
    "make_agent",
    "offline",
    "reference",
    "run",
    "tables",
    "verify",
]

# These need Gymnasium, SciPy or pandas, and load on first use.
_HOMES = {
    "Result": "_runs.result",
    "compare": "_runs.compare",
    "diagnose": "_diagnosis.diagnose",
    "make_agent": "_runs.make",
    "run": "_runs.run",
    "verify": "_runs.verify",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"mlmdp.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"mlmdp.{name}")
    raise AttributeError(f"module 'mlmdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_renames.stand_in_for_old_modules()
