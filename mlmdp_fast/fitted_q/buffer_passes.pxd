from libc.stdint cimport int32_t

from mlmdp_fast.common.threads cimport Threads
from mlmdp_fast.fitted_q.action_regression cimport ActionRegression
from mlmdp_fast.fitted_q.adaptive_features cimport AdaptiveFeatures
from mlmdp_fast.fitted_q.feature_rows cimport FeatureRows
from mlmdp_fast.fitted_q.value_iteration cimport SweepTotals, ValueIteration


cdef enum:
    MOST_CHUNKS = 32


cdef enum Pass:
    ENCODE, CARRY_OVER, PREDICT, SUM_VALUES, SWEEP


cdef class BufferPasses(ValueIteration):
    cdef AdaptiveFeatures features
    cdef ActionRegression regression
    cdef FeatureRows rows
    cdef Threads threads
    cdef Py_ssize_t n_chunks, first, last, n_stripes
    cdef Py_ssize_t chunk_starts[MOST_CHUNKS + 1]
    cdef SweepTotals chunk_totals[MOST_CHUNKS]
    cdef double[:, :, ::1] chunk_sums, norm_rows
    cdef int32_t[::1] multipliers
    cdef double largest_weight
    cdef bint weighted
    cdef Pass current

    cdef void arrange(self) noexcept nogil
    cdef void round_weights(self) noexcept nogil
    cdef void run_pass(self, Pass kind, Py_ssize_t n_sums, double *sums) noexcept nogil
    cdef void pass_chunk(self, Py_ssize_t chunk, Py_ssize_t worker) noexcept nogil
    cdef void pass_block(self, Py_ssize_t chunk, Py_ssize_t first, Py_ssize_t n,
                         Py_ssize_t worker) noexcept nogil
    cdef void encode_rows(self, bint weighted) noexcept nogil
    cdef void carry_over(self) noexcept nogil
    cdef void predict(self, const double *weights, Py_ssize_t n_weights) noexcept nogil
    cdef void sum_values(self, double *out) noexcept nogil
    cdef double sweep(self) noexcept nogil
    cdef void add_to_grams(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil
    cdef void gram_stripe(self, Py_ssize_t task, Py_ssize_t worker) noexcept nogil
    cdef void score_novelty(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil
    cdef void novelty_of_share(self, Py_ssize_t share, Py_ssize_t worker) noexcept nogil
