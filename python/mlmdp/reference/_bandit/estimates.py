"""What the model says of each action in an offer. See "Estimates and their variances"."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmdp.reference._bandit.actions import Action
from mlmdp.reference._bandit.model import HybridModel
from mlmdp.reference._bandit.parsing import Array, Candidate
from mlmdp.reference._bandit.regression import own_gram

ROUNDING = 1e-9  # as a share of the rewards' range


class Estimate(NamedTuple):
    """One action in one context.

    Attributes
    ----------
    mean
        The estimated reward, less the model's offset.
    own_variance
        The variance of the part that its own weights give, in units of the noise's.
    exposure
        The part of its features z through which errors in the shared weights reach the estimate.
    weight
        The total weight of its samples.
    needs_retry
        Whether it has only paid the least, or had a reward clipped.
    """

    mean: float
    own_variance: float
    exposure: Array
    weight: float
    needs_retry: bool


def prior_variance(model: HybridModel, x: Array) -> float:
    """The `own_variance` of an action without samples."""
    return float(x @ (x / model.penalties.own))


def estimate(model: HybridModel, x: Array, candidate: Candidate) -> Estimate:
    fit, prior = model.fit(), prior_variance(model, x)
    action = model.actions.by_identifier.get(candidate.identifier)
    samples = model.samples[:0] if action is None else model.samples.of(action)
    mean_z, weight = model.mean_features(samples), samples.weights.sum()
    z = mean_z if candidate.features is None else model.features.encode(candidate.features)
    mean = float(model.terms.shared(x, z) @ fit.weights[fit.shared])
    if action is None:
        return Estimate(mean, prior, z, 0.0, False)

    penalties = model.penalties.own
    if action.has_block:
        solved = np.linalg.solve(own_gram(samples, penalties), x)
        mean += _own_part(model, action, x, model.terms.shared(x - penalties * solved, mean_z))
        variance = float(x @ solved)
    else:
        mean += fit.weights[fit.own(action)].item()
        variance = prior * penalties[0] / (penalties[0] + weight)

    clipper = model.clipper
    paid_least = samples.weights @ (samples.rewards - clipper.low - ROUNDING * clipper.range) < 0
    needs_retry = bool(paid_least) or clipper.has_clipped(action.place)
    return Estimate(mean, variance, z - (1 - variance / prior) * mean_z, weight, needs_retry)


def posterior_variance(model: HybridModel, x: Array, candidate: Candidate) -> float:
    """The exact variance of an action's expected reward, in units of the noise's."""
    action = model.actions.by_identifier.get(candidate.identifier)
    z = model.mean_features(model.samples[:0] if action is None else model.samples.of(action))
    z = z if candidate.features is None else model.features.encode(candidate.features)
    u, priors = model.terms.shared(x, z), x**2 / model.penalties.own
    if action is None:
        return float(model.fit().shared_variances(u[None]).item() + priors.sum())
    n_own = len(x) if action.has_block else 1
    return model.fit().variance(action, x[:n_own], u) + float(priors[n_own:].sum())


def _own_part(model: HybridModel, action: Action, x: Array, sensitivity: Array) -> float:
    """x . θ_a as it was when last solved, corrected for the shared weights' move since then."""
    now, then = model.fit(), model.fit(action.solved_at)
    move = now.weights[now.shared] - then.weights[then.shared]
    return float(x @ then.weights[then.own(action)] - sensitivity @ move)
