"""Decides which keys and categories have columns, and turns values into a vector. See "Columns"."""

from __future__ import annotations

import enum
import math
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import eval_legendre

from mlmdp.reference._bandit.embeddings import LEADING_COMPONENTS, Embedding
from mlmdp.reference._bandit.parsing import (
    Array,
    Value,
    Values,
    Vector,
    categories_of,
    without_short_vectors,
)
from mlmdp.reference._bandit.scaling import Scaler, clip

MAX_CONTEXT_COLUMNS, MAX_ACTION_COLUMNS = 256, 128
MAX_UNREPEATED_KEYS = 4
CATEGORIES_OF_UNREPEATED_KEY, CATEGORIES_OF_REPEATED_KEY = 2, 16
SIGHTINGS, SIGHTINGS_OF_LATER_CATEGORY = 2, 4
OPTIONAL_SHARE = 7 / 8  # of the columns; beyond it, only those that a key needs are added
MAX_WAITING = 8192
INITIAL_USAGE = 4.0
VALUES_BEFORE_LINEAR, VALUES_BEFORE_POLYNOMIAL = 8, 16
DEGREES = (1, 2, 3)
EMBEDDING_DIVISORS = (4, 8, 16, 32)
MAX_PAIRS = 32
BATCH_MAJORITY = 4


class Kind(enum.Enum):
    CONSTANT = enum.auto()
    CATEGORY = enum.auto()
    INDICATOR = enum.auto()
    LINEAR = enum.auto()
    POLYNOMIAL = enum.auto()
    LEADING_COMPONENT = enum.auto()
    LATER_COMPONENT = enum.auto()
    TAIL = enum.auto()
    PAIR = enum.auto()


PLAIN_KINDS = Kind.CATEGORY, Kind.INDICATOR, Kind.LINEAR
COMPONENT_KINDS = Kind.LEADING_COMPONENT, Kind.LATER_COMPONENT


@dataclass(eq=False)
class Key:
    """An admitted key. It is `initial` if it had a number in the first update."""

    name: str
    scaler: Scaler
    initial: bool
    has_repeated: bool = False
    usage: float = 0.0
    embedding: Embedding | None = None


@dataclass(eq=False)
class Column:
    """One entry of x or z, at the position `number`.

    `detail` is its category, its degree, its component's index, or its tail's side, -1 or 1. A tail
    begins at `bound`. A pair has no key, and `factors` has its two columns and their means.
    """

    key: Key | None
    kind: Kind
    detail: str | int
    number: int
    usage: float = INITIAL_USAGE
    bound: float = 0.0
    factors: tuple[tuple[Column, float], ...] = ()

    def value(self, values: Values) -> float:
        if self.key is None:  # a pair, or the constant, which is the product of no factors
            return clip(math.prod(column.value(values) - mean for column, mean in self.factors))
        value = values.get(self.key.name)
        if self.kind is Kind.CATEGORY:
            return float(self.detail in categories_of(value))
        if self.kind is Kind.INDICATOR:
            return float(isinstance(value, float) != self.key.initial)
        if self.key.embedding and self.kind in COMPONENT_KINDS:
            if not (isinstance(value, Vector) and value.is_embedding):
                return 0.0
            return clip(self.key.embedding.component(value, int(self.detail)))
        if not isinstance(value, float):
            return 0.0
        if self.kind is Kind.TAIL:
            return float(value > self.bound if self.detail == 1 else value < self.bound)
        scaled = self.key.scaler.scaled(value)
        if self.kind is Kind.LINEAR:
            return scaled
        degree = int(self.detail)
        return math.sqrt(2 * degree + 1) * eval_legendre(degree, scaled / math.hypot(1, scaled))


