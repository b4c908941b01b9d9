"""Reads a Minari dataset, or a sequence of mappings with Minari's fields, into an `EpisodeLog`."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp._episodes import observations
from mlmdp._episodes.log import Array, EpisodeLog, Index, Mask, guess_terminated
from mlmdp._support.notes import WARNING
from mlmdp.envs._space_summary import describe_spaces
from mlmdp.features._actions import list_actions
from mlmdp.features._masks import JointMasks
from mlmdp_fast.common.arrays import as_numbers

_FIELDS = "observations, actions, rewards, terminations and truncations"
# Other names for the optional fields, which would otherwise be ignored in silence.
_MISSPELT = {
    "propensity": "propensities", "mask": "masks", "action_mask": "masks", "action_masks": "masks",
    "terminated": "terminations", "terminals": "terminations", "dones": "terminations",
    "truncated": "truncations", "timeouts": "truncations",
}  # fmt: skip
# Encodes named columns that hold text or gaps. It returns their numbers, a recipe and notes.
ColumnEncoder = Callable[[dict[str, list[Any]], list[Any]], tuple[Array, Any, list[str]]]


@dataclass
class _Episode:
    """`ended` is True if it terminated, False if it was truncated, and None if it does not say."""

    name: str
    observations: Any
    actions: NDArray[Any]
    rewards: Array
    ended: bool | None
    has_flags: bool
    masks: Any
    propensities: Array | None


def _load_dataset(name: str | os.PathLike[str]) -> Any:
    if os.path.isfile(name):
        raise ValueError(
            f"{os.fspath(name)} is a file: give a table of episodes to mlmdp.tables.evaluate, with "
            "episode= naming the column that tells them apart"
        )
    try:
        import minari
    except ImportError:
        raise ImportError(
            f"to read {os.fspath(name)!r} as a Minari dataset: pip install 'mlmdp-fast[minari]'"
        ) from None
    if not os.path.isdir(name):
        return minari.load_dataset(os.fspath(name))
    inner = os.path.join(name, "data")
    return minari.MinariDataset(inner if os.path.isdir(inner) else os.fspath(name))


def _field(episode: Any, key: str) -> Any:
    return episode.get(key) if isinstance(episode, Mapping) else getattr(episode, key, None)


def _per_step(values: Any, key: str, name: str, length: int) -> Array:
    numbers = as_numbers(values, f"the {key} of {name}")
    if numbers.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} has {length:,} actions, but its {key} have shape {numbers.shape}: give one "
            "for each action"
        )
    if not (sound := abs(numbers := numbers.reshape(length)) <= 1e99).all():
        raise ValueError(
            f"the {key} of {name} hold {numbers[sound.argmin()]} at step {sound.argmin()}: give "
            "finite numbers"
        )
    return numbers


def _ending(episode: Any, name: str, length: int) -> bool | None:
    ended = None
    for key, means in (("truncations", False), ("terminations", True)):
        if (given := _field(episode, key)) is None:
            continue
        flags = _per_step(given, key, name, length)
        if flags[:-1].any():
            raise ValueError(
                f"{name} goes on after its {key} mark an end at step {np.flatnonzero(flags)[0]}: "
                "give each episode a mapping of its own"
            )
        # With only one of the two fields, a last step that lacks its flag has the other.
        is_alone = _field(episode, "truncations" if means else "terminations") is None
        ended = means if flags[-1] else not means if is_alone else ended
    return ended


def _check_episode(episode: Any, index: int) -> _Episode:
    name = f"episode {index if (given := _field(episode, 'id')) is None else given}"
    for key in ("observations", "actions", "rewards"):
        if _field(episode, key) is None:
            raise ValueError(f"{name} has no {key}: give each episode as a mapping of {_FIELDS}")
    for key in episode.keys() & _MISSPELT.keys() if isinstance(episode, Mapping) else ():
        if _field(episode, _MISSPELT[key]) is None:
            raise ValueError(f"{name} has {key}, which is not read: call it {_MISSPELT[key]}")
    try:
        actions = np.asarray(_field(episode, "actions"))
    except ValueError:
        raise ValueError(f"the actions of {name} differ in shape: make them alike") from None
    if not actions.ndim or not (length := len(actions)):
        raise ValueError(f"{name} has no sequence of actions: give one, or leave the episode out")
    infos = _field(episode, "infos") or {}
    masks, propensities = _field(episode, "masks"), _field(episode, "propensities")
    if masks is None:
        masks = infos.get("action_mask") if isinstance(infos, Mapping) else None
    if masks is not None and (not isinstance(masks, Sized) or len(masks) - length not in (0, 1)):
        raise ValueError(
            f"the masks of {name} do not fit its {length:,} actions: give one for each"
        )
    if propensities is not None:
        propensities = _per_step(propensities, "propensities", name, length)
        if (bad := (propensities < 1e-100) | (propensities > 1 + 1e-6)).any():
            raise ValueError(
                f"{name} has a propensity of {propensities[bad.argmax()]:g} at step "
                f"{bad.argmax()}: give probabilities above 0 and at most 1, or leave them out"
            )
    return _Episode(
        name, observations.checked(_field(episode, "observations"), name, length), actions,
        _per_step(_field(episode, "rewards"), "rewards", name, length),
        _ending(episode, name, length), _field(episode, "terminations") is not None
        or _field(episode, "truncations") is not None, masks, propensities,
    )  # fmt: skip


def action_labels(space: gym.Space) -> list[Any]:
    """A space's actions as a log has them, in the order of an agent's indices."""
    if isinstance(space, gym.spaces.Discrete):
        return list(range(int(space.start), int(space.start) + int(space.n)))
    return np.asarray(list_actions(space)).tolist()


def action_key(action: Any) -> tuple[float, ...]:
    """The same for an action of numbers in any shape or precision, and for both zeros."""
    return tuple(np.ravel(action).astype(np.float32).tolist())


def _read_actions(episodes: list[_Episode], known: list[Any] | None) -> tuple[Index, list[Any]]:
    """Each step's index into the labels, and those. `known` labels are all the possible ones."""
    first = episodes[0].actions
    for one in episodes:
        is_text = one.actions.dtype.kind in "OU"
        if one.actions.shape[1:] != first.shape[1:] or is_text != (first.dtype.kind in "OU"):
            raise ValueError(f"the actions of {one.name} are unlike the first's: make them alike")
        if is_text and not all(isinstance(action, str) for action in one.actions.tolist()):
            raise ValueError(f"the actions of {one.name} are not all text or all numbers")
        if not is_text and not np.isfinite(as_numbers(one.actions, one.name + "'s actions")).all():
            raise ValueError(f"an action of {one.name} is missing: give one for each step")
    taken = np.concatenate([one.actions for one in episodes])
    # Arrays of floats are points of a Box, even if they are whole. A Box has no masks.
    is_box = taken.dtype.kind == "f" and taken.ndim > 1 and episodes[0].masks is None
    if taken.dtype.kind in "OU":
        taken = taken.astype(str)
    elif (np.round(taken := taken + 0) == taken).all() and abs(taken).max() < 2**53 and not is_box:
        taken = taken.astype(np.int64)
    is_column = taken.shape[1:] == (1,) and taken.dtype.kind == "i"
    taken = taken[:, 0] if is_column and not (known and np.ndim(known[0])) else taken
    values, actions = np.unique(taken, axis=0 if taken.ndim > 1 else None, return_inverse=True)
    labels, actions = values.tolist(), actions.ravel()
    if known is None and (masks := episodes[0].masks) is not None and taken.dtype.kind == "i":
        known = list(range(np.size(masks[0]))) if taken.ndim == 1 else None
    if known is None:
        return actions, labels
    places = {action_key(label): i for i, label in enumerate(known)}
    found = np.full(len(labels), -1)
    for i, label in enumerate(labels if taken.dtype.kind != "U" else ()):
        found[i] = places.get(action_key(label), -1)
    if (actions := found[actions]).min() < 0:
        row, ends = actions.argmin(), np.cumsum([len(one.actions) for one in episodes])
        raise ValueError(
            f"{episodes[ends.searchsorted(row, 'right')].name} has the action "
            f"{taken[row].tolist()!r:.60}, which is none of the task's {len(known)}, from "
            f"{known[0]} to {known[-1]}: give a log of the same task, with masks that fit it"
            + ". An agent has a grid of a Box's actions, unless they are listed with actions="
            * isinstance(np.ravel(known[0]).tolist()[0], float)
        )
    return actions, known


