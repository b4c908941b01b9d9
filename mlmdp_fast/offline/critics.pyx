"""The critics of an offline policy: fitted Q-iteration for a policy that stays near the log's.

`Critic` is the online learner with another schedule and another backup. `TableCritic` has the same
targets, and fits a table to them. docs/methods/offline.md gives the formulas.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from libc.string cimport memcmp

from mlmdp_fast.common.kernels cimport BLOCK
from mlmdp_fast.common.scalars cimport clip
from mlmdp_fast.fitted_q.learner cimport FittedQLearner
from mlmdp_fast.fitted_q.point_store cimport Point
from mlmdp_fast.fitted_q.replay_buffer cimport NO_ACTION
from mlmdp_fast.fitted_q.value_iteration cimport SweepTotals, ValueIteration

import numpy as np

from mlmdp_fast.common.arrays import zeros

# The first refit has a large ridge. Each later one takes the last one's ratio of noise to signal.
cdef double FIRST_RIDGE = 3, LEAST_RIDGE = 0.03, MOST_RIDGE = 10
cdef double OWN_RIDGE = 30  # of an action's own regression, as a multiple of that ridge
cdef double STATE_RIDGE = 0.3, CELL_RIDGE = 3  # of a table, as multiples of that ridge
cdef double PENG_DECAY = 0.5
cdef double TABLE_TEMPERATURE = 0.5  # in mean absolute errors


cdef void weigh_equally(ValueIteration critic) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(critic.buffer.n):
        critic.sample_weight[i], critic.error[i] = critic.buffer.action[i] != NO_ACTION, 0
    critic.peng_decay = PENG_DECAY if critic.bound_values().ends_cost_most else 0
    critic.gap_factor = GAP_FACTOR


cdef void set_temperature(ValueIteration critic, double factor) noexcept nogil:
    """Make it a multiple of the last sweep's mean absolute error."""
    critic.temperature = factor * critic.mean_error + 1e-6 * critic.reward_scale + 1e-100


cdef double noise_ratio(ValueIteration critic) noexcept nogil:
    """The variance of the last sweep's errors over that of the estimates in `value`, in limits."""
    cdef Py_ssize_t i, count = 0
    cdef double total = 0, squares = 0
    for i in range(critic.buffer.n):
        if critic.buffer.action[i] != NO_ACTION:
            total, squares, count = total + critic.value[i], squares + critic.value[i]**2, count + 1
    squares = squares / count - (total / count)**2 + (1e-6 * critic.reward_scale)**2
    return clip(critic.sigma**2 / squares, LEAST_RIDGE, MOST_RIDGE)


@cython.final
cdef class Critic(FittedQLearner):
    """Fits standardised points, after `load`."""

    cdef Py_ssize_t sweeps

    def __cinit__(self, **others):
        self.weighs_errors, self.starts_sparse, self.recombines = True, False, False

    cdef int grow(self, Py_ssize_t limit) except -1:
        self.capacity = limit
        return FittedQLearner.grow(self, limit)

    cdef bint weigh_and_bound(self) noexcept nogil:
        weigh_equally(self)
        return False

    cdef Py_ssize_t count_sweeps(self) noexcept nogil:
        return self.sweeps

    cdef void iterate(self) noexcept nogil:
        FittedQLearner.iterate(self)
        set_temperature(self, 1 / (1 - GAP_FACTOR))

    def train(self, schedule):
        """Refit once for each number of sweeps. Return the features' directions and the weights."""
        cdef double ridge = FIRST_RIDGE
        self.features.takes_standardised = True
        for self.sweeps in schedule:
            self.regression.set_ridges(ridge, OWN_RIDGE * ridge)
            self.replan()
            while self.busy:
                PyErr_CheckSignals()
                with nogil:
                    self.work()
            with nogil:
                self.predict(&self.regression.weights[0, 0], self.blocks)
                self.threads.dismiss()
            ridge = noise_ratio(self)
        weights = np.array(self.regression.weights)[:, :self.features.p]
        weights[:, self.regression.constant] += self.offset
        return np.array(self.features.directions), weights


