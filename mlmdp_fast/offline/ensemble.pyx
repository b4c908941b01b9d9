"""The compiled part of an offline policy: its clones and critics, and the rule that joins them.

The members come in pairs, which were fitted to opposite halves of the log's episodes. The first
pair are clones of the logging policy, and the others are critics.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, asinh, fabs, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from mlmdp_fast.common.kernels cimport Kernels, active, stride_of
from mlmdp_fast.common.learner cimport Learner
from mlmdp_fast.common.scalars cimport clip
from mlmdp_fast.common.states cimport States
from mlmdp_fast.fitted_q.value_iteration cimport soft_value
from mlmdp_fast.offline.cloning cimport mix
from mlmdp_fast.offline.critics cimport GAP_FACTOR

import numpy as np

from mlmdp_fast.common.arrays import checked_array, zeros

# An action's score is its log-probability in the log, plus T_WEIGHT times its clipped t-statistic.
cdef double T_WEIGHT = 0.8, MOST_T = 6
cdef double TIED = 1e-6  # a smaller lead in score is rounding, and the usual action keeps its place

cdef enum:
    CLONES = 2


@cython.final
cdef class Inputs:
    """Turns an observation and its step into the `width` numbers that the members take.

    If there are `states`, the observation is one of those numbers, or else counts as unknown. A
    table takes its index. Other members take standardised coordinates: the observation, a flag for
    each of the states, and with a `time_limit` the step and the inverse of the steps that are left.
    """

    cdef readonly Py_ssize_t n_observed, n_states, time_limit, width
    cdef readonly bint is_table
    cdef const double[::1] states, mean, deviation

    def __cinit__(self, saved):
        self.n_observed, self.time_limit, self.is_table = checked_array(
            saved, "inputs.sizes", (3,), 2**31).tolist()
        self.states = checked_array(saved, "inputs.states", (None,))
        self.n_states = self.states.shape[0]
        self.width = 1 if self.is_table else (
            self.n_observed + self.n_states + 2 * (self.time_limit > 0))
        self.mean = checked_array(saved, "inputs.mean", (self.width,))
        self.deviation = checked_array(saved, "inputs.deviation", (self.width,))
        if self.n_observed < 1 or not (np.asarray(self.deviation) > 0).all():
            raise ValueError("a size or a deviation is not positive")

    cdef Py_ssize_t state_of(self, double number) noexcept nogil:
        cdef Py_ssize_t middle, low = 0, high = self.n_states
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.states[middle] < number else (low, middle)
        return low if low < self.n_states and self.states[low] == number else self.n_states

    cdef void compute(self, const double *point, Py_ssize_t step, bint standardised,
                      double *out) noexcept nogil:
        cdef Py_ssize_t j, state = self.state_of(point[0])
        if self.is_table:
            out[0] = state
            return
        for j in range(self.n_observed):
            out[j] = point[j]
        for j in range(self.n_states):
            out[self.n_observed + j] = j == state
        if self.time_limit:
            step = min(step, self.time_limit - 1)
            out[self.width - 2], out[self.width - 1] = step, 1.0 / (self.time_limit - step)
        for j in range(self.width if standardised else 0):
            out[j] = asinh(clip((out[j] - self.mean[j]) / self.deviation[j], -1e100, 1e100))

    def __call__(self, const double[:, ::1] points, const int64_t[::1] steps,
                 bint standardised=True):
        cdef Py_ssize_t i
        if (points.shape[0], points.shape[1]) != (steps.shape[0], self.n_observed):
            raise ValueError("the points do not fit the steps or the policy")
        cdef double[:, ::1] out = np.empty((points.shape[0], self.width))
        with nogil:
            for i in range(points.shape[0]):
                self.compute(&points[i, 0], steps[i], standardised, &out[i, 0])
        return np.asarray(out)


@cython.final
cdef class Ensemble(Learner):
    """The members' arrays, and what they make of the latest state.

    A member has `directions` and a row of `weights` for each action, or a table in `tables`. Its
    `outputs` are a clone's probabilities or a critic's action values. `usual` is the action that
    the clones find likeliest, and an action's lead is its value less that of the usual one.
    """

    cdef const Kernels *k
    cdef readonly Inputs inputs
    cdef Py_ssize_t n_members, n_per_kind, stride, usual
    cdef const double[:, :, ::1] directions, weights, tables
    cdef const double[:, ::1] noise
    cdef const double[::1] temperatures
    cdef double[:, ::1] outputs
    cdef double[::1] z, row, logits, log_probabilities, leads, t_statistics, scores
    cdef uint8_t[::1] allowed, in_use

    def __cinit__(self, saved, **others):
        self.k, self.inputs, self.frozen = active(), Inputs(saved), True
        self.noise = noise = checked_array(saved, "clones.noise", (CLONES, None))
        self.temperatures = temperatures = checked_array(saved, "critics.temperatures", (None,))
        self.p, self.blocks, self.levels = self.inputs.n_observed, noise.shape[1], 1
        self.n_members, width = CLONES + len(temperatures), self.inputs.width
        if not (noise.size and (noise >= 1e-100).all() and (noise.sum(axis=1) < 1).all()
                and (temperatures >= 1e-100).all() and self.n_members % 2 == 0):
            raise ValueError("the clones or the critics are not sound")
        if self.inputs.is_table:
            shape = self.n_members, self.inputs.n_states + 1, self.blocks
            self.tables = checked_array(saved, "members.tables", shape)
        else:
            self.directions = checked_array(
                saved, "members.directions", (self.n_members, width + 1, None))
            self.n_per_kind = self.directions.shape[2] // 2
            if self.directions.shape[2] % 16 or not self.n_per_kind:
                raise ValueError("the number of features of each kind must be a multiple of 8")
            p = 2 * self.n_per_kind + 1 + width
            given = checked_array(saved, "members.weights", (self.n_members, self.blocks, p))
            self.stride = stride_of(p)
            self.weights = weights = zeros(self.n_members, self.blocks, self.stride)
            weights[:, :, :p] = given
        self.size = self.n_members * self.stride
        self.z, self.row = np.ones(width + 1), zeros(self.stride + 1)
        self.outputs = zeros(self.n_members, self.blocks)
        self.logits, self.log_probabilities, self.leads, self.t_statistics, self.scores = zeros(
            5, self.blocks)
        self.allowed = np.ones(self.blocks, np.uint8)
        self.in_use = np.ones(self.n_members, np.uint8)

    cdef void predict(self, const uint8_t *allowed) noexcept nogil:
        """Compute each member's outputs for the inputs in z[1:]."""
        cdef Py_ssize_t j, member, width = self.inputs.width, n = 2 * self.n_per_kind
        cdef double *out
        if not self.inputs.is_table:
            self.row[n] = 1
            for j in range(1, width + 1):
                self.row[n + j] = self.z[j] / sqrt(width)
        for member in range(self.n_members):
            out = &self.logits[0] if member < CLONES else &self.outputs[member, 0]
            if self.inputs.is_table:
                for j in range(self.blocks):
                    out[j] = self.tables[member, <Py_ssize_t>self.z[1], j]
            else:
                self.k.relu_fourier(&self.z[0], NULL, &self.directions[member, 0, 0], width + 1, n,
                                    self.n_per_kind, 1 / sqrt(self.n_per_kind), &self.row[0])
                self.k.matvec(&self.weights[member, 0, 0], self.blocks, self.stride, &self.row[0],
                              self.stride, out)
            if member < CLONES:
                mix(out, &self.noise[member, 0], allowed, self.blocks, &self.outputs[member, 0])

    cdef void join_clones(self, const uint8_t *allowed, const uint8_t *in_use) noexcept nogil:
        """The geometric mean of the clones `in_use`, which is a distribution but for a factor."""
        cdef Py_ssize_t a, first = not in_use[0], second = in_use[1]
        self.usual = 0
        for a in range(self.blocks):
            self.log_probabilities[a] = -INFINITY if not allowed[a] else log(
                self.outputs[first, a] * self.outputs[second, a]) / 2
            if self.log_probabilities[a] > self.log_probabilities[self.usual] + TIED:
                self.usual = a

    cdef Py_ssize_t decide(self, const uint8_t *in_use) noexcept nogil:
        """Score the actions by the mean lead of the critics `in_use`, and return the best.

        The variance is taken within those critics and within the others, so that what only the
        others have seen does not change it.
        """
        cdef Py_ssize_t a, member, side, groups, best = self.usual
        cdef double squares, size
        cdef double means[2]
        cdef double counts[2]
        for a in range(self.blocks):
            means[0] = means[1] = counts[0] = counts[1] = squares = size = 0
            for member in range(CLONES, self.n_members):
                means[in_use[member]] += self.outputs[member, a] - self.outputs[member, self.usual]
                counts[in_use[member]] += 1
                size += fabs(self.outputs[member, a])
            for side in range(2):
                means[side] /= max(counts[side], 1.0)
            for member in range(CLONES, self.n_members):
                squares += (self.outputs[member, a] - self.outputs[member, self.usual]
                            - means[in_use[member]])**2
            groups = 1 + (counts[0] > 0)
            # The small terms keep rounding errors from counting as a lead.
            squares = sqrt(squares / (self.n_members - CLONES - groups)) + 1e-7 * size + 1e-300
            self.leads[a], self.t_statistics[a] = means[1], means[1] / squares
            self.scores[a] = self.log_probabilities[a] + T_WEIGHT * clip(
                self.t_statistics[a], -MOST_T, MOST_T)
        for a in range(self.blocks):
            best = a if self.scores[a] > self.scores[best] + TIED else best
        return best

    cdef double value(self, Py_ssize_t member) noexcept nogil:
        return soft_value(&self.outputs[member, 0], &self.log_probabilities[0], self.blocks,
                          self.temperatures[member - CLONES])

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t slot, action
        self.allowed[:] = 0
        for slot in range(here.n_slots):
            self.allowed[here.action_of[slot]] = True
        self.inputs.compute(&here.rows[0, 0], step, True, &self.z[1])
        self.predict(&self.allowed[0])
        self.join_clones(&self.allowed[0], &self.in_use[0])
        action = self.decide(&self.in_use[0])
        for slot in range(here.n_slots):
            if here.action_of[slot] == action:
                return slot
        return 0

    def latest(self):
        """What the last choice rested on.

        That is the usual action; each action's probability under the logging policy, lead and
        t-statistic; and each critic's action values. Leads and values are without the
        widening of advantage learning.
        """
        cdef Py_ssize_t member
        values = np.array([self.value(member) for member in range(CLONES, self.n_members)])[:, None]
        estimates = values + (1 - GAP_FACTOR) * (np.asarray(self.outputs)[CLONES:] - values)
        probabilities = np.exp(self.log_probabilities)
        return (self.usual, probabilities / probabilities.sum(),
                (1 - GAP_FACTOR) * np.asarray(self.leads), np.array(self.t_statistics),
                estimates)

    cdef int check_rows(self, inputs, allowed) except -1:
        if inputs.shape[1:] != (self.inputs.width,) or allowed.shape != (len(inputs), self.blocks):
            raise ValueError("the inputs do not fit the masks or the policy")
        if self.inputs.is_table and not ((inputs >= 0) & (inputs <= self.inputs.n_states)).all():
            raise ValueError("an input is not a state")
        return 0

    cdef int load_row(self, const double *inputs, const uint8_t *allowed,
                      Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t j
        if i % 4096 == 0:
            with gil:
                PyErr_CheckSignals()
        for j in range(self.inputs.width):
            self.z[j + 1] = inputs[j]
        self.predict(allowed)
        self.join_clones(allowed, &self.in_use[0])
        return 0

    def score(self, const double[:, ::1] inputs, const uint8_t[:, ::1] allowed):
        """The actions' scores in each row. Without critics, they are the clones' part alone."""
        cdef Py_ssize_t i
        self.check_rows(np.asarray(inputs), np.asarray(allowed))
        cdef double[:, ::1] out = np.empty((inputs.shape[0], self.blocks))
        with nogil:
            for i in range(inputs.shape[0]):
                self.load_row(&inputs[i, 0], &allowed[i, 0], i)
                if self.n_members > CLONES:
                    self.decide(&self.in_use[0])
                    out[i, :] = self.scores
                else:
                    out[i, :] = self.log_probabilities
        return np.asarray(out)

    def held_out(self, const double[:, ::1] inputs, const uint8_t[:, ::1] allowed, sides):
        """Play the log's own rows. `sides` says which member of each pair was fitted to a row.

        Return the policy's actions. Then, by the members that were not fitted to the row, the
        actions, the states' values and the logging policy's probabilities.
        """
        cdef Py_ssize_t i, a, member, n = inputs.shape[0]
        self.check_rows(np.asarray(inputs), np.asarray(allowed))
        if sides.shape != (n, self.n_members // 2):
            raise ValueError("the sides do not fit the inputs")
        cdef const uint8_t[:, ::1] unseen = np.stack(
            [sides != 0, sides == 0], 2).reshape(n, self.n_members).view(np.uint8)
        cdef int64_t[:, ::1] actions = np.empty((2, n), np.int64)
        cdef double[::1] values = np.zeros(n)
        cdef float[:, ::1] probabilities = np.empty((n, self.blocks), np.float32)
        with nogil:
            for i in range(n):
                self.load_row(&inputs[i, 0], &allowed[i, 0], i)
                actions[0, i] = self.decide(&self.in_use[0])
                self.join_clones(&allowed[i, 0], &unseen[i, 0])
                actions[1, i] = self.decide(&unseen[i, 0])
                for member in range(CLONES, self.n_members):
                    if unseen[i, member]:
                        values[i] += 2 * self.value(member) / (self.n_members - CLONES)
                for a in range(self.blocks):
                    probabilities[i, a] = <float>self.outputs[unseen[i, 1], a]
        return *np.asarray(actions), np.asarray(values), np.asarray(probabilities)
