"""Holds everything that has been learned, and solves the regression when it is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlmdp.reference._bandit.actions import Action, Actions
from mlmdp.reference._bandit.clipping import Clipper
from mlmdp.reference._bandit.columns import FeatureMap
from mlmdp.reference._bandit.parsing import Array, Values
from mlmdp.reference._bandit.penalties import Penalties, Term
from mlmdp.reference._bandit.regression import Fit, Samples, own_gram, with_columns
from mlmdp.reference._bandit.screening import Screen
from mlmdp.reference._bandit.terms import Terms

PRIOR_NOISE = 0.15  # a standard deviation, as a share of the rewards' range
MAX_WORK = 2e8
NEGLIGIBLE_WEIGHT = 1e-290


class HybridModel:
    """The samples, and all that defines the regression on them: terms, actions and penalties."""

    def __init__(self, half_life: float) -> None:
        self.contexts, self.features = FeatureMap(False, half_life), FeatureMap(True, half_life)
        self.terms = Terms(self.contexts, self.features)
        self.penalties = Penalties(self.contexts, self.features, self.terms)
        self.actions, self.clipper, self.screen = Actions(), Clipper(), Screen()
        self.samples = Samples.empty(1, 1)
        self.offset = 0.0
        self._fits: dict[int, Fit] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"screen": Screen()} | state)
        self.screen.follow(self.terms.x)

    def fit(self, n: int | None = None) -> Fit:
        """The regression on the first n samples; by default on all."""
        n = len(self.samples) if n is None else n
        if n not in self._fits:
            in_use = {len(self.samples), *(action.solved_at for action in self.actions.with_block)}
            self._fits = {size: fit for size, fit in self._fits.items() if size in in_use}
            samples = self.samples[:n]
            self._fits[n] = Fit(
                samples,
                self.terms.shared(samples.x, samples.z),
                samples.rewards - self.offset,
                [self._own_penalties(action) for action in self.actions.all],
                self.penalties.shared,
            )
        return self._fits[n]

    def _own_penalties(self, action: Action) -> Array:
        if action.fixed_penalty is not None:
            return np.array([action.fixed_penalty])
        return self.penalties.own if action.has_block else self.penalties.own[:1]

    def noise_variance(self) -> float:
        if not (prior := PRIOR_NOISE * self.clipper.range):
            return 0.0
        return (self.fit().loss + prior**2) / (self.samples.weights.sum() + 1)

    def mean_features(self, samples: Samples) -> Array:
        """The mean z of an action's samples. If it has none, all its features are missing."""
        return samples.mean(samples.z) if samples.weights.any() else self.features.encode({})

    def predict(self, action: Action, x: Array, z: Array) -> Array:
        """The exact expected rewards of an action with a block, for the rows of x and z."""
        fit = self.fit()
        shared = self.terms.shared(x, z) @ fit.weights[fit.shared]
        return self.offset + shared + x @ fit.weights[fit.own(action)]

    def add(
        self,
        context: Values,
        action: Action,
        features: Values | None,
        reward: float,
        weight: float,
        is_screened: bool,
    ) -> None:
        x = self.contexts.encode(context)
        if features is None:
            z = self.mean_features(self.samples.of(action))
        else:
            z = self.features.encode(features)
        is_screened = is_screened and action.has_block and self.screen.has_several_keys
        if action.serial not in self.samples.serials:  # the present fit may have no weights for it
            self._fits.pop(len(self.samples), None)
        residual = reward - self.predict(action, x[None], z[None]) if is_screened else None
        self.samples.add(x, z, reward, weight, action)
        action.solved_at = len(self.samples)
        if residual is not None:
            self.screen.add(
                action, self.samples[-1:], residual, self.noise_variance(), self.samples
            )

    def refit(self) -> None:
        """Bring every action's own weights up to date. It must follow any change but `add`."""
        self._fits = {}
        for action in self.actions.with_block:
            action.solved_at = len(self.samples)

    def relearn(self, offset: float) -> None:
        """Scale all values anew, and discard the samples."""
        self.contexts.review(relearning=True)
        self.features.review(relearning=True)
        self.refresh_terms()
        self.samples, self.screen.sums, self.offset = self.samples[:0], {}, offset
        self.refit()

    def evict(self) -> bool:
        """Make an eviction pass. True if an action has gained a block."""
        self.contexts.evict_unused()
        self.features.evict_unused()
        gained = self.actions.reassign_full_weights()
        for action in gained:
            self.samples.replace_own_x_by_mean(action)
        self.screen.sums = {one: sums for one, sums in self.screen.sums.items() if one.has_block}
        return bool(gained)

    def refresh_terms(self) -> bool:
        """Follow the changes to the columns. True if one is gone."""
        terms, samples = self.terms, self.samples
        if not terms.is_stale():
            return False
        old_x, old_z = terms.x, terms.z
        terms.refresh()
        self.penalties.refresh()
        samples.x = with_columns(samples.x, old_x, terms.x)
        samples.own_x = with_columns(samples.own_x, old_x, terms.x)
        samples.z = with_columns(samples.z, old_z, terms.z)
        self.screen.follow(terms.x)
        self._fits = {}
        return not {*old_x, *old_z} <= {*terms.x, *terms.z}

    def decay(self, factor: float) -> None:
        weights = self.samples.weights * factor
        self.samples.weights = np.where(weights > NEGLIGIBLE_WEIGHT, weights, 0.0)
        for sums in self.screen.sums.values():
            sums *= factor
        for action in self.actions.all:
            if action.fixed_penalty is not None:
                action.fixed_penalty = max(action.fixed_penalty * factor, NEGLIGIBLE_WEIGHT)

    def update_penalties(self) -> None:
        samples = self.samples
        if (noise := self.noise_variance()) > 0 and samples.weights.any():
            signal = float(samples.mean(samples.rewards - self.clipper.low)) ** 2 / noise
            self.penalties.step(self._evidence(noise), samples.weights.sum(), signal)

    def _evidence(self, noise: float) -> dict[Term, Array]:
        """Each term's effective degrees of freedom, and its squared weights divided by `noise`."""
        fit, terms, penalties = self.fit(), self.terms, self.penalties
        variances, squares = fit.weight_variances(), fit.weights**2 / noise
        p, d = terms.allocated
        for position, action in enumerate(self.actions.with_block):
            if position * p * d**2 > MAX_WORK:  # its slopes take the shared weights as known
                inverse = np.linalg.inv(own_gram(self.samples.of(action), penalties.own))
                variances[fit.own(action)][1:] = inverse.diagonal()[1:]

        def measure(places: slice, penalty: Array) -> Array:
            dof = np.maximum(1 - penalty * variances[places], 0)
            return np.column_stack([dof, squares[places]])

        own = np.zeros((len(terms.x), 2))
        for action in self.actions.known:
            found = measure(fit.own(action), self._own_penalties(action))
            own[: len(found)] += found
        shared = measure(fit.shared, penalties.shared)[1:]  # the shared intercept's is fixed
        names: list[Term] = [*terms.x, *terms.products[1:]]
        return dict(zip(names, [*own, *shared], strict=True))