@cython.final
cdef class TableCritic(ValueIteration):
    """Fits points that are state numbers, after `load`.

    A state's `backups` entry is valid for the points that have the mask of its `backed_up` point.
    """

    cdef double[:, ::1] table, sums, counts
    cdef double[::1] backups
    cdef int64_t[::1] backed_up

    def __cinit__(self, *, n_states, n_actions, **others):
        self.table, self.sums, self.counts = zeros(3, n_states, n_actions)
        self.backups, self.backed_up = zeros(n_states), np.zeros(n_states, np.int64)

    cdef inline double number_at(self, Py_ssize_t i) noexcept nogil:
        cdef Point point = self.buffer.points.at(i)
        return point.values[0] if point.n else 0

    cdef inline Py_ssize_t state_at(self, Py_ssize_t i) noexcept nogil:
        return <Py_ssize_t>self.number_at(i)

    cdef double worth(self, Py_ssize_t r) noexcept nogil:
        """What `back_up` makes of the r-th point in `order`."""
        cdef Py_ssize_t i = self.order[r], state = self.state_at(i), last = self.backed_up[state]
        cdef double own
        if last < 0 or memcmp(&self.buffer.allowed[i, 0], &self.buffer.allowed[last, 0],
                              self.blocks):
            self.back_up(r, 1, &self.table[state, 0], &self.backups[state], &own)
            self.backed_up[state] = i
        return self.backups[state]

    cdef double sweep(self) noexcept nogil:
        """Put the targets, less `offset`, in `sums`. Return their mean."""
        cdef Py_ssize_t r, n, first = 0
        cdef Py_ssize_t states[BLOCK]
        cdef double best[BLOCK]
        cdef double own[BLOCK]
        cdef double targets[BLOCK]
        cdef SweepTotals totals = SweepTotals(0, 0, 0, 0, 0, 0)
        self.sums[:, :] = 0
        self.backed_up[:] = -1
        while first < self.buffer.n:
            n = min(self.buffer.n - first, BLOCK)
            for r in range(n):
                states[r], best[r] = self.state_at(self.order[first + r]), self.worth(first + r)
                own[r] = self.table[states[r], max(self.actions[first + r], 0)]
            self.trace(first, n, best, own, targets, &totals)
            for r in range(n):
                if self.actions[first + r] != NO_ACTION:
                    self.sums[states[r], self.actions[first + r]] += targets[r]
            first += n
        return self.end_sweep(&totals, 1)

    cdef void fit(self, double mean, double ridge) noexcept nogil:
        """The two-stage regression of `ActionRegression`, on one-hot features."""
        cdef Py_ssize_t state, action
        cdef double total, count, shared
        for state in range(self.table.shape[0]):
            total = count = 0
            for action in range(self.blocks):
                total += self.sums[state, action]
                count += self.counts[state, action]
            shared = (total - count * mean) / (count + STATE_RIDGE * ridge)
            for action in range(self.blocks):
                count = self.counts[state, action]
                self.table[state, action] = shared + (
                    self.sums[state, action] - count * (mean + shared)) / (
                    count + CELL_RIDGE * ridge)

    def train(self, schedule):
        """Sweep as often as `Critic` would. Return each state's action values."""
        cdef Py_ssize_t i
        cdef double mean, ridge = FIRST_RIDGE
        for i in range(self.buffer.n):
            if not 0 <= self.number_at(i) < self.table.shape[0]:
                raise ValueError("a point is not a state")
        weigh_equally(self)
        self.arrange()
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION:
                self.counts[self.state_at(i), self.buffer.action[i]] += 1
        self.offset = self.terminal_value
        for sweeps in schedule:
            for _ in range(sweeps):
                PyErr_CheckSignals()
                with nogil:
                    mean = self.sweep()
                    self.offset += mean
                    self.fit(mean, ridge)
                    set_temperature(self, TABLE_TEMPERATURE)
            for i in range(self.buffer.n):
                self.value[i] = self.table[self.state_at(i), max(self.buffer.action[i], 0)]
            ridge = noise_ratio(self)
        return self.offset + np.asarray(self.table)
