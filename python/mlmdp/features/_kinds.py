"""The classes that describe an agent's features.

Each builds the `Encoder` with which the core computes them, and says how it is saved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp._compat import renames
from mlmdp._support import checks
from mlmdp.features import _fourier
from mlmdp_fast.common.arrays import as_numbers
from mlmdp_fast.inputs.encoder import NORM_SLACK, Encoder
from mlmdp_fast.inputs.named_observations import Names
from mlmdp_fast.inputs.readers import feature_rows

renames.forward_old_names(__name__)


class Features:
    """The base of all features. Call one with an observation to get its feature vectors.

    Attributes
    ----------
    d : int
        The length of the paper's feature vector.
    n_actions : int or None
        None where each observation brings its own actions.
    """

    d: int
    n_actions: int | None = None

    def __call__(self, obs: Any) -> NDArray[np.float64]:
        """phi(obs, a) for every action, as (actions, d), in the order of `Agent.weights`.

        Examples
        --------
        >>> PerAction(2, n_actions=2)([0.6, 0.8]).tolist()
        [[0.6, 0.8, 0.0, 0.0], [0.0, 0.0, 0.6, 0.8]]
        """
        rows, blocks = next(self._rows([obs]))
        phi = np.zeros((len(blocks), self.d // rows.shape[1], rows.shape[1]))
        phi[np.arange(len(blocks)), blocks] = rows
        return phi.reshape(len(blocks), self.d)

    def _rows(self, observations: Iterable[Any]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        """For each observation, the non-zero part of its feature vectors: see `feature_rows`."""
        names = Names(None, isinstance(self, Dense))
        return feature_rows(self._encoder(False), (names.read(x, "obs") for x in observations))

    @classmethod
    def _saved_name(cls) -> str:
        """The name of this kind in saved files, which a rename of its class does not change."""
        own = next(base for base in cls.__mro__ if base.__module__.startswith("mlmdp."))
        return renames.original_name(own)[1]

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        raise TypeError("Features is only a base: use Dense, PerAction, OneHot or another kind")

    def _saved(self) -> dict[str, Any]:
        """Plain values and arrays from which `_restored` makes these features again."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Features:
        return cls(**saved)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(d={self.d}, n_actions={self.n_actions})"


class Dense(Features):
    """An observation is an (actions, d) array. The number of rows may change between calls."""

    def __init__(self, d: int) -> None:
        self.d = checks.whole("d", d)

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder("dense", unit_norm, p=self.d, constant=constant)

    def _saved(self) -> dict[str, Any]:
        return {"d": self.d}

    def __repr__(self) -> str:
        return f"Dense({self.d})"


class PerAction(Features):
    """An observation is a vector of p numbers, and each action has its own p weights."""

    def __init__(self, p: int, n_actions: int) -> None:
        self.p = checks.whole("p", p)
        self.n_actions = checks.whole("n_actions", n_actions)
        self.d = self.p * self.n_actions

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder(
            "per-action", unit_norm, p=self.p, n_actions=self.n_actions, constant=constant
        )

    def _saved(self) -> dict[str, Any]:
        return {"p": self.p, "n_actions": self.n_actions}


class OneHot(Features):
    """An observation is a state number, and each state and action has its own weight.

    Parameters
    ----------
    n_states : int or sequence of int
        With a sequence, an observation is one whole number for each of its entries.
    n_actions : int
        The number of actions.
    start : int or sequence of int
        The lowest state number.
    """

    def __init__(
        self, n_states: int | Sequence[int], n_actions: int, start: int | Sequence[int] = 0
    ) -> None:
        self._sizes = [checks.whole("n_states", n) for n in np.ravel(n_states).tolist()]
        starts = [checks.whole("start", n, -(2**50), 2**50) for n in np.ravel(start).tolist()]
        self._starts = starts * len(self._sizes) if len(starts) == 1 else starts
        if not self._sizes or len(self._starts) != len(self._sizes):
            raise ValueError("give at least one size in n_states, and one start or one for each")
        self.n_states = math.prod(self._sizes)
        self.n_actions = checks.whole("n_actions", n_actions)
        self.d = self.n_states * self.n_actions

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder(
            "one-hot", unit_norm, n_actions=self.n_actions, sizes=self._sizes, starts=self._starts
        )

    def _saved(self) -> dict[str, Any]:
        return {"n_states": self._sizes, "n_actions": self.n_actions, "start": self._starts}


class Table(Features):
    """An observation is a state number, which picks from `phi`, an (S, A, d) array."""

    def __init__(self, phi: ArrayLike) -> None:
        self.phi = checks.finite_array("phi", phi)
        if self.phi.ndim != 3 or not self.phi.size:
            raise ValueError(f"phi has shape {self.phi.shape}: give (states, actions, d)")
        self.n_states, self.n_actions, self.d = self.phi.shape

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        with np.errstate(over="ignore"):
            longest = np.linalg.norm(self.phi, axis=2).max() if unit_norm else 0
        if longest > 1 + NORM_SLACK:
            raise ValueError(
                f"phi has a feature norm of {longest:.7g}, and this agent needs at most 1: "
                "divide phi by that, or use LadderUCB, which takes any scale"
            )
        return Encoder("table", unit_norm, table=self.phi, constant=constant)

    def _saved(self) -> dict[str, Any]:
        return {"phi": self.phi}


