"""Recognises the episodes that a policy was fitted to, without keeping them."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._episodes.log import EpisodeLog

_N_HASHES = 128
_MIN_OVERLAP = 0.1


def _hashes(log: EpisodeLog) -> NDArray[np.uint64]:
    """A hash of each episode, in 52 bits so that any JSON reader keeps it."""
    mixed = log.step.astype(np.uint64)
    # The largest coordinate stands for an observation.
    for column in (log.actions, log.rewards, log.observations.max(axis=1)):
        mixed = (mixed ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return np.asarray(np.add.reduceat(mixed, log.starts) >> np.uint64(12))


def signature(log: EpisodeLog) -> dict[str, Any]:
    """A digest of the whole log, and the smallest hashes of its longest quarter of episodes.

    If even those often recur, an independent log would hold the same ones, so no hashes are kept.
    """
    hashes, length = _hashes(log), int(np.quantile(log.lengths, 0.75, method="higher"))
    values, counts = np.unique(hashes[log.lengths >= length], return_counts=True)
    mostly_unique = np.count_nonzero(counts == 1) >= 0.95 * counts.sum()
    return {
        "digest": hashlib.sha256(hashes.astype("<u8").tobytes()).hexdigest(),
        "length": length,
        "hashes": values[:_N_HASHES].tolist() if mostly_unique else [],
    }


def is_same(saved: dict[str, Any], log: EpisodeLog) -> bool:
    return bool(saved["digest"] == signature(log)["digest"])


def overlaps(saved: dict[str, Any], log: EpisodeLog) -> bool:
    """Whether a tenth or more of this log's episodes were in the log with that signature."""
    kept, hashes = saved["hashes"], _hashes(log)[log.lengths >= saved["length"]].astype(float)
    shared = np.isin(hashes[hashes <= max(kept, default=-1)], kept)
    return bool(shared.any() and shared.mean() >= _MIN_OVERLAP)
