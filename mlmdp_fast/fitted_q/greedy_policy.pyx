"""What is left of fitted Q-iteration once it is frozen: its features and its weights."""

cimport cython

from mlmdp_fast.common.kernels cimport stride_of
from mlmdp_fast.common.learner cimport ActionEstimate, Learner
from mlmdp_fast.common.scalars cimport largest
from mlmdp_fast.common.states cimport States
from mlmdp_fast.fitted_q.adaptive_features cimport AdaptiveFeatures

import numpy as np

from mlmdp_fast.common.arrays import checked_array, require_memory, total_bytes, zeros


@cython.final
cdef class GreedyPolicy(Learner):
    """Plays the best action by `offset` plus its weights times the features, and learns nothing.

    `held` is the number of transitions that the weights were fitted to.
    """

    cdef AdaptiveFeatures features
    cdef double[:, ::1] action_weights
    cdef double[::1] row, estimates
    cdef double offset, reward_scale, own_ridge, held
    cdef Py_ssize_t reported_levels

    def __cinit__(self, *, width, n_per_kind, n_linear, n_actions, levels, **others):
        if min(width, n_actions, levels) < 1:
            raise ValueError("sizes must be positive")
        self.features, self.reported_levels = AdaptiveFeatures(width, n_per_kind, n_linear), levels
        self.p, self.blocks, self.levels = width, n_actions, 1
        self.size = stride_of(self.features.p)
        self.action_weights, self.row = zeros(n_actions, self.size), zeros(self.size)
        self.estimates = zeros(n_actions)

    cdef void score(self, States here, double offset) noexcept nogil:
        cdef Py_ssize_t slot
        self.features.encode(&here.rows[0, 0], &self.row[0])
        self.features.k.matvec(&self.action_weights[0, 0], self.blocks, self.size, &self.row[0],
                               self.size, &self.estimates[0])
        for slot in range(here.n_slots):
            here.scores[slot] = offset + self.estimates[here.action_of[slot]]

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        self.score(here, 0)
        return self.pick(here, self.reward_scale)

    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil:
        self.score(here, self.offset)
        return ActionEstimate(largest(&here.scores[0], 0, here.n_slots), 0.0, 2)

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        return ActionEstimate(here.scores[slot], 0.0, 2)

    def freeze(self):
        """It is frozen already."""

    def current_alpha(self):
        return 0.0

    def counts(self):
        return np.full((1, self.reported_levels), self.held, np.int64)

    def weights(self, step):
        weights = np.asarray(self.action_weights)[:, :self.features.p]
        return np.tile(weights.ravel(), (self.reported_levels, 1))

    def grams(self, step):
        """Only the ridge, since the samples are gone."""
        size = self.features.p * self.blocks
        require_room_for_grams(self.reported_levels, size)
        return np.array([self.own_ridge * np.eye(size)] * self.reported_levels)

    def nbytes(self):
        return self.features.nbytes() + total_bytes(self.action_weights, self.row, self.estimates)

    def most_bytes(self):
        return self.nbytes()

    def export(self):
        saved = Learner.export(self)
        self.features.export(saved)
        return saved | {
            "greedy": np.array([self.offset, self.reward_scale, self.own_ridge, self.held]),
            "greedy.weights": np.array(self.action_weights)}

    def restore(self, saved, row_per_slot):
        Learner.restore(self, saved, row_per_slot)
        self.frozen = True
        self.offset, self.reward_scale, self.own_ridge, self.held = checked_array(
            saved, "greedy", (4,))
        if not 0 <= self.held <= self.stored:
            raise ValueError("the number of transitions is out of range")
        np.asarray(self.action_weights)[:] = checked_array(
            saved, "greedy.weights", (self.blocks, self.size))
        self.features.restore(saved)


def require_room_for_grams(levels, size):
    require_memory(16 * levels * size**2, "the Gram matrices",
                   "look at the agent with explain instead")
