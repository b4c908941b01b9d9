cimport cython

from mlmdp_fast.bandit.batch_parsing cimport ValueBatch
from mlmdp_fast.bandit.parsing cimport Offer
from mlmdp_fast.bandit.scoring cimport Scorer


@cython.final
cdef class BatchScorer:
    cdef Scorer scorer
    cdef ValueBatch contexts
    cdef Offer offer
    cdef list fields
    cdef const Py_ssize_t[::1] rows
    cdef bint as_probabilities, is_tabulated
    cdef Py_ssize_t p, n_columns  # the length of x, and the part of z that is in use
    cdef Py_ssize_t[::1] action_ids
    cdef double[::1] shifts, inverse_penalties, lengths
    cdef double[:, ::1] x, slopes, z, mean_z, forms, own_norms, shared_norms

    cdef int tabulate_slopes(self) except -1
    cdef int tabulate_covariance(self) except -1
    cdef int load_chunk(self, Py_ssize_t start) except -1
    cdef int score(self, Py_ssize_t i) except -1
