"""Finite MDPs that run in the core, and environments by name."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlmdp.envs._builtin import (
        deep_sea,
        linear,
        linear_bandit,
        riverswim,
        textbook_riverswim,
        trap,
    )
    from mlmdp.envs._finite import FiniteMDP
    from mlmdp.envs._lookup import make

__all__ = [
    "FiniteMDP",
    "deep_sea",
    "linear",
    "linear_bandit",
    "make",
    "riverswim",
    "textbook_riverswim",
    "trap",
]

# All of them need Gymnasium, and load on first use.
_HOMES = dict.fromkeys(__all__, "_builtin") | {"FiniteMDP": "_finite", "make": "_lookup"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mlmdp.envs' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mlmdp.envs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
