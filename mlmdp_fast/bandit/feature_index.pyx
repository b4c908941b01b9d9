"""Encodes the dictionaries from `parsing` as vectors of bounded length.

It decides which keys and categories get a column, and which lose theirs when columns run out.
`Trainer` has one index for contexts and another for actions' features.
"""

cimport cython
from libc.math cimport isfinite, isnan
from libc.string cimport memcpy

from mlmdp_fast.bandit.embedding cimport LEADING_COMPONENTS, Embedding
from mlmdp_fast.bandit.field cimport DEGREE, write_number
from mlmdp_fast.bandit.parsing cimport is_embedding, is_number, length_of
from mlmdp_fast.bandit.robust_scaler cimport RESERVOIR_SIZE, ScaleEstimate, clipped
from mlmdp_fast.common.kernels cimport stride_of

import numpy as np

from mlmdp_fast.common.arrays import export_arrays, restore_arrays, total_bytes, zeros

cdef enum:
    # A key or a category may be an id that never comes again, so only a few get a column at first
    # sight. A key does while fewer than MAX_UNREPEATED_KEYS others have yet to repeat. A key's
    # first MAX_UNREPEATED_CATEGORIES categories do, or its first FEW_CATEGORIES once it repeats.
    MAX_UNREPEATED_KEYS = 4
    MAX_UNREPEATED_CATEGORIES = 2
    FEW_CATEGORIES = 16
    # Categories beyond a key's first FEW_CATEGORIES leave an eighth of the columns for later keys.
    RESERVE_DIVISOR = 8
    # The rest must be seen several times between two calls of `evict_unused`: MANY_SIGHTINGS for a
    # category beyond the first FEW_CATEGORIES, and SIGHTINGS for anything else.
    MANY_SIGHTINGS = 4
    SIGHTINGS = 2
    MAX_CANDIDATES = 8192
    # A numeric key gets its linear column after SCALE_AFTER values (or half of the updates so far,
    # if that is fewer), and its polynomial columns after POLYNOMIAL_AFTER.
    SCALE_AFTER = 8
    POLYNOMIAL_AFTER = 16
    # The first embedding may take a quarter of the columns, and each later one half as many.
    MAX_EMBEDDINGS = 4
    # A number gets a tail's column when one in TAIL_DIVISOR of its recent values, and at least
    # MIN_TAIL_VALUES, lie beyond its reservoir's range.
    TAIL_DIVISOR = 8
    MIN_TAIL_VALUES = 16
    CACHE_SIZE = 64
    BYTES_PER_NAME = 200  # a rough size of a key or a category in a dictionary

CONTEXT_COLUMNS = MAX_COLUMNS


