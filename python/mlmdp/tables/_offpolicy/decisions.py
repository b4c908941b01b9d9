"""The decisions that a log's rows stand for, and which of them are independent.

In a plain log each row is one decision, and all are independent. With weights a row stands for
many, and with clusters only the clusters are independent.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mlmdp.tables._io.cells import Column
from mlmdp.tables._offpolicy.totals import Totals

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def clusters_in(column: Column) -> Index:
    """Each row's cluster, numbered from 0. A row with a blank is a cluster of its own."""
    names = column.categories()
    codes = names.codes.copy()
    if "" in names.values:
        blank = codes == names.values.index("")
        codes[blank] = len(names.values) + np.arange(blank.sum())
    return np.unique(codes, return_inverse=True)[1]


def intracluster_correlation(clusters: Index, actions: Index, counts: Array) -> float:
    """How much more often than chance two decisions of a cluster have one action, from 0 to 1."""
    sizes, shares = np.bincount(clusters, counts), np.bincount(actions, counts) / counts.sum()
    cells, cell_of = np.unique(clusters * len(shares) + actions, return_inverse=True)
    in_cell = np.bincount(cell_of, counts)
    pairs = np.bincount(cells // len(shares), in_cell * (in_cell - 1))
    if not (several := sizes > 1).any():
        return 0.0
    agreement = (pairs[several] / (sizes[several] - 1)).sum() / sizes[several].sum()
    chance = shares @ shares
    return float(np.clip((agreement - chance) / max(1 - chance, 1e-12), 0, 1))


class Decisions:
    """A log's decisions, as entries that each hold one or more with the same row and reward.

    The entries are the rows, except that a row with a rate has one for its successes and one for
    its failures.

    Parameters
    ----------
    actions, weights : array
        Each row's.
    totals : Totals
    clusters : array of int or None
        Each row's cluster, if the user named them.

    Attributes
    ----------
    rows, actions, rewards, counts : array
        Each entry's row, action, reward per decision and number of decisions.
    sample_weights : array
        The weight of each of an entry's decisions. It is 1 unless the weights are fractions.
    clusters : array of int or None
        Each entry's cluster, or None if the decisions are independent.
    are_counted : bool
        Whether any row stands for several decisions.
    draws : array
        How many independent draws of an action each entry is worth.
    """

    def __init__(
        self, actions: Index, weights: Array, totals: Totals, clusters: Index | None
    ) -> None:
        rows, rewards = np.arange(len(actions)), totals.rewards
        ones: Array = np.broadcast_to(1.0, len(actions))  # which takes no memory
        whole = not (weights % 1).any()
        counts, sample_weights = (weights, ones) if whole else (ones, weights / weights.mean())
        self.are_counted = bool(counts.max() > 1)
        if clusters is not None:
            others = np.bincount(clusters, counts)[clusters] - 1
            shares = 1 / (1 + others * intracluster_correlation(clusters, actions, counts))
        elif totals.dependence:
            # Half of Kish's effective number of rows, as sampling them adds noise of its own.
            clusters, shares = rows, ones * counts.sum() / (counts @ counts) / 2
        else:
            shares = ones
        if totals.are_rates:
            successes = (rewards * counts).round()
            both = np.c_[successes, counts - successes]
            rows, is_failure = np.nonzero(both)
            rewards, counts = np.where(is_failure, 0.0, 1.0), both[rows, is_failure]
            actions, sample_weights, shares = actions[rows], sample_weights[rows], shares[rows]
            clusters = None if clusters is None else clusters[rows]
        self.rows, self.actions, self.rewards, self.counts = rows, actions, rewards, counts
        self.sample_weights, self.draws, self.clusters = sample_weights, counts * shares, clusters

    @property
    def are_plain(self) -> bool:
        """Whether each row is one independent decision."""
        return self.clusters is None and not self.are_counted

    @property
    def unit(self) -> str:
        """What messages call one decision."""
        return "decision" if self.are_counted else "row"

    def sample(self, size: int, random: np.random.Generator) -> Index:
        """The entries of up to `size` decisions whose actions are about independent. Some recur."""
        order = random.permutation(len(self.rows))
        if self.are_plain:
            return np.sort(order[:size])
        if self.clusters is not None:
            order = order[np.argsort(self.clusters[order], kind="stable")]
        # Systematic sampling, which gives each entry and each cluster its share to within one.
        ends = np.cumsum(self.draws[order])
        size = max(min(size, round(ends[-1])), 1)
        points = (np.arange(size) + random.uniform(0.01, 0.99)) * (ends[-1] / size)
        return np.sort(order[np.searchsorted(ends, points)])

    def quantiles(self, shares: list[float]) -> Array:
        """The quantiles of the decisions' rewards."""
        order = np.argsort(self.rewards)
        ends = np.cumsum(self.counts[order])
        return np.asarray(self.rewards[order[np.searchsorted(ends, ends[-1] * np.array(shares))]])
