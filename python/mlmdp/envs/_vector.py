"""What a vector environment's members are like, and how it resets them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from mlmdp.envs._wrappers import action_space, layers, mask_method, time_limit

# The values of Gymnasium's AutoresetMode.
NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"


def is_vector(env: Any) -> bool:
    """Gymnasium 0.29 has two classes of them, and wraps them in its wrappers for single ones."""
    return _is_a(getattr(env, "unwrapped", None), "VectorEnv")


def _is_a(env: Any, name: str) -> bool:
    return any(
        c.__name__ == name and c.__module__.startswith("gymnasium.") for c in type(env).__mro__
    )


def outermost_vector(env: Any) -> Any:
    """The outermost layer that has `num_envs` and the members' spaces as attributes of its own."""
    return next(layer for layer in layers(env) if _is_a(layer, "VectorEnv"))


def single_action_space(env: Any) -> gym.Space:
    return action_space(outermost_vector(env), "single_action_space")


def member_info(info: Any, key: str, i: int) -> dict[str, Any]:
    """One member's `info`, with `key` at least, from a list of them or a dictionary of arrays."""
    if not isinstance(info, dict):
        return info[i] or {}
    return {key: _item(info[key], i)} if key in info else {}


def _item(batch: Any, i: int) -> Any:
    if isinstance(batch, dict):
        return {key: _item(part, i) for key, part in batch.items()}
    return batch[i]


def autoreset_mode(env: Any) -> str:
    """The attribute comes first, as some versions share one metadata among all instances."""
    mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
    if mode is None:
        return SAME_STEP if gym.__version__.startswith("0.") else NEXT_STEP
    if (name := getattr(mode, "value", mode)) not in (NEXT_STEP, SAME_STEP, DISABLED):
        raise ValueError(f"the autoreset mode {mode!r} is unknown: use one of Gymnasium's three")
    return str(name)


def check_wrappers(env: Any) -> None:
    """Gymnasium 0.29 lets a wrapper change all of a vector's observations but the final ones."""
    for layer in layers(env)[:-1]:
        if isinstance(layer, gym.ObservationWrapper) or "Observation" in type(layer).__name__:
            raise ValueError(
                f"{type(layer).__name__} around a vector environment misses each episode's last "
                "observation: wrap the members instead"
            )


def members_have_mask_methods(env: Any) -> bool:
    with member(env.unwrapped) as one:
        return mask_method(one) is not None


def keeps_pending_resets(env: Any) -> bool:
    """Whether a member that has just ended is reset by its next step, even after a `reset`."""
    bare = env.unwrapped
    unshared = _is_a(bare, "AsyncVectorEnv") and not bare.shared_memory
    return unshared and autoreset_mode(env) == NEXT_STEP


class _Outline(gym.Env):
    """A member of which only the spaces are known. It cannot be copied, and so is never probed."""

    def __init__(self, env: Any) -> None:
        self.observation_space = outermost_vector(env).single_observation_space
        self.action_space = single_action_space(env)

    def __deepcopy__(self, memo: Any) -> Any:
        raise TypeError("a vector environment's member cannot be played alone")


@contextlib.contextmanager
def member(env: Any) -> Iterator[gym.Env]:
    """One environment that is like each of a vector's. It is not to be played."""
    bare = env.unwrapped
    with contextlib.ExitStack() as stack:
        if _is_a(bare, "SyncVectorEnv"):
            one = bare.envs[0]
        elif _is_a(bare, "AsyncVectorEnv"):
            one = stack.enter_context(contextlib.closing(bare.env_fns[0]()))
        else:
            one = None
        if one is not None and env is bare:
            yield one
            return
        limit = time_limit(one) if one is not None else getattr(bare, "max_episode_steps", None)
        limit = limit or getattr(bare.spec, "max_episode_steps", None)
        outline = _Outline(env)
        if one is not None and outline.action_space == one.action_space:
            outline.action_space = action_space(one)
        yield gym.wrappers.TimeLimit(outline, limit) if limit else outline
