"""Samples the transitions and rewards of a finite MDP.

`FiniteMDP` and the compiled episode loop both draw through it, so they give the same episodes.
"""

cimport cython

from mlmdp_fast.common.learner cimport bit_source

import numpy as np


@cython.final
cdef class AliasSampler:
    """Holds Walker's alias tables for rows of probabilities. A draw takes one uniform number."""

    def __cinit__(self, const double[:, ::1] probabilities not None):
        cdef Py_ssize_t row, i, small, large, n = probabilities.shape[1]
        cdef int32_t[::1] order = np.zeros(n, np.int32)
        cdef int32_t donor
        if n == 0:
            raise ValueError("there is nothing to draw")
        self.keep = np.asarray(probabilities) * n
        self.alias = np.zeros((probabilities.shape[0], n), np.int32)
        self.tables = AliasTables(n, &self.keep[0, 0], &self.alias[0, 0])
        for row in range(probabilities.shape[0]):
            # Entries short of 1 are stacked from the left of `order`, the rest from the right.
            small, large, donor = 0, n, 0
            for i in range(n):
                if self.keep[row, i] < 1:
                    order[small] = <int32_t>i
                    small += 1
                else:
                    large -= 1
                    order[large] = <int32_t>i
                if self.keep[row, i] > self.keep[row, donor]:
                    donor = <int32_t>i
            self.alias[row, :] = donor
            while small > 0 and large < n:
                i, donor = order[small - 1], order[large]
                self.alias[row, i] = donor
                self.keep[row, donor] -= 1 - self.keep[row, i]
                if self.keep[row, donor] < 1:
                    order[small - 1] = donor
                    large += 1
                else:
                    small -= 1


cdef class MDPSampler:
    """Holds the distribution of the first state, the transitions and the mean rewards.

    `transitions` has the shape (1 or H, S, A, S), and `rewards` (1 or H, S, A). `noise` holds the
    standard deviation of each reward; if it is None, each is a Bernoulli draw. `terminal` is None,
    or says of each state whether it ends an episode.
    """

    def __cinit__(self, transitions, rewards, start, horizon, noise, terminal, *args):
        steps, n_states, n_actions, _ = transitions.shape
        if not (transitions.shape[3] == len(start) == n_states and n_actions and horizon > 0
                and steps in (1, horizon) and len(rewards) in (1, horizon)
                and rewards.shape[1:] == (n_states, n_actions)
                and (noise is None or noise.shape == rewards.shape)
                and (terminal is None or terminal.shape == (n_states,))):
            raise ValueError("the arrays of the model do not fit each other")
        self.n_states, self.n_actions, self.horizon = n_states, n_actions, horizon
        self.transitions = AliasSampler(transitions.reshape(-1, n_states))
        self.starts = AliasSampler(start.reshape(1, n_states))
        self.rewards = rewards.reshape(-1)
        self.dynamics = Dynamics(
            self.transitions.tables, &self.rewards[0], NULL, NULL,
            n_states * n_actions * (steps > 1), n_states * n_actions * (len(rewards) > 1),
            noise is None)
        if noise is not None and noise.any():
            self.noise = np.ascontiguousarray(noise).reshape(-1)
            self.dynamics.noise = &self.noise[0]
        if terminal is not None:
            self.terminal = terminal.astype(np.uint8)
            self.dynamics.terminal = &self.terminal[0]

    def extreme_rewards(self):
        """The lowest and the highest reward that a step can pay."""
        if self.dynamics.bernoulli:
            return 0.0, 1.0
        means = np.asarray(self.rewards)
        reach = 0 if self.dynamics.noise == NULL else <int>NOISE_LIMIT * np.asarray(self.noise)
        return float((means - reach).min()), float((means + reach).max())

    cdef Py_ssize_t first_state(self, bitgen_t *random) noexcept nogil:
        self.episodes += 1
        return draw(self.starts.tables, 0, random)

    def reset(self, generator):
        return self.first_state(bit_source(generator))

    def step(self, generator, Py_ssize_t step, Py_ssize_t state, Py_ssize_t action):
        cdef double reward
        if not (0 <= step < self.horizon and 0 <= state < self.n_states
                and 0 <= action < self.n_actions):
            raise ValueError(
                f"action {action} is out of range: give one from 0 to {self.n_actions - 1}")
        state = sample_step(self.dynamics, step, state * self.n_actions + action,
                            bit_source(generator), &reward)
        return state, reward


@cython.final
cdef class SwitchingMDPSampler(MDPSampler):
    """Starts in states 0 and 1 alternately until episode `switch`, and in state 2 from then on."""

    cdef int64_t switch

    def __cinit__(self, transitions, rewards, start, horizon, noise, terminal, switch):
        if self.n_states < 3:
            raise ValueError("the model needs three states")
        self.switch = switch

    cdef Py_ssize_t first_state(self, bitgen_t *random) noexcept nogil:
        self.episodes += 1
        return (self.episodes - 1) & 1 if self.episodes <= self.switch else 2
