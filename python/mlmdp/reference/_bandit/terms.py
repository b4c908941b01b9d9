"""Lists the terms of the regression, which are made of columns. See "The model"."""

from __future__ import annotations

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mlmdp.reference._bandit.columns import PLAIN_KINDS, Column, FeatureMap, Kind
from mlmdp.reference._bandit.parsing import Array

MAX_CROSS_TERMS, MAX_WITH_COMPONENTS = 640, 320
MAX_SHARED_TERMS = 1024


class Product(NamedTuple):
    """A shared term: a context's column times an action's. Either may be the constant."""

    context: Column
    action: Column

    @property
    def is_cross_term(self) -> bool:
        return Kind.CONSTANT not in (self.context.kind, self.action.kind)

    @property
    def limit(self) -> int:
        """As a cross term, it is added while there are fewer than this."""
        others = {self.context.kind, self.action.kind} - set(PLAIN_KINDS)
        if others:
            return MAX_WITH_COMPONENTS if others == {Kind.LEADING_COMPONENT} else 0
        return MAX_CROSS_TERMS


class Terms:
    """The columns of x and of z, and the products that make u, as of the last `refresh`.

    `allocated` has the sizes that the core has reserved for x and u, on which one rule depends.
    """

    def __init__(self, contexts: FeatureMap, features: FeatureMap) -> None:
        self._contexts, self._features = contexts, features
        self.x, self.z = list(contexts.columns), list(features.columns)
        self.products = [Product(self.x[0], self.z[0])]
        self._left, self._right = np.zeros((2, 1), int)
        self.allocated = 8, 8

    def is_stale(self) -> bool:
        return self.x != self._contexts.columns or self.z != self._features.columns

    def refresh(self) -> None:
        """Drop the products of columns that are gone, and add those of new ones."""
        x, z = list(self._contexts.columns), list(self._features.columns)
        x_index, z_index = ({column: i for i, column in enumerate(side)} for side in (x, z))
        self.products = [p for p in self.products if p.context in x_index and p.action in z_index]
        number = attrgetter("number")
        old_z = sorted(set(z) & set(self.z), key=number)
        wanted = [Product(j, k) for j in x if j not in self.x for k in old_z]
        wanted += [Product(j, k) for k in z if k not in self.z for j in sorted(x, key=number)]
        cross_terms = sum(product.is_cross_term for product in self.products)
        for product in wanted:
            if not product.is_cross_term:
                self.products.append(product)
            elif cross_terms < product.limit:
                self.products.append(product)
                cross_terms += 1
        self.x, self.z = x, z
        self._left = np.array([x_index[product.context] for product in self.products])
        self._right = np.array([z_index[product.action] for product in self.products])
        self._allocate()

    def _allocate(self) -> None:
        p, d = self.allocated
        while d < len(self.products):
            d = min(d + 8 * (1 + d // 64), MAX_SHARED_TERMS)
        self.allocated = max(p, 8 * math.ceil((1 + max(c.number for c in self.x)) / 8)), d

    def shared(self, x: Array, z: Array) -> Array:
        """u(x, z). Either argument may be a matrix with one vector in each row."""
        return x[..., self._left] * z[..., self._right]
