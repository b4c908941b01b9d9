"""The global generators of Python and NumPy, from which many environments and agents draw."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np


def states() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()


def restore(saved: tuple[Any, Any]) -> None:
    random.setstate(saved[0])
    np.random.set_state(saved[1])


@contextlib.contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """Seed both for a while, and then put the user's streams back."""
    saved = states()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        restore(saved)
