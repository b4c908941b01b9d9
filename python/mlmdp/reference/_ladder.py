"""The ladder, with every level kept apart. docs/ladder.md sets out the rule."""

from __future__ import annotations

import numpy as np

from mlmdp._support import checks
from mlmdp.features._kinds import Features, OneHot, Table, _base, _resolve
from mlmdp.reference._base import Choice, Fit, Mask, Reference, best, exceeds
from mlmdp.reference._features import Array


class LadderUCB(Reference):
    """The reference for `mlmdp.LadderUCB`."""

    _unit_norm = False

    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
        levels: int | None = None,
        stationary: bool = False,
        replan_growth: float | None = None,
        seed: int | None = None,
        ties: str = "random",
    ) -> None:
        base = _base(_resolve(features))
        finite = horizon == 1 or isinstance(base, (OneHot, Table))
        if levels is None:
            levels = 10 if finite else max([3, *(n for n in range(9) if base.d * 4**n <= 50_000)])
        if ridge is None:
            ridge = 1 / max(horizon, 100 if isinstance(base, OneHot) else 1)
        if replan_growth is None:
            replan_growth = 0.01 if finite else 0.15
        self._start(features, horizon, levels, ridge, seed, ties, None, stationary, replan_growth)
        self._fixed = None if alpha is None else checks.real("alpha", alpha)
        self._p = 1 if isinstance(base, OneHot) else getattr(base, "p", base.d)
        self._scale = 1.0  # the typical squared length of the features
        self._history: list[tuple[float, float, bool]] = []  # squared length, reward, ended
        self._plan()
        self._fits = []

    def _ridge_now(self) -> float:
        return self.ridge * self._scale

    def _admit(self, step: int, x: Array, allowed: Mask, action: int) -> list[int]:
        if not self._history:
            if x[action] @ x[action] < 1e-200 or not exceeds(1 / self.ridge, 2.0**-self.levels):
                return []
            self._scale = x[action] @ x[action]
        norms = np.linalg.solve(self.gram(step), x[action][None, :, None])[..., 0] @ x[action]
        return np.flatnonzero(exceeds(norms, 2.0 ** -np.arange(1, self.levels + 1))).tolist()

    def _note(self, x: Array, reward: float, ended: bool) -> None:
        self._history.append((float(x @ x), reward, ended))
        squares, scale = np.array([square for square, _, _ in self._history]), self._scale
        if len(squares) in (1, 2, 4, 8, 16, 32, 64, 128, 256):
            scale = np.exp(np.log(squares).mean())
        scale = max(scale, 1e-8 * squares.max())
        if not 0.6 < scale / self._scale < 1.7:
            self._scale = scale

    def _plan(self) -> None:
        _, rewards, ended = np.array(self._history or [(0.0, 0.0, False)]).T
        top, bottom, gains = rewards.max(), rewards.min(), rewards.clip(0) * (1 - ended)
        self._unit = (top - bottom) or abs(top) or 1.0
        self._uneventful = top == bottom and not ended.any() and self._p > 1
        later = np.arange(self.horizon)[::-1]
        self._priors = top + self._unit + later * min(2 * gains.mean(), gains.max())
        self._priors *= self.horizon > 1
        units = later + 2 + 2 * self.horizon * (self._p == 1 and bottom < top == 0)
        self._ceilings = top + later * gains.max() + units * self._unit
        self._floors = min(bottom, 0) * (later + 1)
        self._alphas = np.zeros(self.horizon)
        self._tried = [np.zeros(0, bool)] * self.horizon
        super()._plan()
        self.alpha = float(self._alphas[0])

    def _fit(self, step: int) -> list[Fit]:
        fits = []
        for samples in self._sets[step]:
            targets = self._targets(step, samples) - self._priors[step]
            fits.append(samples.regress(self._ridge_now(), targets))
        # From here on, `samples` and `targets` are those of the finest level.
        weights = fits[-1].weights
        loss = np.sum((targets - samples.x @ weights) ** 2) + self._ridge_now() * weights @ weights
        variance = (loss + self._unit**2) / (len(targets) + 1)
        variance += 16 * self._unit**2 * self._uneventful
        own = 3 * np.sqrt(variance) / self.horizon**0.25
        self._alphas[step] = 0 if self._frozen else own if self._fixed is None else self._fixed
        self._tried[step] = np.array([self._blocks(psi.x).any(axis=0) for psi in self._sets[step]])
        return fits

    def _blocks(self, x: Array) -> Mask:
        """Which blocks of weights each feature vector touches."""
        return np.asarray(
            x.reshape(*x.shape[:-1], self.features.d // self._p, self._p).any(axis=-1)
        )

    def _tie_scale(self, choice: Choice) -> float:
        return float(self._unit)

    def _choose(self, step: int, x: Array, allowed: Mask) -> Choice:
        squares, estimates = np.zeros(allowed.shape), np.zeros(allowed.shape)
        phases = np.zeros(allowed.shape, np.int64)
        for phase, fit in enumerate(self._fits[step], 1):
            norms = fit.squared_norms(x)
            judges = ~exceeds(norms, (2 if self.horizon == 1 else 4) * 2.0**-phase) | (phase == 1)
            squares[judges], phases[judges] = norms[judges], phase
            estimates[judges] = self._priors[step] + fit.estimates(x)[judges]
        untried = squares * self.ridge > 0.999
        scores = estimates + self._alphas[step] * np.sqrt(squares)
        if self._frozen:
            untried &= ~(self._blocks(x) & self._tried[step][phases - 1]).any(axis=-1)
            estimates = scores = np.where(untried, self._floors[step], scores)
        else:
            scores = np.where(untried, self._ceilings[step], scores)
        value = best(scores, allowed).clip(self._floors[step], self._ceilings[step])
        return Choice(
            scores, value, np.ones(len(x), np.int64), estimates, scores - estimates, phases
        )
