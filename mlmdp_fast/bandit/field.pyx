"""The columns of one key, and how a value of that key is written to them."""

cimport cython
from libc.math cimport isfinite

from mlmdp_fast.bandit.parsing cimport is_embedding
from mlmdp_fast.bandit.robust_scaler cimport clipped


@cython.final
cdef class Field:
    """The index 0 stands for a column that the key does not have.

    Each of its `categories` has a one-hot column, and its `embedding` has a column for each of its
    `components`. Its numbers have a `linear` column, `polynomial` columns, and an `indicator`
    column that tells a present number from a missing one. The two `tails` indicate a number below
    the first of `tail_starts`, and above the second.

    An indicator must be 0 for all updates before it was opened. So for an `initial` key, whose
    number was present in the first update, it is 1 when the number is missing, and is opened only
    when that first happens. For any other key it is 1 when the number is present.

    `has_repeated` is true once the key has had a second number or vector, or one of its known
    categories again.
    """

    def __cinit__(self, str key not None, bint of_actions):
        self.key, self.categories, self.components = key, {}, []
        self.scaler = RobustScaler(of_actions)

    cdef int write(self, object value, double *x) except -1:
        cdef const double *projected
        cdef Py_ssize_t i
        if type(value) is str:
            x[<Py_ssize_t>self.categories.get(value, 0)] = 1
        elif type(value) is tuple:
            for category in <tuple>value:
                x[<Py_ssize_t>self.categories.get(category, 0)] = 1
        elif type(value) is not bytes:
            write_number(self, value, x)
        elif self.components and is_embedding(value, self.scaler.distinct_only):
            projected = self.embedding.project(value)
            for i in range(len(self.components)):
                x[<Py_ssize_t>self.components[i]] = clipped(projected[i])
        return 0

    cdef list columns(self):
        cdef list polynomial = self.polynomial, tails = self.tails
        columns = [self.indicator, self.linear, *polynomial, *tails, *self.components,
                   *self.categories.values()]
        return [column for column in columns if column]

    def export(self, saved, name):
        """Put any embedding into `saved` under `name`, and return the metadata."""
        embedding = None if self.embedding is None else self.embedding.export(saved, name)
        return [
            self.key, list(self.categories.items()), self.scaler.export(), self.initial,
            self.has_repeated, self.usage, self.indicator, self.linear, self.polynomial,
            self.tails, self.tail_starts, list(self.components), embedding,
        ]

    def restore(self, saved, name, metadata):
        (_, categories, scaler, self.initial, self.has_repeated, self.usage, self.indicator,
         self.linear, polynomial, *later) = metadata
        # Files before release 0.7.0 end with the polynomial columns.
        tails, tail_starts, components, embedding = later or ([0, 0], [0, 0], [], None)
        self.polynomial, self.tails, self.tail_starts = polynomial, tails, tail_starts
        self.categories = {str(category): int(column) for category, column in categories}
        self.components = [int(column) for column in components]
        self.scaler.restore(scaler)
        if embedding is not None:
            length, max_components, fitted, sample = embedding
            self.embedding = Embedding(length, max_components)
            self.embedding.restore(saved, name, fitted, sample)
        if (self.linear and not self.scaler.scale
                or 0 in [*self.categories.values(), *self.components]
                or any(self.polynomial) != all(self.polynomial)
                or not (isfinite(self.tail_starts[0]) and isfinite(self.tail_starts[1]))
                or len(self.components) > (0 if embedding is None else self.embedding.rank)):
            raise ValueError("a key's columns do not fit together")