@cython.final
cdef class FeatureIndex:
    """The assignment of columns to keys and categories. Column 0 is the constant 1.

    `opened` and `closed` list the columns that have changed, until `Trainer.sync_columns` empties
    them.
    """

    def __cinit__(self, capacity, of_actions, half_life):
        self.capacity, self.of_actions, self.half_life = capacity, of_actions, half_life
        self.fields, self.candidates, self.owners = {}, {}, [None] * capacity
        self.field_cache, self.initial_fields = [None] * CACHE_SIZE, []
        self.opened, self.closed = [], []
        self.kinds = zeros(capacity, dtype=np.uint8)
        self.all_missing, self.usage = zeros(2, capacity)
        self.assign(0, None, CONSTANT)

    cdef Field find_field(self, object key, Py_ssize_t position):
        """Return the key's field, or None.

        Successive dictionaries usually have the same key objects in the same order, so a cache by
        position saves most lookups.
        """
        cdef Field field = <Field>self.field_cache[position % CACHE_SIZE]
        if field is None or field.key is not key:
            if (field := <Field>self.fields.get(key)) is not None:
                self.field_cache[position % CACHE_SIZE], field.key = field, key
        return field

    cdef int encode(self, dict values, double *x) except -1:
        """Write `stride` numbers to x. A key or a category without a column counts as missing."""
        cdef Field field
        cdef Py_ssize_t position = 0
        memcpy(x, &self.all_missing[0], self.stride * sizeof(double))
        for key, value in values.items():
            position += 1
            if (field := self.find_field(key, position)) is not None:
                field.write(value, x)
        self.write_pairs(x)
        return 0

    cdef list fields_of(self, ValueBatch batch):
        return [self.fields.get(key) for key in batch.number_keys + batch.other_keys]

    cdef int encode_row(self, ValueBatch batch, list fields, Py_ssize_t row, double *x) except -1:
        """Do as `encode` does, for one row of a batch. `fields` is from `fields_of`."""
        cdef Py_ssize_t j, n_numbers = batch.numbers.shape[1]
        memcpy(x, &self.all_missing[0], self.stride * sizeof(double))
        for j in range(len(fields)):
            if (field := fields[j]) is None:
                continue
            if j >= n_numbers:
                if (value := (<list>batch.others[j - n_numbers])[row]) is not None:
                    (<Field>field).write(value, x)
            elif not isnan(batch.numbers[row, j]):
                write_number(<Field>field, batch.numbers[row, j], x)
        self.write_pairs(x)
        return 0

    cdef void write_pairs(self, double *x) noexcept:
        cdef Pair pair
        for pair in self.pairs[:self.n_pairs]:
            x[pair.column] = clipped(
                (x[pair.first] - pair.first_centre) * (x[pair.second] - pair.second_centre))

    cdef int observe(self, dict values, int64_t n_updates) except -1:
        """Count one update's values, and open the columns that they qualify for.

        Columns are opened in the sorted order of the keys, so the dictionary's order does not
        matter.
        """
        cdef Field field
        cdef list lacking = []
        cdef Py_ssize_t position = 0
        for key, value in values.items():
            position += 1
            if type(value) is bytes and not is_embedding(value, self.of_actions):
                continue
            field = self.find_field(key, position)
            if field is None or self.count_value(field, value, n_updates):
                lacking.append(key)
        lacking.sort()
        for key in lacking:
            self.add_columns_for(key, values[key], n_updates)
        for field in self.initial_fields:
            if not field.indicator and not is_number(values.get(field.key, "")):
                self.mark_missing(field)
        return 0

    cdef bint count_value(self, Field field, object value, int64_t n_updates) except -1:
        """Add a value to its key's usage and its sample. Return True if it lacks a column."""
        cdef Py_ssize_t column
        cdef bint lacking = False
        field.usage += 1
        if is_number(value):
            field.scaler.observe(value, n_updates, self.half_life)
            field.has_repeated |= field.scaler.count > 1
            return (not (field.indicator or field.initial)
                    or field.scaler.has_varied and not field.linear)
        if type(value) is bytes:
            if field.embedding is None:
                return True
            field.has_repeated = True
            return field.embedding.observe(value)
        for category in (value,) if type(value) is str else <tuple>value:
            column = field.categories.get(category, 0)
            self.usage[column] += 1
            lacking |= not column
            field.has_repeated |= column != 0
        return lacking

    cdef int add_columns_for(self, str key, object value, int64_t n_updates) except -1:
        """Open the columns that a value lacks, if it has been seen enough and there is room."""
        cdef Field field = self.fields.get(key)
        if field is None:
            field = self.admit_key(key, is_number(value) and not n_updates, 1, not n_updates)
            if field is None:
                return 0
            self.count_value(field, value, n_updates)
        if is_number(value):
            return self.admit_number(field, n_updates)
        if type(value) is bytes:
            self.admit_embedding(field, length_of(value))
            return 0 if field.embedding is None else field.embedding.observe(value)
        for category in (value,) if type(value) is str else <tuple>value:
            if category not in field.categories:
                self.admit_category(field, category, 1)
        return 0

    cdef Field admit_key(self, str key, bint is_initial, Py_ssize_t sightings, bint at_once):
        """Return a new key's field. If it must wait, count its sightings and return None."""
        cdef Field field
        cdef Py_ssize_t unrepeated = 0
        for field in () if at_once else self.fields.values():
            unrepeated += not field.has_repeated
        if not (unrepeated < MAX_UNREPEATED_KEYS
                or self.seen_often_enough(key, sightings, SIGHTINGS)):
            return None
        if len(self.fields) >= 2 * self.capacity:
            self.refuse(key)
            return None
        field = self.fields[key] = Field(key, self.of_actions)
        if is_initial:
            field.initial = True
            self.initial_fields.append(field)
        return field

    cdef int admit_category(self, Field field, str category, Py_ssize_t sightings) except -1:
        cdef Py_ssize_t known = len(field.categories)
        cdef Py_ssize_t at_once = (
            FEW_CATEGORIES if field.has_repeated else MAX_UNREPEATED_CATEGORIES)
        if known < at_once or self.seen_often_enough(
                (field.key, category), sightings,
                SIGHTINGS if known < FEW_CATEGORIES else MANY_SIGHTINGS):
            if known >= FEW_CATEGORIES and not self.has_spare_room():
                self.out_of_room = True
            elif column := self.open_column(field, LINEAR):
                field.categories[category] = column
        return 0

    cdef int admit_number(self, Field field, int64_t n_updates) except -1:
        cdef ScaleEstimate estimate
        if not (field.indicator or field.initial):
            field.indicator = self.open_column(field, LINEAR)
        if field.scaler.has_varied and not field.linear and (
                field.scaler.count >= min(<int64_t>SCALE_AFTER, n_updates // 2)):
            if self.n_used == self.capacity:
                self.refuse(field.key)
            elif (estimate := field.scaler.fit()).scale:
                field.scaler.adopt(estimate, False)
                field.linear = self.open_column(field, LINEAR)
        return 0

    cdef int admit_embedding(self, Field field, Py_ssize_t length) except -1:
        """Give a key an embedding, with the largest number of components that no other has."""
        cdef Field other
        if field.embedding is not None:
            return 0
        sizes = {self.capacity // 4 >> i for i in range(MAX_EMBEDDINGS)}
        for other in self.fields.values():
            if other.embedding is not None:
                sizes.discard(other.embedding.max_components)
        if not sizes:
            return self.refuse(field.key)
        field.embedding = Embedding(length, max(sizes))
        return 0

    cdef int mark_missing(self, Field field) except -1:
        """Open the indicator of an initial key, whose number is missing for the first time."""
        field.indicator = self.open_column(field, LINEAR)
        self.all_missing[field.indicator] = 1
        return 0

    cdef bint seen_often_enough(self, object name, Py_ssize_t sightings, int needed) except -1:
        """Count a candidate's sightings, and return whether it has had enough."""
        if len(self.candidates) >= MAX_CANDIDATES:
            self.candidates.clear()
        count = self.candidates[name] = self.candidates.get(name, 0) + sightings
        return count >= needed

    cdef int refuse(self, str key) except -1:
        self.out_of_room = True
        self.dropped = key if self.dropped is None else self.dropped
        return 0

    cdef bint has_spare_room(self) noexcept:
        """Whether a column that no key depends on may be opened."""
        return self.n_used < self.capacity - self.capacity // RESERVE_DIVISOR

    cdef Py_ssize_t open_column(self, Field field, Kind kind) except -1:
        """Assign the first free column and return it, or return 0 if there is none."""
        cdef Py_ssize_t column = 1
        if self.n_used == self.capacity:
            return self.refuse(field.key)
        while self.kinds[column] != FREE:
            column += 1
        self.assign(column, field, kind)
        self.usage[column] = MANY_SIGHTINGS
        self.opened.append(column)
        return column

    cdef int assign(self, Py_ssize_t column, Field field, Kind kind) except -1:
        if not 0 <= column < self.capacity or self.kinds[column] != FREE:
            raise ValueError("a column is out of range")
        self.kinds[column], self.owners[column] = kind, field
        self.all_missing[column] = kind == CONSTANT
        self.n_used += 1
        self.stride = max(self.stride, stride_of(max(column + 1, 2)))
        return 0

    cdef int close_column(self, Py_ssize_t column) except -1:
        self.kinds[column], self.owners[column], self.all_missing[column] = FREE, None, 0
        self.n_used -= 1
        self.closed.append(column)
        return self.close_pairs(column)

    cdef bint has_pair(self, Py_ssize_t first, Py_ssize_t second) noexcept:
        cdef Pair pair
        for pair in self.pairs[:self.n_pairs]:
            if pair.first == first and pair.second == second:
                return True
        return False

    cdef bint open_pair(self, Py_ssize_t first, Py_ssize_t second, double first_centre,
                        double second_centre) except -1:
        """Open a column for the product of two others, if there is room."""
        if self.n_pairs == MAX_PAIRS or not self.has_spare_room():
            return False
        self.pairs[self.n_pairs] = Pair(
            self.open_column(None, PAIR), first, second, first_centre, second_centre)
        self.n_pairs += 1
        return True

    cdef int close_pairs(self, Py_ssize_t column) except -1:
        """Close the products of a column that has gone, or has changed its meaning."""
        cdef Py_ssize_t i, kept = 0
        cdef list stale = []
        for i in range(self.n_pairs):
            if column in (self.pairs[i].first, self.pairs[i].second):
                stale.append(self.pairs[i].column)
            else:
                self.pairs[kept], kept = self.pairs[i], kept + 1
        self.n_pairs = kept
        for product in stale:
            self.close_column(product)
        return 0

    cdef int open_tails(self) except -1:
        """Give a column to each side on which a number has left its range.

        What was fitted inside the range may be wrong outside it. No action has data on the new
        column, so all are explored there again, and the column takes up what the rest get wrong.
        """
        cdef Field field
        cdef Py_ssize_t side
        for field in self.fields.values():
            if not field.linear or field.scaler.sampled < RESERVOIR_SIZE:
                continue
            for side in range(2):
                if not field.tails[side] and self.has_spare_room() and (
                        field.scaler.beyond[side] >= MIN_TAIL_VALUES
                        and TAIL_DIVISOR * field.scaler.beyond[side] >= field.scaler.watched):
                    field.tails[side] = self.open_column(field, TAIL)
                    field.tail_starts[side] = field.scaler.highest if side else field.scaler.lowest
            field.scaler.watch_range()
        return 0

    cdef int update_scales(self, bint relearning) except -1:
        """Refit the scales and the embeddings that need it, and open polynomial columns when due.

        If the trainer is `relearning` from the start, nothing can be lost, so all are refitted.
        """
        cdef Field field
        cdef ScaleEstimate estimate
        cdef Py_ssize_t i
        for field in self.fields.values():
            if field.embedding is not None and field.embedding.needs_fit(relearning):
                self.fit_embedding(field)
            if not field.linear:
                continue
            estimate = field.scaler.fit()
            if estimate.scale and relearning or field.scaler.needs_rescaling(estimate):
                field.scaler.adopt(estimate, relearning)
                if not relearning:
                    self.erase_number(field)
            # Polynomial columns are optional, so they must leave half of the columns free.
            if (not (self.of_actions or field.polynomial[0])
                    and field.scaler.count >= POLYNOMIAL_AFTER
                    and estimate.distinct > 2 and 2 * (self.n_used + DEGREE) <= self.capacity):
                for i in range(DEGREE):
                    field.polynomial[i] = self.open_column(field, POLYNOMIAL)
        return 0

    cdef int erase_number(self, Field field) except -1:
        """Close and reopen a rescaled key's columns, which erases what was learned about them."""
        cdef Py_ssize_t side
        stale = [field.linear] + [column for column in field.polynomial[:DEGREE] if column]
        self.closed += stale
        self.opened += [column for column in stale if column not in self.opened]
        for side in range(2):
            if field.tails[side]:
                self.close_column(field.tails[side])
                field.tails[side] = 0
        return self.close_pairs(field.linear)

    cdef int fit_embedding(self, Field field) except -1:
        """Find the components again, and give them new columns."""
        cdef Py_ssize_t i
        while field.components:
            self.close_column(field.components.pop())
        field.embedding.fit()
        for i in range(field.embedding.rank):
            if i and not self.has_spare_room():
                break
            column = self.open_column(
                field, LEADING_COMPONENT if i < LEADING_COMPONENTS else LATER_COMPONENT)
            if not column:
                break
            field.components.append(column)
        return 0

    cdef int evict_unused(self) except -1:
        """Halve the usage counts. If columns have run out, first drop idle keys and categories."""
        cdef Field field
        cdef Py_ssize_t column
        for field in list(self.fields.values()):
            if self.out_of_room and field.usage < 1:
                for column in field.columns():
                    self.close_column(column)
                del self.fields[field.key]
                self.field_cache = [None] * CACHE_SIZE
                if field.initial:
                    self.initial_fields.remove(field)
                continue
            field.usage /= 2
            for category, column in list(field.categories.items()):
                if self.out_of_room and self.usage[column] < 1:
                    self.close_column(field.categories.pop(category))
                self.usage[column] /= 2
        self.out_of_room = False
        self.candidates.clear()
        return 0

    cdef object group(self, Py_ssize_t column):
        """Return a value that is equal for columns that share a prior variance."""
        return column if self.kinds[column] == PAIR else self.owners[column], self.kinds[column]

    cdef str why_ignored(self, str key, object value):
        """Return why a value has no column, or None if it has one."""
        cdef Field field = self.fields.get(key)
        cdef bint is_full = self.n_used == self.capacity or len(self.fields) >= 2 * self.capacity
        if field is None:
            return "there is no room for it" if is_full else "it is new, or was seen too seldom"
        if is_number(value) or type(value) is bytes:
            if field.linear if is_number(value) else field.components:
                return None
            if is_full or type(value) is bytes and field.embedding is None:
                return "there is no room for it"
            return "it has not varied enough yet"
        if any([one in field.categories for one in ((value,) if type(value) is str else value)]):
            return None
        if is_full or len(field.categories) >= FEW_CATEGORIES and not self.has_spare_room():
            return "there is no room for this value"
        return "this value is new, or was seen too seldom"

    def nbytes(self):
        cdef Field field
        return (total_bytes(self.kinds, self.all_missing, self.usage)
                + sum([field.embedding.nbytes() for field in self.fields.values()
                       if field.embedding is not None])
                + 8 * RESERVOIR_SIZE * len(self.fields)
                + BYTES_PER_NAME * (len(self.fields) + self.n_used + len(self.candidates)))

    def export(self, saved, name):
        """Put the arrays into `saved`, and return the metadata."""
        cdef Field field
        export_arrays(saved, name, {".use": self.usage})
        return {
            "crowded": self.out_of_room, "stride": self.stride,
            "waiting": list(self.candidates.items()),
            "fields": [field.export(saved, f"{name}.embedding{i}")
                       for i, field in enumerate(self.fields.values())],
            "pairs": [self.pairs[i] for i in range(self.n_pairs)], "dropped": self.dropped,
        }

    def restore(self, saved, name, metadata):
        cdef Field field
        cdef Pair pair
        restore_arrays(saved, name, {".use": self.usage})
        self.out_of_room, self.stride = metadata["crowded"], metadata["stride"]
        if self.stride not in range(8, self.capacity + 1, 8):
            raise ValueError("the columns are out of range")
        self.dropped = metadata.get("dropped")
        self.candidates = {one if isinstance(one, str) else tuple(one): int(count)
                           for one, count in metadata["waiting"]}
        for i, entry in enumerate(metadata["fields"]):
            field = self.fields[entry[0]] = Field(entry[0], self.of_actions)
            field.restore(saved, f"{name}.embedding{i}", entry)
            kinds = (dict.fromkeys(field.polynomial, POLYNOMIAL) | dict.fromkeys(field.tails, TAIL)
                     | dict.fromkeys(field.components, LATER_COMPONENT)
                     | dict.fromkeys(field.components[:LEADING_COMPONENTS], LEADING_COMPONENT))
            for column in field.columns():
                self.assign(column, field, kinds.get(column, LINEAR))
            if field.initial:
                self.initial_fields.append(field)
                self.all_missing[field.indicator] = 1
        for pair in metadata.get("pairs", ()):
            if not (self.n_pairs < MAX_PAIRS and isfinite(pair.first_centre + pair.second_centre)
                    and 0 < pair.second < pair.first < self.capacity
                    and self.kinds[pair.first] == self.kinds[pair.second] == LINEAR):
                raise ValueError("a product of columns is out of range")
            self.assign(pair.column, None, PAIR)
            self.pairs[self.n_pairs], self.n_pairs = pair, self.n_pairs + 1
