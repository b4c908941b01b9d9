cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint64_t


cdef enum:
    MAX_VALUES = 4096
    # A vector of more numbers is an embedding. A context's numbers gain more from being read one by
    # one, since only they get polynomial columns.
    MAX_SHORT_IN_CONTEXT = 16
    MAX_SHORT_IN_FEATURES = 8


@cython.final
cdef class Offer:
    cdef readonly list labels
    cdef list identifiers, features
    cdef bint all_scalar

    cdef int keep_distinct(self) except -1
    cdef int remove(self, Py_ssize_t slot) except -1


cdef str shorten(object text)
cdef bint is_plain(object value) except -1
cdef str key_of(object name)
cpdef dict flatten(object given, str name, frozenset by_position=*, bint of_action=*,
                   Py_ssize_t max_values=*)
cdef str vector_as_text(bytes vector)
cdef bytes restore_vector(str text)
cdef dict export_values(dict values)
cdef dict restore_values(object saved)
cpdef object identifier_of(object label)
cdef uint64_t hash_vector(bytes vector) noexcept
cdef uint64_t hash_entry(str key, uint64_t bits) noexcept
cdef uint64_t hash_number(double number) noexcept
cdef uint64_t hash_value(str key, object value) except? 0
cdef int64_t fingerprint(dict values) except -1


cdef inline bint is_number(object value) noexcept:
    return type(value) is not str and type(value) is not tuple and type(value) is not bytes


cdef inline Py_ssize_t length_of(bytes vector) noexcept:
    return len(vector) // 8


cdef inline const double *entries_of(bytes vector) noexcept:
    return <const double *>PyBytes_AS_STRING(vector)


cdef inline bint is_embedding(bytes vector, bint of_action) noexcept:
    return length_of(vector) > (MAX_SHORT_IN_FEATURES if of_action else MAX_SHORT_IN_CONTEXT)


cdef inline uint64_t mix_bits(uint64_t bits) noexcept nogil:
    """The mixing step of SplitMix64."""
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBULL
    return bits ^ bits >> 31
