"""The reference ladder's weighted samples, and the penalty that it scales to the columns."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from mlmdp._compat import renames
from mlmdp.reference._base import TOLERANCE, Mask, Samples
from mlmdp.reference._features import Array
from mlmdp.reference._outliers import REWARD


class WeightedSamples(Samples):
    """Samples whose weights can decay, with features in blocks of p."""

    def __init__(self, blocks: int, p: int) -> None:
        super().__init__(blocks * p)
        self.weights, self._shape = np.zeros(0), (blocks, p)

    def add(self, x: Array, reward: float, following: tuple[Array, Mask] | None) -> None:
        super().add(x, reward, following)
        self.weights = np.append(self.weights, 1.0)

    def blocks(self, x: Array) -> Mask:
        """Which blocks each feature vector touches."""
        return np.asarray(x.reshape(*x.shape[:-1], *self._shape).any(axis=-1))

    def matrix(self, penalty: Array) -> Array:
        return penalty + self.x.T * self.weights @ self.x

    def rescale(self, column: int, factor: float) -> None:
        """Multiply the rewards, or this column of every block."""
        if column == REWARD:
            self.rewards *= factor
            return
        for x in (self.x, self.next_x):
            own = x[..., column :: self._shape[1]]
            own[own != 0] *= factor

    def decay(self, factor: float) -> None:
        """Multiply all weights by `factor`.

        A block drops a next state once its samples that led there weigh less than 2^-10 together.
        """
        self.weights *= factor
        rows = zip(self.blocks(self.x), self.next_x, self.next_allowed, strict=True)
        edges = [(block.tobytes(), x[allowed].tobytes()) for block, x, allowed in rows]
        totals = defaultdict[tuple[bytes, bytes], float](float)
        for edge, weight in zip(edges, self.weights, strict=True):
            totals[edge] += weight
        self.next_allowed[[totals[edge] < 2.0**-10 * (1 - TOLERANCE) for edge in edges]] = False


class ColumnPenalty:
    """Holds a vector of the user's columns for each stored sample, and their last statistics."""

    __setstate__ = renames.set_state

    def __init__(self, p: int) -> None:
        self.rows, self.weights = np.zeros((0, p)), np.zeros(0)
        self.mean, self.variances, self.varying = np.zeros(p), np.zeros(p), 1.0

    def _is_outlier(self, x: Array) -> bool:
        return bool(((x - self.mean) ** 2 > 1e6 * self.variances).any())

    def add(self, offered: Array, chosen: Array) -> bool:
        """Return True if the chosen vector is an outlier, so that `update` must be called."""
        for x in [offered, chosen][: 1 + self._is_outlier(chosen)]:
            self.rows, self.weights = np.vstack([self.rows, x]), np.append(self.weights, 1.0)
        new = (self.variances == 0) & (self.mean == 0)
        self.variances = np.where(new, chosen**2, self.variances)
        return self._is_outlier(chosen)

    def variance_has_doubled(self) -> bool:
        scatter = self.weights @ (self.rows - np.average(self.rows, 0, self.weights)) ** 2
        differing = self.weights @ (self.rows != self.rows[0])
        return bool(
            (scatter > 2.001 * self.variances * differing)[self.variances * differing > 0].any()
        )

    def update(self) -> None:
        """Compute the mean and the column variances from all rows."""
        if not len(self.rows):
            return
        share, deviations = self.weights / self.weights.sum(), self.rows - self.rows[0]
        shift, differing = share @ deviations, share @ (deviations != 0)
        variance = share @ (deviations - shift) ** 2
        varies = variance > 1e-12 * shift**2
        self.mean, self.varying = self.rows[0] + shift, max(differing[varies].sum(), 1.0)
        self.variances = np.where(varies, variance / np.where(varies, differing, 1), self.mean**2)

    def relative_lengths(self, x: Array) -> Array:
        """Each vector's prior variance divided by a typical vector's, but at least 1."""
        seen = self.variances > 0
        distance = ((x - self.mean)[..., seen] ** 2 / self.variances[seen]).sum(
            axis=-1
        ) / self.varying
        return np.asarray(np.maximum((1 + distance) / 2, 1))

    def penalty(self, ridge: float) -> Array:
        """One block's penalty matrix: on the scaled slopes, and on the prediction at the mean."""
        slopes = np.maximum(ridge / 4 * self.varying * self.variances, 1e-200)
        at_mean = np.r_[self.mean, 1]
        return np.diag(np.r_[slopes, 0]) + ridge / 4 * np.outer(at_mean, at_mean)