def _read_masks(episode: _Episode, actions: Index, labels: list[Any], ranges: Any) -> Mask:
    """A row for each observation, the last included."""
    allowed = np.ones((len(actions) + 1, len(labels)), bool)
    if (masks := episode.masks) is None:
        return allowed
    if np.ndim(labels[0]) or ranges:
        masks = list(map(JointMasks(labels, ranges), masks))
    masks = as_numbers(masks, f"the masks of {episode.name}")
    if masks.shape[1:] != (len(labels),) or not np.isin(masks, (0, 1)).all():
        raise ValueError(
            f"the masks of {episode.name} do not fit the {len(labels)} actions: give a row for "
            "each step, with True or False for each action"
        )
    allowed[: len(masks)] = masks
    allowed[-1] |= not allowed[-1].any()
    if not (taken := allowed[np.arange(len(actions)), actions]).all():
        raise ValueError(
            f"at step {taken.argmin()} of {episode.name}, the mask does not allow the action: "
            "correct either"
        )
    return allowed


def _read_endings(episodes: list[_Episode], notes: list[str]) -> Mask:
    """Which episodes terminated. If the log has no flags at all, their lengths decide."""
    lengths = np.array([len(one.actions) for one in episodes])
    said = np.array([one.ended is not None for one in episodes])
    terminated = np.array([bool(one.ended) for one in episodes])
    if not any(one.has_flags for one in episodes):
        notes.append(
            f"{WARNING}no episode says how it ended, so each was taken to have terminated, unless "
            "it has the length of a time limit: give terminations and truncations"
        )
        return guess_terminated(lengths)
    if not said.all():
        notes.append(
            WARNING
            * bool((~said).sum() > 1)
            + f"{(~said).sum():,} of the episodes, such as {episodes[said.argmin()].name}, end "
            "with neither flag, and were taken to be truncated"
        )
    return terminated


