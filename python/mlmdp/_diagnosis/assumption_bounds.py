"""Bounds on the paper's eps_mis, from a model.

For rewards and for transitions alike, Assumption 1 asks for the least worst error
min over W of max over rows i of |Y_i - X_i W|_1. Any W bounds that from above. Any Z with
X' Z = 0 bounds it from below, by <Z, Y> / sum_i max |Z_i|, which is weak duality.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, sparse

from mlmdp._diagnosis.least_squares import StateFeatures, members, singular_parts
from mlmdp._episodes.log import Array
from mlmdp.envs._model import Model
from mlmdp_fast.common.arrays import require_memory

Bounds = tuple[float, float]

_SETTLED = 1e-9  # bounds this close are equal, and below this they are 0
_CLOSE = 0.005  # iterating stops when the bounds are within this share of each other
# In entries of a program's constraints: the most for one program, and for all of them.
_LARGEST_PROGRAM, _PROGRAM_BUDGET = 60_000, 600_000
# In entries of Y times iterations. A turn is what one problem gets before the next is chosen.
_ITERATION_BUDGET, _TURN, _MOST_TURNS = 100_000_000, 20, 300


def _worst(errors: Array) -> float:
    return float(abs(errors).sum(axis=1).max())


def _shrunk(errors: Array, weight: float) -> Array:
    """The proximal map of weight * max_i |row i|_1.

    It projects every row on an L1 ball of one radius, at which the rows' soft thresholds sum to
    `weight`. That sum is convex and piecewise linear in the radius, so Newton's method finds it.
    """
    sizes = abs(errors)
    totals = np.cumsum(np.sort(sizes, axis=1)[:, ::-1], axis=1)
    counts, rows, radius = np.arange(1, errors.shape[1] + 1), np.arange(len(errors)), 0.0
    for _ in range(30):
        last = ((totals - radius) / counts).argmax(axis=1)
        thresholds = ((totals[rows, last] - radius) / counts[last]).clip(0)
        if (excess := thresholds.sum() - weight) <= 1e-6 * weight:
            break
        radius += excess / (1 / counts[last][thresholds > 0]).sum()
    return np.asarray(np.sign(errors) * (sizes - thresholds[:, None]).clip(0))


class _Problem:
    """One step's targets, for the pairs that share one block of weights."""

    def __init__(self, basis: Array, targets: Any) -> None:
        self._basis, self._targets = basis, targets[:, np.unique(targets.indices)]
        self.size = len(basis) * self._targets.shape[1]
        self.program_size = self.size * (basis.shape[1] + 4)
        require_memory(80 * self.size, "the bound on eps_mis", "give logged episodes, not the task")
        self.lower, self.upper = 0.0, 0.0
        self._state: tuple[Array, Array] | None = None
        if self.size:
            y = self._targets.toarray()
            self.upper = _worst(y)
            self._tighten(y, errors := self._unexplained(y), errors)

    def _unexplained(self, y: Array) -> Array:
        return y - self._basis @ (self._basis.T @ y)

    def _tighten(self, y: Array, errors: Array, dual: Array) -> None:
        """`errors` must be those of some W. The part of `dual` that is no Z is removed."""
        self.upper = min(self.upper, _worst(errors))
        dual = self._unexplained(dual)
        if self.upper > _SETTLED and (scale := abs(dual).max(axis=1).sum()) > 0:
            self.lower = min(max(self.lower, float(np.vdot(dual, y) / scale)), self.upper)

    def solve(self) -> None:
        """By a linear program in W, the errors' positive and negative parts, and their bound."""
        y, (n, rank) = self._targets.toarray(), self._basis.shape
        columns, n_weights = y.shape[1], rank * y.shape[1]
        fit, one = sparse.kron(self._basis, sparse.eye(columns)), sparse.eye(self.size)
        sums = sparse.kron(sparse.eye(n), np.ones((1, columns)))
        found = optimize.linprog(
            np.eye(1, n_weights + 2 * self.size + 1, n_weights + 2 * self.size)[0],
            sparse.hstack([sparse.csr_array((n, n_weights)), sums, sums, -np.ones((n, 1))]),
            np.zeros(n),
            sparse.hstack([fit, one, -one, sparse.csr_array((self.size, 1))]),
            y.ravel(),
            [(None, None)] * n_weights + [(0, None)] * (2 * self.size + 1),
            method="highs-ipm",
        )
        self.program_size = _PROGRAM_BUDGET + 1  # it is not tried again
        if found.success:  # its answer is checked, and not taken on trust
            errors = y - self._basis @ found.x[:n_weights].reshape(rank, columns)
            self._tighten(y, errors, found.eqlin.marginals.reshape(y.shape))

    def iterate(self) -> None:
        """One turn of the alternating direction method of multipliers."""
        y = self._targets.toarray()
        fixed = self._unexplained(y)
        errors, dual = self._state or (fixed, np.zeros_like(y))
        weight = 0.5 * float(abs(fixed).max(axis=1).mean()) * len(y) / np.sqrt(y.shape[1])
        for _ in range(_TURN):
            shrunk = _shrunk(errors + dual, weight)
            errors = fixed + self._basis @ (self._basis.T @ (shrunk - dual))
            dual = dual + errors - shrunk
        self._state = errors, dual
        self._tighten(y, errors, dual)


def _least_worst_error(problems: list[_Problem]) -> Bounds:
    """Work on whichever problem has the highest upper bound, since only the worst one counts."""
    programs, iterations = _PROGRAM_BUDGET, _ITERATION_BUDGET
    for _ in range(_MOST_TURNS):
        worst = max(problems, key=lambda problem: problem.upper, default=None)
        lower = max([0.0, *(problem.lower for problem in problems)])
        if worst is None or worst.upper <= lower + _SETTLED:
            break
        if worst.program_size <= min(_LARGEST_PROGRAM, programs):
            programs -= worst.program_size
            worst.solve()
        elif iterations > 0 and worst.upper > lower * (1 + _CLOSE):
            iterations -= _TURN * worst.size
            worst.iterate()
        else:
            break
    lower, upper = (max([0.0, *(getattr(x, end) for x in problems)]) for end in ("lower", "upper"))
    upper *= upper > _SETTLED
    return (upper if upper - lower <= 100 * _SETTLED else lower), upper


def eps_mis_bounds(
    model: Model, features: StateFeatures, horizon: int, shift: float, span: float
) -> tuple[Bounds, Bounds]:
    """For the rewards, mapped to (r - shift) / span, and for the transitions.

    `features` are those of the states that are acted in. A bandit has no transitions to fit.
    """
    pairs = np.flatnonzero(np.repeat(model.acted_in, model.n_actions))
    x, blocks = features.of_pairs(*np.divmod(np.arange(len(pairs)), model.n_actions))
    alone = (np.bincount(blocks)[blocks] == 1) & x.any(axis=1)  # such a pair is fitted exactly
    x, blocks, pairs = x[~alone], blocks[~alone], pairs[~alone]
    bases = [(pairs[rows], singular_parts(x[rows])[0]) for rows in members(blocks)]

    def problems(matrices: list[Any]) -> Iterator[_Problem]:
        for matrix in matrices[:horizon]:
            yield from (_Problem(basis, matrix[rows]) for rows, basis in bases)

    mapped = [sparse.csr_array((rewards[:, None] - shift) / span) for rewards in model.rewards]
    return (
        _least_worst_error(list(problems(mapped))),
        _least_worst_error(list(problems(model.transitions if horizon > 1 else []))),
    )
