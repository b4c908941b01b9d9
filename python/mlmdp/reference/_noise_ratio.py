"""The reference ladder's comparison of the noise with the differences among a state's actions."""

from __future__ import annotations

import numpy as np

from mlmdp.reference._base import TOLERANCE
from mlmdp.reference._features import Array
from mlmdp.reference._ladder_samples import WeightedSamples


def _means(psi: WeightedSamples, members: Array, targets: Array, empty: float) -> Array:
    """The mean target of each column of `members`, which marks the samples that belong to it."""
    n, totals = psi.weights @ members, (psi.weights * targets) @ members
    return np.where(n > TOLERANCE, totals / n.clip(TOLERANCE), empty)


def past_play_targets(sets: list[WeightedSamples], n_actions: int, after_end: float) -> list[Array]:
    """Each step's r + V(s'), where a state is worth the mean target of its samples."""
    targets: list[Array] = [sets[-1].rewards]
    for later in range(1, len(sets)):
        psi, following, ended = sets[-1 - later], sets[-later], after_end * later
        states = np.eye(psi.x.shape[1] // n_actions).repeat(n_actions, axis=0)
        values = _means(following, following.x @ states, targets[0], ended)
        reached = psi.next_x[:, 0] @ states @ values
        targets.insert(0, psi.rewards + np.where(psi.next_allowed.any(axis=1), reached, ended))
    return targets


def noise_ratio(
    sets: list[WeightedSamples], pooled: bool, n_actions: int, after_end: float, span: float
) -> float:
    """The ratio for one-hot features, given the samples of each step."""
    sets = sets[:16] if pooled else sets
    steps = list(zip(sets, past_play_targets(sets, n_actions, after_end), strict=True))
    within, counts, means = 0.0, [], []
    for psi, targets in steps[:1] if pooled else steps:
        counts.append(psi.weights @ psi.x)
        means.append(_means(psi, psi.x, targets, 0))
        within += float(psi.weights @ (targets - psi.x @ means[-1]) ** 2)
    n, q = np.reshape([counts, means], (2, -1, n_actions))
    weights = (n / (n + 64)) ** 2 * (n > TOLERANCE)
    shares = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
    terms = weights * (q - (shares * q).sum(axis=1, keepdims=True)) ** 2
    freedom, factors = (n - 1).clip(0).sum(), weights * (1 - shares)
    if freedom < 1 or factors.sum() <= 0:
        return 0.0
    noise = within / freedom
    excess = max(terms.sum() - noise * (factors / n.clip(TOLERANCE)).sum(), 0)
    spread = (excess + 2 * np.linalg.norm(terms)) / factors.sum()
    return float(noise / (spread + TOLERANCE * span**2))
