"""The random ReLU and Fourier features of the reference implementation of fitted Q-iteration."""

from __future__ import annotations

import numpy as np

from mlmdp._compat import renames
from mlmdp.reference._features import Array


def _box_muller(u: Array, v: Array) -> Array:
    return np.asarray(np.sqrt(-2 * np.log(1 - u)) * np.cos(2 * np.pi * v))


def normals(random: np.random.Generator, *shape: int) -> Array:
    """Standard normal numbers by the Box-Muller method, from the same draws as in the core."""
    u = random.random((*shape, 2))
    return _box_muller(u[..., 0], u[..., 1])


def _multipliers(sample_weights: Array) -> Array:
    roots = np.sqrt(sample_weights / sample_weights.max())
    return np.where(sample_weights > 0, (2048 * roots).round().clip(1), 2048)


def rounded_weights(sample_weights: Array) -> Array:
    rounded = sample_weights.max() * (_multipliers(sample_weights) / 2048) ** 2
    return np.asarray(rounded * (sample_weights > 0))


def divisors(predicted: Array) -> Array:
    """By how much each point's weight is divided, given the error model's predictions."""
    squares = (8 * (1 + predicted).clip(0) ** 2).round() / 8
    return np.asarray(np.minimum(1 + squares, np.clip(len(predicted) / 4096, 4, 10)))


class AdaptiveFeatures:
    """`n_per_kind` ReLU features, as many Fourier features, a constant and linear features.

    Each row of `directions` has one feature's intercept and then its slopes. Without `n_linear`,
    each coordinate has a linear feature of its own.
    """

    __setstate__ = renames.set_state
    n_linear: int | None = None  # older pickles lack it

    def __init__(self, width: int, n_per_kind: int, n_linear: int | None = None) -> None:
        self.width, self.n_per_kind, self.n_linear = width, n_per_kind, n_linear
        self.shares: Array = np.ones(width)
        self.centre, self.deviation = np.zeros(width), np.ones(width)
        self.directions: Array = np.zeros((2 * n_per_kind, 1 + width))

    def draw(self, random: np.random.Generator, sparse: bool) -> Array:
        directions = []
        for j in range(2 * self.n_per_kind):
            always_used = int(random.random() * self.width)
            probability = self.width ** -random.random()
            u, v, draws = random.random((self.width, 3)).T
            used = (draws < probability) | (np.arange(self.width) == always_used) | (not sparse)
            slopes, non_zero = _box_muller(u, v) * used, max(self.shares[used].sum(), 1)
            if j < self.n_per_kind:
                length = np.linalg.norm(slopes) * np.sqrt(non_zero / used.sum())
                directions.append(np.r_[0.7 * normals(random), slopes / length])
            else:
                radians = 6 / non_zero * 2 ** (2 * random.random() - 1)
                directions.append(np.r_[random.random(), slopes * radians / (2 * np.pi)])
        return np.array(directions)

    def standardise(self, points: Array, weights: Array) -> None:
        """Centre each coordinate on a value that has most of the weight, or else on its mean."""
        order = points.argsort(axis=0)
        middle = (weights[order].cumsum(axis=0) < weights.sum() / 2).sum(axis=0)
        medians = np.sort(points, axis=0)[middle, np.arange(self.width)]
        shares = np.average(points != medians, 0, weights)
        is_usual = 1 - shares > 0.5 + 1e-9
        self.centre = np.where(is_usual, medians, np.average(points, 0, weights))
        self.shares = np.where(is_usual, shares, 1)
        deviation = np.sqrt(np.average((points - self.centre) ** 2, 0, weights))
        size = np.where(self.centre == 0, 1, abs(self.centre))
        self.deviation = np.where(deviation > 1e-10 * abs(self.centre), deviation, size)

    def _standardised(self, points: Array) -> Array:
        return np.arcsinh((points - self.centre) / self.deviation)

    def _nonlinear(self, points: Array, directions: Array) -> Array:
        projections = directions[:, 0] + self._standardised(points) @ directions[:, 1:].T
        relu, turns = np.split(projections, 2, axis=1)
        fourier = np.where(turns % 1 < 0.5, 1, -1) * (1 - (4 * (turns % 0.5) - 1) ** 2)
        return np.hstack([relu.clip(0), fourier]) / np.sqrt(self.n_per_kind)

    def __call__(self, points: Array) -> Array:
        linear, count = self._standardised(points), self.n_linear or self.width
        if count < self.width:
            varying_before = np.r_[0, np.cumsum(self.shares > 0)[:-1]]
            linear = linear @ np.eye(count)[varying_before % count]
        linear = linear / np.sqrt(count)
        return np.c_[self._nonlinear(points, self.directions), np.ones(len(points)), linear]

    def rounded(self, points: Array, sample_weights: Array | None = None) -> Array:
        """The features as a refit holds them: in 16 bits, with fewer for a lower weight."""
        count = self.n_linear or self.width
        units = np.r_[[self.n_per_kind] * 2 * self.n_per_kind, 1, [count] * count] ** -0.5
        steps = units / (2048 if sample_weights is None else _multipliers(sample_weights)[:, None])
        return np.asarray((self(points) / steps).round().clip(-32767, 32767) * steps)

    def _recombine(self, random: np.random.Generator, slopes: Array, utility: Array) -> None:
        """Turn each row of slopes in a random mix of two useful features' directions."""
        for row in slopes:
            mix = np.zeros(self.width)
            for _ in range(2):
                at = utility.cumsum()[:-1].searchsorted(random.random() * utility.sum(), "right")
                parent = self.directions[at, 1:]
                mix += normals(random) * parent / np.linalg.norm(parent)
            row[:] = mix * np.linalg.norm(row) / np.linalg.norm(mix)

    def replace_weakest(
        self,
        random: np.random.Generator,
        points: Array,
        weights_by_action: Array,
        errors: Array,
        utility: Array,
        recombines: bool = False,
    ) -> None:
        """Replace the features of least utility by the candidates that best match the errors.

        `weights_by_action` has a point's weight in the column of its action, and 0 in the others.
        """
        candidates, n = self.draw(random, sparse=True), self.n_per_kind
        if recombines:
            self._recombine(random, candidates[1::2, 1:], utility[: 2 * n].clip(0))
        weights = weights_by_action.sum(axis=1)
        totals = np.cumsum(weights * errors**2)
        at = totals.searchsorted(random.random(n) * totals[-1], "right").clip(0, len(points) - 1)
        candidates[:n, 0] = -(self._standardised(points[at]) * candidates[:n, 1:]).sum(axis=1)
        candidates[:n] *= np.where(candidates[:n, :1] > 0, -1, 1)
        sampled = slice(None, None, 1 + len(points) // max(8192, 64 * self.width))
        x = self._nonlinear(points[sampled], candidates)
        error_products = (weights_by_action * errors[:, None])[sampled].T @ x
        per_action, shared = (error_products**2).sum(axis=0), error_products.sum(axis=0) ** 2
        explained = len(error_products) * per_action + shared
        scores = explained / (1 + weights[sampled] @ x**2)
        utility, tolerance = utility[: 2 * n].copy(), 1e-12 * utility[: 2 * n].max()
        for first, replaced in ((0, n // 4), (n, n // 8)):
            own, offered = utility[first : first + n], scores[first : first + n]
            slack = 1e-9 * offered.max()
            for _ in range(replaced):
                best = np.argmax(offered >= offered.max() - slack)
                offered[best] = -np.inf
                worst = np.argmax(own <= own.min() * (1 + 1e-4) + tolerance)
                own[worst], self.directions[first + worst] = np.inf, candidates[first + best]
