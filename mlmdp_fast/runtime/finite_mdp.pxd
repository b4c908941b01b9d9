cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from numpy.random cimport bitgen_t

from mlmdp_fast.common.sampling cimport normal, uniform
from mlmdp_fast.common.scalars cimport clip

cdef enum:
    NOISE_LIMIT = 3  # Gaussian noise is clipped at this many standard deviations, on both sides


# Alias tables with rows of n entries. A draw picks i uniformly, and returns it with probability
# keep[i], or else returns alias[i].
cdef struct AliasTables:
    Py_ssize_t n
    const double *keep
    const int32_t *alias


# An MDP as plain pointers, which a loop can keep in registers. Each `_step` is the number of
# (state, action) pairs from one step's table to the next, or 0 if all steps share one table.
# `noise` is NULL if rewards have no Gaussian noise, and `terminal` if no state ends an episode.
cdef struct Dynamics:
    AliasTables transitions
    const double *rewards
    const double *noise
    const uint8_t *terminal
    Py_ssize_t transition_step, reward_step
    bint bernoulli


@cython.final
cdef class AliasSampler:
    cdef double[:, ::1] keep
    cdef int32_t[:, ::1] alias
    cdef AliasTables tables


cdef class MDPSampler:
    cdef readonly Py_ssize_t n_states, n_actions, horizon
    cdef public int64_t episodes
    cdef AliasSampler starts, transitions
    cdef const double[::1] rewards, noise
    cdef const uint8_t[::1] terminal
    cdef Dynamics dynamics

    cdef Py_ssize_t first_state(self, bitgen_t *random) noexcept nogil


cdef inline Py_ssize_t draw(AliasTables tables, Py_ssize_t row, bitgen_t *random) noexcept nogil:
    cdef double u = uniform(random) * tables.n
    cdef Py_ssize_t i = <Py_ssize_t>u  # below n, as (1 - 2^-53) n never rounds up to n
    cdef Py_ssize_t other = tables.alias[row * tables.n + i]
    # No branch, since a branch on a random number is mispredicted half of the time.
    return other + ((i - other) & -<Py_ssize_t>(u - i < tables.keep[row * tables.n + i]))


cdef inline Py_ssize_t sample_step(Dynamics dynamics, Py_ssize_t step, Py_ssize_t pair,
                                   bitgen_t *random, double *reward) noexcept nogil:
    """Draw the reward and the next state of pair = state * n_actions + action."""
    cdef Py_ssize_t at = step * dynamics.reward_step + pair
    cdef double mean = dynamics.rewards[at]
    cdef double outcomes[2]
    outcomes[0], outcomes[1] = 0, 1
    if dynamics.bernoulli:
        reward[0] = outcomes[uniform(random) < mean]
    elif dynamics.noise != NULL:
        reward[0] = mean + dynamics.noise[at] * clip(normal(random), -NOISE_LIMIT, NOISE_LIMIT)
    else:
        reward[0] = mean
    return draw(dynamics.transitions, step * dynamics.transition_step + pair, random)
