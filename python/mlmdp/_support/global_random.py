"""The global generators of Python and NumPy, from which many environments and agents draw."""

from __future__ import annotations

import contextlib
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mlmdp._support.function_inspection import is_library


def states() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()


def restore(saved: tuple[Any, Any]) -> None:
    random.setstate(saved[0])
    np.random.set_state(saved[1])


def _held_by(user: Any) -> Iterator[Any]:
    """What the object's classes and their modules hold, where those are not a library's."""
    for cls in type(user).__mro__:
        if not is_library(cls.__module__):
            yield from vars(cls).values()
            yield from getattr(sys.modules.get(cls.__module__), "__dict__", {}).values()


@contextlib.contextmanager
def seeded(seed: int = 0, users: Iterable[Any] = ()) -> Iterator[None]:
    """Seed both for a while, and then put the user's streams back.

    Among those are the generators that any of `users` shares with its copies.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(restore, states())
        for held in (value for user in users for value in _held_by(user)):
            if isinstance(held, np.random.Generator):
                stack.callback(setattr, held.bit_generator, "state", held.bit_generator.state)
            elif isinstance(held, np.random.RandomState):
                stack.callback(held.set_state, held.get_state(legacy=False))
            elif type(held) is random.Random:
                stack.callback(held.setstate, held.getstate())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        yield
