"""Checks on settings, shared by the agents, their references and the environments."""

from __future__ import annotations

import difflib
import numbers
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.common.arrays import as_numbers

MOST_LEVELS = 30
_MOST_DISCOUNT = 0.999_999  # values grow as 1 / (1 - discount), and so do their rounding errors


def whole(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} is {number}: make it at least {least}")
    if number > most:
        raise ValueError(f"{name} is too large: make it at most {most:,}")
    return number


def threads(value: Any) -> int | None:
    return None if value is None else whole("threads", value)


def _is_real(value: Any) -> bool:
    """NumPy counts its durations among the integers."""
    return isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64)


def real(name: str, value: Any, least: float = 0.0, most: float = 1e100) -> float:
    if isinstance(value, bool) or not _is_real(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not (least <= value and value <= most):
        raise ValueError(f"{name} is {value}: give a number from {least:g} to {most:g}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if _is_real(value) and not 0 < value < 1:
        raise ValueError(f"{name} is {value}: give a number above 0 and below 1")
    return real(name, value, 1e-300, 1)


def ridge(value: Any) -> float:
    return real("ridge", value, 1e-12)


def half_life(value: Any) -> float:
    return real("half_life", value, 1, 1e15)


def discount(value: Any) -> float:
    if _is_real(value) and _MOST_DISCOUNT < value <= 1:
        raise ValueError(
            f"discount is {value}, and fitted Q-iteration's values must stay bounded: give at most "
            f"{_MOST_DISCOUNT}, such as 0.999 to look about 1,000 steps ahead"
        )
    return real("discount", value, 0, _MOST_DISCOUNT)


def no_discount(value: Any, horizon: int) -> None:
    """For `LadderUCB`. Nothing follows a bandit's one step, so any discount leaves it as it is."""
    if value is not None and real("discount", value, 0, 1) < 1 and horizon > 1:
        raise ValueError(
            f"discount is {value}, but on these features the agent is a LadderUCB, which plans "
            f"for the undiscounted return of all {horizon} steps: leave discount out, or lower "
            "horizon for shorter episodes. Only fitted Q-iteration discounts, and a finite task "
            "gets it in Python, with linear=False and features= a function that returns one vector"
        )


def no_gamma(settings: Iterable[str], error: type[Exception] = ValueError) -> None:
    if "gamma" in settings:
        raise error(
            "there is no setting gamma: its name is discount, and only the default agent's fitted "
            "Q-iteration takes it"
        )


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, int, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def seed(value: Any) -> int | None:
    return None if value is None else whole("seed", value, 0, 2**128)


def stream(value: int | None, purpose: str) -> np.random.SeedSequence:
    """A stream of its own for each use of a seed; `reset(seed=value)` draws from none of them."""
    key = ("agent", "features", "task", "rows", "evaluation").index(purpose) + 1
    return np.random.SeedSequence(seed(value), spawn_key=(key,))


def ties(value: Any) -> str:
    return choice("ties", value, ("first", "random"))


def choice(what: str, value: Any, known: Iterable[str]) -> str:
    names = list(known)
    if isinstance(value, str) and value in names:
        return value
    close = difflib.get_close_matches(str(value), names, 1)
    hint = f"did you mean {close[0]!r}? The choices are" if close else "choose from"
    shown = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    raise ValueError(f"unknown {what} {value!r}: {hint} {shown}")


def reward_range(value: Any) -> tuple[float, float]:
    if isinstance(value, str) or np.shape(value) != (2,):
        raise TypeError(f"reward_range must be a pair (lowest, highest), not {value!r}")
    low, high = (real("each end of reward_range", end, -1e99, 1e99) for end in value)
    if not high - low > 1e-100:
        raise ValueError(f"reward_range is {value}: give the lowest reward, then a higher one")
    return low, high


def one_step(name: str, horizon: Any) -> int:
    if whole("horizon", horizon) != 1:
        raise ValueError(
            f"{name} is a bandit algorithm and horizon is {horizon}: set it to 1, or use an "
            "agent for episodes, such as LadderUCB (ladder) or SupLSVIUCB (sup-lsvi-ucb)"
        )
    return 1


def finite_array(name: str, value: Any) -> NDArray[np.float64]:
    """A read-only copy, so that later changes to the user's array reach nothing."""
    array = as_numbers(value, name).copy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity: give finite numbers")
    array.flags.writeable = False
    return array


def is_reordered(given: Any, index: Any) -> bool:
    """Whether `given` is a pandas object that has the rows of a pandas index in another order."""
    own: Any = getattr(given, "index", None)
    if not (hasattr(own, "equals") and hasattr(index, "equals")):
        return False
    return len(own) == len(index) and not own.equals(index) and set(own) == set(index)
