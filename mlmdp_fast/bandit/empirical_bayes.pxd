cimport cython

from mlmdp_fast.bandit.feature_index cimport FeatureIndex
from mlmdp_fast.bandit.hybrid_ridge cimport HybridRidge
from mlmdp_fast.bandit.interactions cimport Interactions


# The kinds of weight. INTERCEPTS and those named OWN are each action's own, and the rest are
# shared. The DETECTED columns are pairs and tails, which are opened only on evidence.
cdef enum Family:
    INTERCEPTS, OWN_LINEAR, OWN_POLYNOMIAL
    CONTEXT_LINEAR, CONTEXT_POLYNOMIAL, ACTION_LINEAR, CROSS_TERMS
    OWN_DETECTED, CONTEXT_DETECTED
    N_FAMILIES


@cython.final
cdef class EmpiricalBayes:
    cdef FeatureIndex context_columns, action_columns
    cdef Interactions products
    cdef double[::1] ratios
    cdef double slope_scale

    cdef Family own_family(self, Py_ssize_t j) noexcept
    cdef Family shared_family(self, Py_ssize_t i) noexcept
    cdef double default_variance(self, Family family) except -1
    cdef double tail_variance(self, Py_ssize_t j) noexcept
    cdef double penalty(self, Family family, Py_ssize_t j) except -1
    cdef int update_penalties(self, HybridRidge hybrid, double noise, double mean_gain) except -1
    cdef int set_penalties(self, list columns, double strength, double *penalties) except -1


cdef double min_penalty() noexcept
