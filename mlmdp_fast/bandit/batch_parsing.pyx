"""Converts many contexts at once, column by column, to the values that `parsing` gives for one."""

cimport cython
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport NAN, isnan
from libc.stdint cimport uint64_t

from mlmdp_fast.bandit.embedding cimport vectors_in
from mlmdp_fast.bandit.parsing cimport (
    MAX_VALUES, flatten, hash_entry, hash_number, hash_value, is_number, is_plain, key_of,
)
from mlmdp_fast.common.kernels cimport LARGEST, prefetch

from collections.abc import Iterable, Mapping

import numpy as np

from mlmdp_fast.common.arrays import require_memory


cdef object as_numbers(list column):
    """Return the column as an array, with NaN for None, or None if it holds more than numbers."""
    cdef Py_ssize_t i
    for value in column:
        if value is not None and not is_number(value):
            return None
    cdef double[::1] numbers = np.empty(len(column))
    for i, value in enumerate(column):
        numbers[i] = NAN if value is None else value
    return np.asarray(numbers)


@cython.final
cdef class ValueBatch:
    """The values of `n_rows` contexts, or of as many actions' features.

    The keys that hold only numbers are the columns of `numbers`, where NaN is missing. Each of the
    `other_keys` has a list in `others`, where None is missing. Both lists of keys are sorted.
    """

    def __cinit__(self, dict columns not None, Py_ssize_t n_rows):
        cdef list arrays = []
        self.n_rows, self.number_keys, self.other_keys, self.others = n_rows, [], [], []
        for key in sorted(columns):
            column = columns[key]
            if (array := as_numbers(column) if type(column) is list else column) is not None:
                self.number_keys.append(key)
                arrays.append(array)
            else:
                self.other_keys.append(key)
                self.others.append(column)
                for value in <list>column:
                    self.has_vectors |= type(value) is bytes
        self.numbers = numbers = np.empty((n_rows, len(arrays)))
        for start in range(0, n_rows, 4096):  # in blocks that stay in the cache
            for j, array in enumerate(arrays):
                numbers[start:start + 4096, j] = array[start:start + 4096]

    cdef void prefetch_row(self, Py_ssize_t row) noexcept:
        cdef Py_ssize_t j
        for j in range(0, self.numbers.shape[1] + 7 if self.numbers.shape[1] else 0, 8):
            prefetch(&self.numbers[row, min(j, self.numbers.shape[1] - 1)])
        for column in self.others:
            prefetch(PySequence_Fast_ITEMS(column) + row)

    cdef dict other_values(self, Py_ssize_t row):
        return {key: (<list>column)[row] for key, column in zip(self.other_keys, self.others)}

    cdef list vectors_of(self, Py_ssize_t row):
        return vectors_in(self.other_values(row)) if self.has_vectors else None

    cdef int64_t fingerprint(self, Py_ssize_t row) except -1:
        """What `parsing.fingerprint` gives for the row's values."""
        cdef uint64_t total = 0
        cdef Py_ssize_t j
        for j in range(len(self.number_keys)):
            if not isnan(self.numbers[row, j]):
                total += hash_entry(self.number_keys[j], hash_number(self.numbers[row, j]))
        for j in range(len(self.other_keys)):
            if (value := (<list>self.others[j])[row]) is not None:
                total += hash_value(self.other_keys[j], value)
        return total >> 1


cdef int spread(dict values, Py_ssize_t row, dict columns, Py_ssize_t n_rows) except -1:
    """Put one row's values into their columns, and start those that are new."""
    for key, value in values.items():
        if (column := columns.get(key)) is None:
            if len(columns) >= MAX_VALUES:
                raise ValueError(
                    f"the rows have over {MAX_VALUES:,} different keys: give names that seldom "
                    "recur as the values of one key")
            require_memory(16 * n_rows * (len(columns) + 1), "the batch", "give fewer rows")
            column = columns[key] = [None] * n_rows
        (<list>column)[row] = value
    return 0


