"""Sets the ridge penalties by empirical Bayes. See "Penalties"."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from mlmdp.reference._bandit.columns import PLAIN_KINDS, Column, FeatureMap, Kind
from mlmdp.reference._bandit.parsing import Array
from mlmdp.reference._bandit.terms import Product, Terms

MIN_PENALTY, MAX_PENALTY = 1e-4, 1e8
INTERCEPT_VARIANCE, LINEAR_VARIANCE, POLYNOMIAL_VARIANCE = 0.25, 1.0, 0.03
DETECTED_VARIANCE, TAIL_VARIANCE = 0.03, 0.25
OWN_SHARE = 0.1
MIN_SIGNAL, RARE_BELOW, RARE_SHARE = 1e-8, 0.04, 0.1
GROUP_STRENGTH, FAMILY_STRENGTH, EARLY_STRENGTH = 2.5, 0.2, 30.0

# A column stands for the own weights that all actions have on it, and a product for one weight.
Term = Column | Product


class Family(NamedTuple):
    is_shared: bool
    on_context: bool
    is_polynomial: bool
    on_action: bool
    is_detected: bool = False  # a tail or a pair


def _family(term: Term) -> Family:
    is_shared = isinstance(term, Product)
    context, action = term if isinstance(term, Product) else (term, None)
    on_action = action is not None and action.key is not None
    on_context, is_polynomial = context.kind is not Kind.CONSTANT, context.kind is Kind.POLYNOMIAL
    is_detected = context.kind in (Kind.TAIL, Kind.PAIR)
    return Family(is_shared, on_context, is_polynomial, on_action, is_detected)


def _group(term: Term) -> Hashable:
    columns = term if isinstance(term, Product) else [term]
    return _family(term), *((c.key or c, c.kind in PLAIN_KINDS or c.kind) for c in columns)


def _tail_variance(term: Term) -> float:
    context = term.context if isinstance(term, Product) else term
    return TAIL_VARIANCE if context.kind is Kind.TAIL else 0.0


def _penalty(variance: float) -> float:
    return 1 / min(max(variance, 1 / MAX_PENALTY), 1 / MIN_PENALTY)


def _shrunk(evidence: Array, prior: float, strength: float) -> float:
    """MacKay's estimate of a variance, as if `strength` more weights had the prior variance."""
    dof, squares = evidence
    return (squares + strength * prior) / (dof + strength)


class Penalties:
    """The penalty of each term, and each family's variance as a multiple of its default."""

    _slope_scale = 1.0

    def __init__(self, contexts: FeatureMap, features: FeatureMap, terms: Terms) -> None:
        self._contexts, self._features, self._terms = contexts, features, terms
        self._multiples: dict[Family, float] = {}
        self._by_term: dict[Term, float] = {terms.products[0]: MIN_PENALTY}
        self.refresh()

    def _default_variance(self, family: Family) -> float:
        if not (family.on_context or family.on_action):
            return INTERCEPT_VARIANCE
        if family.is_detected:
            return self._slope_scale * DETECTED_VARIANCE
        variance = POLYNOMIAL_VARIANCE if family.is_polynomial else LINEAR_VARIANCE
        if self._features.keys and not family.is_shared:
            variance *= OWN_SHARE
        context_keys = len(self._contexts.keys) if family.on_context else 1
        action_keys = len(self._features.keys) if family.on_action else 1
        return self._slope_scale * variance / (context_keys * action_keys)

    def refresh(self) -> None:
        """Give new terms their family's penalty, and set the vectors `own` and `shared`."""
        terms: list[Term] = [*self._terms.x, *self._terms.products]
        self._by_term = {term: self._by_term.get(term) or self._initial(term) for term in terms}
        self.own = np.array([self._by_term[column] for column in self._terms.x])
        self.shared = np.array([self._by_term[product] for product in self._terms.products])

    def _initial(self, term: Term) -> float:
        family = _family(term)
        multiple = 1.0 if family.is_detected else self._multiples.get(family, 1.0)
        return _penalty(multiple * self._default_variance(family) + _tail_variance(term))

    def step(self, evidence: dict[Term, Array], total_weight: float, signal: float) -> None:
        """One step of the evidence rule. Own terms must come first, as shared ones use theirs."""
        signal = max(signal, MIN_SIGNAL)
        self._slope_scale = min(1.0, max((signal / RARE_BELOW) ** 3, RARE_SHARE * signal))
        totals: dict[Hashable, Array] = defaultdict(lambda: np.zeros(2))
        for term, found in evidence.items():
            totals[_family(term)] += found
            totals[_group(term)] += found
        family_strength = FAMILY_STRENGTH + EARLY_STRENGTH / (total_weight + 1)
        for term in evidence:
            family = _family(term)
            default = self._default_variance(family)
            prior = _shrunk(totals[family], default, family_strength)
            self._multiples[family] = 1 / _penalty(prior) / default
            prior += _tail_variance(term)
            if isinstance(term, Product) and family.on_action:
                prior += 1 / self._by_term[term.context] / len(self._features.keys)
            self._by_term[term] = _penalty(_shrunk(totals[_group(term)], prior, GROUP_STRENGTH))
        self.refresh()
