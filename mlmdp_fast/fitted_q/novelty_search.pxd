cimport cython
from libc.stdint cimport int32_t
from numpy.random cimport bitgen_t

from mlmdp_fast.fitted_q.replay_buffer cimport ReplayBuffer


@cython.final
cdef class NoveltySearch:
    cdef ReplayBuffer buffer
    cdef int32_t[::1] repeats
    cdef double discount, baseline, reward_floor, last_episode

    cdef bint is_goal(self, Py_ssize_t i) noexcept nogil
    cdef bint is_common(self, double reward) noexcept nogil
    cdef bint set_baseline(self, double best, double span) noexcept nogil
    cdef bint goes_on(self, double worst, double best, bint ends_early,
                      double episodes) noexcept nogil
    cdef bint is_cheap(self, double reward) noexcept nogil
    cdef void record(self, double squared_norm, double episodes) noexcept nogil
    cdef double make_rewards(self, double *novelty, double *highest) noexcept nogil
    cdef void draw_repeats(self, Py_ssize_t horizon, bitgen_t *random) noexcept nogil
    cdef Py_ssize_t repeated_action(self, Py_ssize_t step) noexcept nogil
