"""Turns estimates into the probability of each action. See "Exploration"."""

from __future__ import annotations

import numpy as np

from mlmdp.reference._bandit.estimates import Estimate, prior_variance
from mlmdp.reference._bandit.model import HybridModel
from mlmdp.reference._bandit.parsing import Array

SLOPE_DISCOUNT = 0.9
NOVELTY_SHARE, RETRY_SHARE, UNIFORM_SHARE = 0.02, 0.01, 0.001
RETRY_HALF_WEIGHT = 100


def _odds(model: HybridModel, x: Array, estimates: list[Estimate], best: int) -> Array:
    """Each action's odds against the best one."""
    if not (noise := model.noise_variance()) > 0:
        return np.ones(len(estimates))
    means, own, exposures, *_ = (np.array(column) for column in zip(*estimates, strict=True))
    shared = model.fit().shared_variances(model.terms.shared(x, exposures - exposures[best]))
    prior = prior_variance(model, x)
    slopes_share = 1 - 1 / model.penalties.own[0] / prior
    explored = 1 - SLOPE_DISCOUNT * slopes_share / (1 + prior)
    variances = explored * noise * (shared + model.actions.repeat_rate * (own + own[best]))
    t = np.maximum(means[best] - means, 0) / np.sqrt(variances)
    return (1 + (7 * t + t**2) / 16) ** -8


def _at_most_one(scores: Array) -> Array:
    return scores / max(scores.sum(), 1)


def probabilities(model: HybridModel, x: Array, estimates: list[Estimate], best: int) -> Array:
    """Each action's, before `explore`. `best` is the place of the highest estimate."""
    if len(estimates) == 1:
        return np.ones(1)
    weights = np.array([one.weight for one in estimates])
    needs_retry = np.array([one.needs_retry for one in estimates])
    novelty = _at_most_one(1 / (1 + weights) ** 2)
    retries = _at_most_one(needs_retry / (1 + weights / RETRY_HALF_WEIGHT))
    reserved = model.actions.repeat_rate * (NOVELTY_SHARE * novelty + RETRY_SHARE * retries)
    reserved += UNIFORM_SHARE / len(estimates)
    odds = _odds(model, x, estimates, best)
    return reserved + (1 - reserved.sum()) * odds / odds.sum()
