"""The base of this package's own environments, which describe themselves to `make_agent`."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from mlmdp.features import Features


class Task(gym.Env):
    """All that the package may ask of an environment beyond Gymnasium's interface.

    On any other environment these names are its own, and are left alone.

    Attributes
    ----------
    horizon : int
        The steps of an episode.
    stationary : bool
        Rewards and transitions are the same at every step.
    _length : int
        The episodes of a run, unless the user gives them.
    _repeats : bool
        Its episodes are alike and independent, so that those of a copy can test a policy.
    _position : int
        The episodes begun since the last seed. With `np_random`, it is all the state that a
        checkpoint must keep.
    _yardsticks : (float or None, float or None)
        The expected returns of optimal and of uniform play, if they are known without a model.
    """

    horizon: int
    stationary: bool = True
    _length: int = 1000
    _repeats: bool = True
    _position: int
    _yardsticks: tuple[float | None, float | None] = None, None

    def _own_features(
        self, fourier: bool, seed: int | None
    ) -> tuple[Features | None, dict[str, Any]]:
        """The features that it brings, if any, and what to save with an agent that takes them.

        `fourier` says that the agent takes Fourier features beside a table's columns.
        """
        raise NotImplementedError

    def _choices(self) -> dict[str, Any]:
        """What the user has asked of `_own_features`, where it is not the default."""
        return {}

    def _as_saved(self, extras: Any) -> Task | None:
        """Itself as an earlier release made it, if that one saved these extras and made another."""
        return None

    def _fingerprint(self) -> str:
        """A digest of all that makes the task. Checkpoints hold it, so it must never change."""
        raise NotImplementedError

    def _rounded_fingerprint(self) -> str | None:
        """One that ignores the last bits, in which platforms can differ. None if there is none."""
        return None


def task_of(env: gym.Env) -> Task | None:
    bare = env.unwrapped
    return bare if isinstance(bare, Task) else None


def is_described(env: gym.Env) -> bool:
    """Whether it is a task of this package's own, as it was made, so that its word is all."""
    ours = isinstance(env, Task) and type(env).__module__.startswith("mlmdp.")
    return ours and not {"step", "reset"} & set(vars(env))