def read_episodes(
    data: Any,
    labels: list[Any] | None = None,
    encode_columns: ColumnEncoder | None = None,
    ranges: Any = None,
) -> EpisodeLog:
    """Check and flatten the episodes. `labels` are the task's actions, if they are known.

    If they are a user's list, the masks are for the whole space, which has these value `ranges`.
    """
    if isinstance(data, (str, os.PathLike)):
        data = _load_dataset(data)
    extras: dict[str, Any] = {}
    if hasattr(data, "iterate_episodes"):
        extras["spaces"] = describe_spaces(data)
        if labels is None and not isinstance(data.action_space, gym.spaces.Box):
            labels = action_labels(data.action_space)
        data = data.iterate_episodes()
    if isinstance(data, Mapping) or hasattr(data, "columns") or not isinstance(data, Iterable):
        raise TypeError(
            f"episodes must be a Minari dataset or a sequence with a mapping for each episode, not "
            f"a {type(data).__name__}: for a table, use mlmdp.tables.evaluate with episode="
        )
    if not (episodes := [_check_episode(one, i) for i, one in enumerate(data)]):
        raise ValueError("there are no episodes: give at least one")
    notes, lengths = list[str](), np.array([len(one.actions) for one in episodes])
    actions, labels = _read_actions(episodes, labels)
    by_episode = zip(episodes, np.split(actions, np.cumsum(lengths)[:-1]), strict=True)
    allowed = np.concatenate([_read_masks(one, taken, labels, ranges) for one, taken in by_episode])
    given = [one.propensities for one in episodes if one.propensities is not None]
    if 0 < len(given) < len(episodes):
        lacking = next(one.name for one in episodes if one.propensities is None)
        raise ValueError(f"{lacking} has no propensities: give them for all episodes, or for none")

    named = [(one.name, one.observations) for one in episodes]
    columns = observations.as_columns(named) if encode_columns else None
    if columns and encode_columns:
        points, extras["table"], more = encode_columns(columns, labels)
        names, notes = None, notes + more
    else:
        points, names = observations.flatten(named)
    last = np.cumsum(lengths + 1) - 1
    rows = np.delete(np.arange(len(points)), last)

    def original(episode: int, step: int) -> Any:
        return copy.deepcopy(observations.item(episodes[episode].observations, step))

    log = EpisodeLog(
        points[rows], actions, np.concatenate([one.rewards for one in episodes]), allowed[rows],
        np.concatenate(given) if given else None, lengths, _read_endings(episodes, notes),
        points[last], allowed[last], labels, observations.are_states(points), original, extras,
        names, notes,
    ).within_time_limit()[0]  # fmt: skip
    notes.insert(0, log.describe_ends())
    return log