cdef ValueBatch from_rows(list rows):
    """The batch of these values, in which None stands for a row that has none."""
    cdef dict columns = {}
    for row, values in enumerate(rows):
        if values is not None:
            spread(values, row, columns, len(rows))
    return ValueBatch(columns, len(rows))


cdef dict read_cells(str key, list cells, frozenset by_position, object first_rows):
    """Return the columns that these cells give. A nested cell gives several.

    If the cells are a column's distinct ones, `first_rows` finds the row that an error names.
    """
    cdef dict columns = {key: [None] * len(cells)}
    cdef list plain = columns[key]
    cdef Py_ssize_t i
    for i, cell in enumerate(cells):
        if is_plain(cell):
            plain[i] = cell
        elif cell is not None:
            try:
                values = flatten({key: cell}, "context", by_position)
            except (TypeError, ValueError) as error:
                row = i if first_rows is None else (first_rows == i).argmax()
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"in row {row + 1:,}, {error}") from None
            spread(values, i, columns, len(cells))
    return columns


cdef dict read_column(str key, object column, frozenset by_position):
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and np.ndim(column) == 1 and (
            not np.ma.isMaskedArray(column)):
        with np.errstate(over="ignore"):
            numbers = np.asarray(column, float)
        if not (abs(numbers) > LARGEST).any():  # or else the cell's own error follows
            return {key: numbers}
    if dtype != object and hasattr(column, "factorize"):  # pandas', whose cells can be hashed
        try:
            codes, distinct = column.factorize()
        except (TypeError, NotImplementedError):  # Arrow's lists
            pass
        else:
            found = read_cells(key, [*distinct, None], by_position, codes)
            return {name: np.fromiter(cells, object)[codes].tolist()
                    for name, cells in found.items()}
    cells = column.to_pylist() if hasattr(column, "to_pylist") else (
        column.to_list() if hasattr(column, "to_list") else list(column))
    return read_cells(key, cells, by_position, None)


def read_columns(columns, Py_ssize_t n_rows, frozenset by_position):
    """Parse (name, column) pairs, each with a value for every row."""
    cdef dict parsed = {}
    for name, column in columns:
        if isinstance(column, (str, bytes, Mapping)) or not hasattr(column, "__len__"):
            raise TypeError(
                f"contexts[{name!r:.60}] is {column!r:.60}: give a column, with a value for each "
                "row, or give the contexts as a list")
        for key, values in read_column(key_of(name), column, by_position).items():
            if len(values) != n_rows:
                raise ValueError(
                    f"contexts[{name!r:.60}] has {len(values):,} values: give one for each of the "
                    f"{n_rows:,} rows")
            if key in parsed:  # as a.b, beside a column a of mappings
                earlier = parsed[key] if type(parsed[key]) is list else parsed[key].tolist()
                values = values if type(values) is list else values.tolist()
                values = [old if new is None or new != new else new
                          for old, new in zip(earlier, values)]
                values = [None if value != value else value for value in values]
            parsed[key] = values
    return ValueBatch(parsed, n_rows)


def read_batch(given, frozenset by_position):
    """Parse a data frame, a mapping from key to column, or a sequence of contexts."""
    if isinstance(given, Mapping):
        first = next(iter(given.values()), ())
        return read_columns(given.items(), len(first) if hasattr(first, "__len__") else 0,
                            by_position)
    if hasattr(type(given), "columns"):
        names = list(given.column_names if hasattr(given, "column_names") else given.columns)
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"several columns are called {twice!r:.60}: rename all but one")
        return read_columns([(name, given[name]) for name in names], len(given), by_position)
    if isinstance(given, (str, bytes)) or not isinstance(given, Iterable):
        raise TypeError(
            f"the contexts must be a data frame or a list of mappings, not {given!r:.60}")
    return from_rows([flatten(context, f"contexts[{row}]", by_position)
                      for row, context in enumerate(given)])