class FeatureMap:
    """The columns for contexts, or those for actions' features, from the oldest to the newest."""

    def __init__(self, for_actions: bool, half_life: float) -> None:
        self._for_actions, self._half_life = for_actions, half_life
        self._limit = MAX_ACTION_COLUMNS if for_actions else MAX_CONTEXT_COLUMNS
        self.columns = [Column(None, Kind.CONSTANT, 0, 0)]
        self.keys: dict[str, Key] = {}
        self._sightings: Counter[Hashable] = Counter()
        self._time = 0
        self._lacked_room = False

    def encode(self, values: Values) -> Array:
        return np.array([column.value(values) for column in self.columns], float)

    def observe(self, values: Values) -> None:
        """Count an update's values, and give columns to those that have earned them."""
        values = without_short_vectors(values)
        for name in values.keys() & self.keys.keys():
            self._count(self.keys[name], values[name])
        for name, value in sorted(values.items()):
            if not (key := self.keys.get(name)):
                if not (key := self._admit_key(name, isinstance(value, float), 1)):
                    continue
                self._count(key, value)
            if isinstance(value, float):
                self._admit_number(key, self._time)
            if isinstance(value, Vector) and (kept := self._admit_embedding(key, [value])):
                kept.observe(value)
            for category in categories_of(value):
                self._admit_category(key, category, 1)
        self._mark_missing([values])
        self._time += 1

    def observe_batch(self, rows: list[Values]) -> None:
        """The same for many updates, in an order that is not that of the rows."""
        if not rows:
            return
        rows, categories = list(map(without_short_vectors, rows)), []
        for name in sorted({name for row in rows for name in row}):
            values = [row[name] for row in rows if name in row]
            numbers = [value for value in values if isinstance(value, float)]
            vectors = {value for value in values if isinstance(value, Vector)}
            counts = Counter(category for value in values for category in categories_of(value))
            if not (
                key := self.keys.get(name) or self._admit_key(name, bool(numbers), len(values))
            ):
                continue
            key.usage += len(values)
            key.has_repeated |= len(vectors) > 1 or any(n > 1 for n in counts.values())
            if numbers:
                self._observe_numbers(key, numbers)
            if vectors and (kept := self._admit_embedding(key, vectors)):
                kept.observe_batch(vectors)
            categories += [(n, name, category) for category, n in counts.items()]
        self._mark_missing(rows)
        self.review(relearning=False)
        for n, name, category in sorted(categories, key=lambda one: (-one[0], *one[1:])):
            key = self.keys[name]
            key.has_repeated |= category in self._categories(key)
            self._admit_category(key, category, n)
            if column := self._categories(key).get(category):
                column.usage += n
        self._time += len(rows)

    def _observe_numbers(self, key: Key, numbers: list[float]) -> None:
        scaler = key.scaler
        is_outnumbered = len(numbers) > BATCH_MAJORITY * scaler.count
        for i, number in enumerate(sorted(numbers) if self._half_life == math.inf else numbers):
            scaler.observe(number, self._time + i)
        key.has_repeated |= scaler.count > 1
        if is_outnumbered and scaler.scale and len(set(scaler.reservoir)) > 1:
            self._rescale(key)
        self._admit_number(key, self._time + len(numbers) - 1)

    def _mark_missing(self, rows: list[Values]) -> None:
        for key in self.keys.values():
            is_missing = any(not isinstance(row.get(key.name), float) for row in rows)
            if key.initial and is_missing and not self._find(key, Kind.INDICATOR):
                self._add(key, Kind.INDICATOR)

    def _categories(self, key: Key) -> dict[str | int, Column]:
        return {column.detail: column for column in self._find(key, Kind.CATEGORY)}

    def _find(self, key: Key, *kinds: Kind) -> list[Column]:
        return [column for column in self.columns if column.key is key and column.kind in kinds]

    def _has_room(self, share: float = 1.0) -> bool:
        """Whether less than this share of the columns is used. If not, unused ones will go."""
        has_room = len(self.columns) < share * self._limit
        self._lacked_room |= not has_room
        return has_room

    @property
    def _has_spare_room(self) -> bool:
        return len(self.columns) < OPTIONAL_SHARE * self._limit

    def _add(self, key: Key | None, kind: Kind, detail: str | int = 0, **others: Any) -> None:
        if self._has_room():
            free = set(range(self._limit)) - {column.number for column in self.columns}
            self.columns.append(Column(key, kind, detail, min(free), **others))

    def _remove(self, gone: list[Column]) -> None:
        """Evict these columns, and the pairs that they are factors of."""
        self.columns = [c for c in self.columns if {c, *dict(c.factors)}.isdisjoint(gone)]

    def _count(self, key: Key, value: Value) -> None:
        key.usage += 1
        if isinstance(value, float):
            key.scaler.observe(value, self._time)
            key.has_repeated |= key.scaler.count > 1
        elif isinstance(value, Vector):
            key.has_repeated |= key.embedding is not None
        else:
            for column in self._find(key, Kind.CATEGORY):
                if column.detail in categories_of(value):
                    column.usage += 1
                    key.has_repeated = True

    def _sight(self, name: Hashable, n: int) -> int:
        """Note n sightings of something that waits for a column, and return its total."""
        if len(self._sightings) == MAX_WAITING:
            self._sightings.clear()
        self._sightings[name] += n
        return self._sightings[name]

    def _admit_key(self, name: str, has_number: bool, n: int) -> Key | None:
        unrepeated = sum(not key.has_repeated for key in self.keys.values())
        if self._time and unrepeated >= MAX_UNREPEATED_KEYS and self._sight(name, n) < SIGHTINGS:
            return None
        if len(self.keys) == 2 * self._limit:
            self._lacked_room = True
            return None
        initial = self._time == 0 and has_number
        self.keys[name] = Key(name, Scaler(self._for_actions, self._half_life), initial)
        return self.keys[name]

    def _admit_category(self, key: Key, category: str, n: int) -> None:
        known = self._categories(key)
        if category in known:
            return
        if len(known) >= CATEGORIES_OF_REPEATED_KEY:
            admitted = self._sight((key.name, category), n) >= SIGHTINGS_OF_LATER_CATEGORY
            admitted = admitted and self._has_room(OPTIONAL_SHARE)
        else:
            admitted = key.has_repeated or len(known) < CATEGORIES_OF_UNREPEATED_KEY
            admitted = admitted or self._sight((key.name, category), n) >= SIGHTINGS
        if admitted:
            self._add(key, Kind.CATEGORY, category)

    def _admit_number(self, key: Key, time: int) -> None:
        scaler = key.scaler
        if not key.initial and not self._find(key, Kind.INDICATOR):
            self._add(key, Kind.INDICATOR)
        is_due = scaler.has_varied and scaler.count >= min(VALUES_BEFORE_LINEAR, time // 2)
        if is_due and not scaler.scale and self._has_room() and len(set(scaler.reservoir)) > 1:
            scaler.fit_beside_old_samples()
            self._add(key, Kind.LINEAR)

    def _admit_embedding(self, key: Key, vectors: Iterable[Vector]) -> Embedding | None:
        if key.embedding is None:
            length = min(len(vector.entries) for vector in vectors)
            taken = {one.embedding.max_components for one in self.keys.values() if one.embedding}
            sizes = {self._limit // divisor for divisor in EMBEDDING_DIVISORS} - taken
            key.embedding = Embedding(length, max(sizes)) if sizes else None
            self._lacked_room |= not sizes
        return key.embedding

    def review(self, relearning: bool) -> None:
        """Bring the embeddings and scales up to date, and add the polynomial columns when due."""
        for key in self.keys.values():
            if key.embedding and key.embedding.is_out_of_date(relearning):
                self._refit_embedding(key, key.embedding)
            if not key.scaler.scale:
                continue
            if relearning:
                key.scaler.fit()
            elif key.scaler.is_out_of_date():
                self._rescale(key)
            if (
                not self._for_actions
                and key.scaler.count >= VALUES_BEFORE_POLYNOMIAL
                and len(set(key.scaler.reservoir)) > 2
                and len(self.columns) + len(DEGREES) <= self._limit / 2
                and not self._find(key, Kind.POLYNOMIAL)
            ):
                for degree in DEGREES:
                    self._add(key, Kind.POLYNOMIAL, degree)

    def _rescale(self, key: Key) -> None:
        """New columns are 0 in all earlier samples, so what the old ones knew is gone."""
        key.scaler.fit_beside_old_samples()
        old = self._find(key, Kind.LINEAR, Kind.POLYNOMIAL)
        self._remove(old + self._find(key, Kind.TAIL))
        self.columns += [Column(key, column.kind, column.detail, column.number) for column in old]

    def _refit_embedding(self, key: Key, embedding: Embedding) -> None:
        self._remove(self._find(key, *COMPONENT_KINDS))
        embedding.fit()
        for i in range(len(embedding.directions)):
            if i == 0 or self._has_spare_room:
                self._add(key, COMPONENT_KINDS[i >= LEADING_COMPONENTS], i)

    def add_tails(self) -> None:
        """Add a column for each side on which a number has left its range, and renew the ranges."""
        for key in [key for key in self.keys.values() if key.scaler.scale]:
            known = [column.detail for column in self._find(key, Kind.TAIL)]
            for side, bound in key.scaler.crossed_bounds().items():
                if side not in known and self._has_spare_room:
                    self._add(key, Kind.TAIL, side, bound=bound)
            key.scaler.renew_bounds()

    @property
    def has_room_for_pair(self) -> bool:
        return self._has_spare_room and sum(c.kind is Kind.PAIR for c in self.columns) < MAX_PAIRS

    def has_pair(self, *factors: Column) -> bool:
        return any(set(dict(column.factors)) == set(factors) for column in self.columns)

    def add_pair(self, means: dict[Column, float]) -> None:
        self._add(None, Kind.PAIR, factors=tuple(means.items()))

    def evict_unused(self) -> None:
        """Evict what is out of use, if something has lacked room, and halve the usage counts."""
        if self._lacked_room:
            self.keys = {name: key for name, key in self.keys.items() if key.usage >= 1}
            self._remove([c for c in self.columns if c.key and c.key.usage < 1])
            self._remove([c for c in self.columns if c.kind is Kind.CATEGORY and c.usage < 1])
        for key in self.keys.values():
            key.usage /= 2
        for column in self.columns:
            column.usage /= 2
        self._lacked_room = False
        self._sightings.clear()
