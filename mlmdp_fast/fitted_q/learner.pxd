from mlmdp_fast.common.states cimport States
from mlmdp_fast.fitted_q.buffer_passes cimport BufferPasses
from mlmdp_fast.fitted_q.feature_replacement cimport FeatureReplacement
from mlmdp_fast.fitted_q.novelty_search cimport NoveltySearch


# The stages of a refit, in order. Signals are handled between calls to `work`.
cdef enum Stage:
    WEIGHTING, ADAPTING, ACCUMULATING, INVERTING, SCORING_NOVELTY, SWEEPING, ENDING


cdef class FittedQLearner(BufferPasses):
    cdef FeatureReplacement replacement
    cdef NoveltySearch search
    cdef Py_ssize_t capacity, max_points, reported_levels
    cdef double[::1] row, estimates, error_model
    cdef double alpha, given_discount
    cdef bint cold_start, is_wide, weighs_errors, starts_sparse, recombines
    cdef Stage stage
    cdef Py_ssize_t remaining

    cdef double decay(self, Py_ssize_t i) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef void evict(self) noexcept nogil
    cdef double default_discount(self, bint terminates) noexcept nogil
    cdef bint weigh_and_bound(self) noexcept nogil
    cdef void fit_error_model(self) noexcept nogil
    cdef void downweight_badly_fitted(self) noexcept nogil
    cdef void adapt_features(self) noexcept nogil
    cdef Py_ssize_t count_sweeps(self) noexcept nogil
    cdef void iterate(self) noexcept nogil
    cdef void advance(self) noexcept nogil
    cdef double noise(self) noexcept nogil
    cdef bint has_outlier(self, States here, double reward, States following,
                          Py_ssize_t step) noexcept nogil
