cimport cython
from libc.stdint cimport int64_t, uint8_t

from mlmdp_fast.bandit.batch_parsing cimport ValueBatch
from mlmdp_fast.bandit.field cimport Field


cdef enum:
    MAX_COLUMNS = 256
    MAX_PAIRS = 32

# What a column holds. Categories and indicators of missing numbers count as LINEAR. A PAIR is the
# product of two linear columns, and a TAIL indicates a number beyond its earlier range.
cdef enum Kind:
    FREE, CONSTANT, LINEAR, POLYNOMIAL, LEADING_COMPONENT, LATER_COMPONENT, PAIR, TAIL


cdef struct Pair:
    Py_ssize_t column, first, second
    double first_centre, second_centre


@cython.final
cdef class FeatureIndex:
    cdef Py_ssize_t capacity, n_used, n_pairs
    cdef Py_ssize_t stride  # the length of an encoded vector, padded for the kernels
    cdef bint of_actions  # whether it encodes actions' features, and not contexts
    cdef bint out_of_room  # whether anything was refused a column since the last eviction
    cdef str dropped  # the first key that a limit kept out, or None
    cdef double half_life
    cdef dict fields  # from a key to its Field
    cdef dict candidates  # how often each key or (key, category) without a column has been seen
    cdef list owners  # the Field of each column
    cdef list field_cache, initial_fields, opened, closed
    cdef Pair pairs[MAX_PAIRS]
    cdef uint8_t[::1] kinds
    cdef double[::1] all_missing  # the vector of a context in which every key is missing
    cdef double[::1] usage  # recent updates in which each category's column was set

    cdef Field find_field(self, object key, Py_ssize_t position)
    cdef int encode(self, dict values, double *x) except -1
    cdef list fields_of(self, ValueBatch batch)
    cdef int encode_row(self, ValueBatch batch, list fields, Py_ssize_t row, double *x) except -1
    cdef void write_pairs(self, double *x) noexcept
    cdef int observe(self, dict values, int64_t n_updates) except -1
    cdef bint count_value(self, Field field, object value, int64_t n_updates) except -1
    cdef int add_columns_for(self, str key, object value, int64_t n_updates) except -1
    cdef Field admit_key(self, str key, bint is_initial, Py_ssize_t sightings, bint at_once)
    cdef int admit_category(self, Field field, str category, Py_ssize_t sightings) except -1
    cdef int admit_number(self, Field field, int64_t n_updates) except -1
    cdef int admit_embedding(self, Field field, Py_ssize_t length) except -1
    cdef int mark_missing(self, Field field) except -1
    cdef bint seen_often_enough(self, object name, Py_ssize_t sightings, int needed) except -1
    cdef int refuse(self, str key) except -1
    cdef bint has_spare_room(self) noexcept
    cdef Py_ssize_t open_column(self, Field field, Kind kind) except -1
    cdef int assign(self, Py_ssize_t column, Field field, Kind kind) except -1
    cdef int close_column(self, Py_ssize_t column) except -1
    cdef bint has_pair(self, Py_ssize_t first, Py_ssize_t second) noexcept
    cdef bint open_pair(self, Py_ssize_t first, Py_ssize_t second, double first_centre,
                        double second_centre) except -1
    cdef int close_pairs(self, Py_ssize_t column) except -1
    cdef int open_tails(self) except -1
    cdef int update_scales(self, bint relearning) except -1
    cdef int erase_number(self, Field field) except -1
    cdef int fit_embedding(self, Field field) except -1
    cdef int evict_unused(self) except -1
    cdef object group(self, Py_ssize_t column)
    cdef str why_ignored(self, str key, object value)