class Fourier(Features):
    """Random Fourier features of a point in a box, with separate weights for each action.

    Parameters
    ----------
    low, high : array_like
        The corners of the box. A coordinate that is outside finite bounds is clipped to them.
    n_actions : int
        The number of actions.
    p : int, optional
        The number of features for each action: a constant, then pairs of a cosine and a sine. By
        default 127, or 4 k + 1 for k coordinates if that is more.
    bandwidth : float
        Larger values give smoother functions.
    centre, scale : array_like
        For coordinates with an infinite bound: a typical value, and a typical distance from
        it. Such coordinates are squashed smoothly into a finite range.
    seed : int
        Picks the frequencies.
    """

    _ARRAYS = ("centre", "radius", "squashed", "frequencies", "phases", "amplitudes")

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        n_actions: int,
        p: int | None = None,
        *,
        bandwidth: float = 1.0,
        centre: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        seed: int | None = 0,
    ) -> None:
        lows, highs = as_numbers(low, "low").ravel(), as_numbers(high, "high").ravel()
        if lows.shape != highs.shape or not lows.size or not (lows <= highs).all():
            raise ValueError("low and high must have the same shape, with low at most high")
        centres, scales = (
            checks.finite_array(name, value).ravel()
            for name, value in (("centre", centre), ("scale", scale))
        )
        if {centres.size, scales.size} - {1, lows.size} or not (scales > 0).all():
            raise ValueError("give one centre and one positive scale, or one for each coordinate")
        squashed = (abs(lows) > _fourier.LARGEST_BOUND) | (abs(highs) > _fourier.LARGEST_BOUND)
        lows, highs = np.where(squashed, 0, lows), np.where(squashed, 0, highs)
        radius = np.where(highs > lows, (highs - lows) / 2, 1.0)
        drawn = _fourier.for_cube(
            lows.size,
            None if p is None else checks.whole("p", p, 1, 2**20),
            checks.real("bandwidth", bandwidth, 1e-6, 1e6),
            np.random.default_rng(checks.stream(seed, "features")),
        )
        self._set(
            n_actions,
            np.where(squashed, centres, (lows + highs) / 2),
            np.where(squashed, scales, radius),
            squashed.astype(np.uint8),
            *drawn,
        )

    def _set(self, n_actions: int, *arrays: NDArray[Any]) -> None:
        self._arrays = arrays
        self.n_actions = checks.whole("n_actions", n_actions)
        self.p = len(arrays[-1])
        self.d = self.p * self.n_actions

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder("fourier", unit_norm, n_actions=self.n_actions, fourier=self._arrays)

    def _saved(self) -> dict[str, Any]:
        return {"n_actions": self.n_actions, **dict(zip(self._ARRAYS, self._arrays, strict=True))}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Features:
        features = cls.__new__(cls)
        features._set(saved["n_actions"], *(saved[name] for name in cls._ARRAYS))
        return features


class FourierExpansion(Features):
    """A table's row and random Fourier features of it, with separate weights for each action."""

    _ARRAYS = ("frequencies", "phases", "amplitudes")

    def __init__(self, n_actions: int, **arrays: NDArray[np.float64]) -> None:
        self._arrays = tuple(checks.finite_array(name, arrays[name]) for name in self._ARRAYS)
        self.p, self.n_actions = len(arrays["amplitudes"]), checks.whole("n_actions", n_actions)
        self.d = self.p * self.n_actions

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return Encoder("expansion", unit_norm, n_actions=self.n_actions, expansion=self._arrays)

    def _saved(self) -> dict[str, Any]:
        return {"n_actions": self.n_actions, **dict(zip(self._ARRAYS, self._arrays, strict=True))}


class Function(Features):
    """Your own function of the observation, whose result is read as `features`.

    Parameters
    ----------
    function : callable
        Takes an observation.
    features : int or Features
        With a number d, `function` returns an (actions, d) array.

    Examples
    --------
    >>> Function(lambda x: [[x, 0.0], [0.0, 1 - x]], 2).d
    2
    >>> Function(lambda x: [x, 1 - x], PerAction(2, n_actions=3)).d
    6
    """

    def __init__(self, function: Callable[[Any], Any], features: int | Features) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {function!r}")
        self.function, self.features = function, _resolve(features)
        if isinstance(self.features, Function):
            raise TypeError("a Function cannot hold another: compose the two functions")
        self.d, self.n_actions = self.features.d, self.features.n_actions

    def _encoder(self, unit_norm: bool, constant: bool = False) -> Encoder:
        return self.features._encoder(unit_norm, constant)

    def __call__(self, obs: Any) -> NDArray[np.float64]:
        return self.features(self.function(obs))

    def _rows(self, observations: Iterable[Any]) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
        return self.features._rows(map(self.function, observations))


def _resolve(features: Any) -> Features:
    """Check an agent's `features` argument, in which a number d stands for `Dense(d)`."""
    if isinstance(features, Features):
        return features
    if callable(features):
        raise TypeError(
            "the agent must know the size of a feature function's result: "
            "pass mlmdp.features.Function(function, d)"
        )
    if np.ndim(features) or isinstance(features, str) or features is None:
        raise TypeError(
            "features must be a number d or come from mlmdp.features "
            "(for an array of shape (states, actions, d), use Table)"
        )
    return Dense(features)


def _base(features: Features) -> Features:
    """The features that the core computes: those inside a `Function`, or else these."""
    return features.features if isinstance(features, Function) else features
