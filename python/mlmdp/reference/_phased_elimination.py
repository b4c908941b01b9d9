"""Phased elimination, as in the paper's Algorithms 1, 2, 4 and 5.

The subclasses are in _sup_lsvi_ucb.py and _linear_bandits.py.
"""

from __future__ import annotations

import math

import numpy as np

from mlmdp._support import checks
from mlmdp.reference._base import TOLERANCE, Decision, Fit, Mask, Reference, Samples, exceeds
from mlmdp.reference._features import Array


def tolerance(d: int, eps_tol: float | None, episodes: int | None, eps_mis: float | None) -> float:
    """Table 1's three choices of eps_tol."""
    if [eps_tol, episodes, eps_mis].count(None) < 2:
        raise ValueError("eps_tol, episodes and eps_mis each set the tolerance: give only one")
    if episodes is not None:
        if checks.whole("episodes", episodes) <= d**2:
            raise ValueError(f"episodes must exceed {d**2:,}, which is d squared: give more")
        return float(np.sqrt(d**2 / episodes))
    given = eps_mis if eps_tol is None else eps_tol
    return checks.fraction("eps_tol", 0.05 if given is None else given)


def count_levels(d: int, eps_tol: float) -> int:
    """L = ceil(log2(sqrt(d) / eps_tol))."""
    levels = 1
    while 2.0**levels * eps_tol < math.sqrt(d) * (1 - 1e-12):
        levels += 1
    return checks.whole("the number of levels", levels, 1, checks.MOST_LEVELS)


class PhasedElimination(Reference):
    """Algorithm 2. Subclasses change its thresholds, or add rounding and projection."""

    _exploit_below: float | None = None  # Algorithm 5's sqrt(d / K)

    def _threshold(self, phase: int) -> float:
        return 2.0**-phase

    def _round(self, fit: Fit) -> Fit:
        return fit

    def _project(self, step: int, values: Array) -> Array:
        return values

    def _fit(self, step: int) -> list[Fit]:
        return [self._round(fit) for fit in super()._fit(step)]

    def _tie_scale(self, decision: Decision) -> float:
        chosen_by_norm = decision.phase[0] <= self.levels and not self._frozen
        return 0.0 if chosen_by_norm else super()._tie_scale(decision)

    def _choose(self, step: int, x: Array, allowed: Mask) -> Decision:
        """Run all states through the phases. Each leaves at the phase that chooses its action."""
        n, last, alpha = len(x), self.levels, self.alpha
        out = Decision(
            np.full(allowed.shape, -np.inf), np.zeros(n), np.zeros(n, np.int64),
            np.zeros(allowed.shape), np.zeros(allowed.shape), np.zeros(allowed.shape, np.int64),
        )  # fmt: skip
        walking, active = np.arange(n), allowed
        before = np.full(n, float(self.horizon))  # V_{h,l-1}
        for phase, fit in enumerate(self._fits[step], 1):
            squares, estimates = fit.squared_norms(x), fit.estimates(x)
            widths = (0 if self._frozen else alpha) * np.sqrt(squares)
            for figure, new in zip(out[3:], (estimates, widths, phase), strict=True):
                figure[walking] = np.where(active, new, figure[walking])

            widest = np.where(active, squares, 0).max(axis=1)
            explores = exceeds(widest, self._threshold(phase))
            exploits = ~explores & (phase == last)
            if self._exploit_below is not None:
                exploits |= ~exceeds(widest, self._exploit_below)
                explores &= ~exploits
                estimates = estimates + widths
            estimates = np.where(active, estimates, -np.inf)
            top = estimates.max(axis=1)  # V_{h,l}

            explorers, exploiters = walking[explores], walking[exploits]
            out.scores[explorers] = np.where(active, squares, -np.inf)[explores]
            out.value[explorers] = (before + (phase > 1) * 2.0 ** (1 - phase) * alpha)[explores]
            out.phase[explorers] = phase
            out.scores[exploiters], out.value[exploiters] = estimates[exploits], top[exploits]
            out.phase[exploiters] = last + 1
            out.phases[exploiters] = np.where(active[exploits], last + 1, out.phases[exploiters])
            if self._frozen:
                for i in np.flatnonzero(explores):
                    scores = self._most_certain_scores(
                        step, phase, x[i], active[i], out.phases[walking[i]]
                    )
                    out.scores[walking[i]], out.value[walking[i]] = scores, scores.max()

            slack = 2.0 ** (1 - phase) * alpha + TOLERANCE * (abs(top) + bool(self._range))
            stay = ~(explores | exploits)
            active = (estimates >= (top - slack)[:, None])[stay]
            walking, x, before = walking[stay], x[stay], top[stay]
            if not len(walking):
                break
        return out._replace(value=self._project(step, out.value))

    def _most_certain_scores(
        self, step: int, phase: int, x: Array, active: Mask, reached: Array
    ) -> Array:
        """A frozen agent never explores. Of the last two phases, it uses the more certain."""
        here, before = self._fits[step][phase - 1], self._fits[step][max(phase - 2, 0)]
        widest = [fit.squared_norms(x[active]).max() for fit in (here, before)]
        if widest[0] > widest[1] * (1 + TOLERANCE):
            return np.where(reached >= phase - 1, before.estimates(x), -np.inf)
        return np.where(active, here.estimates(x), -np.inf)

    def _current(self, step: int, level: int) -> Fit:
        """The level's inverse over all its samples, even those that came since the plan."""
        samples: Samples = self._sets[step][level]
        if self._fits and self._planned_sizes[step][level] == len(samples.rewards):
            return self._fits[step][level]
        return self._round(samples.regress(self.ridge, samples.rewards))

    def _plan(self) -> None:
        super()._plan()
        self._planned_sizes = [[len(psi.rewards) for psi in sets] for sets in self._sets]

    def _admit(self, step: int, x: Array, allowed: Mask, action: int) -> list[int]:
        """The first phase at which the action's norm is too large.

        For the agent's own action this is l_h^k(s): the action passed every earlier phase.
        """
        if self._exploit_below is not None:
            self._prepare(step)
            if self._choose(step, x[None], allowed[None]).phases[0, action] > self.levels:
                return []
        for level in range(self.levels):
            norm = self._current(step, level).squared_norms(x[action])
            if exceeds(norm, self._threshold(level + 1)):
                return [level]
        return []
