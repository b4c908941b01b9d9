"""The Bellman targets of fitted Q-iteration, for whichever regression fits them.

`FittedQLearner` derives from this, and so do the critics that learn from a log of episodes.
docs/methods/fitted-q.md gives the formulas and the reasons for them.
"""

from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memchr

from mlmdp_fast.common.kernels cimport BLOCK, active
from mlmdp_fast.common.scalars cimport clip
from mlmdp_fast.fitted_q.replay_buffer cimport EARLY_END, NO_ACTION

import numpy as np

from mlmdp_fast.common.arrays import zeros
from mlmdp_fast.fitted_q.point_store import count_saved_points

cdef double TRACE_DECAY = 0.5  # the lambda of Q*(lambda)


cdef double soft_value(const double *estimates, const double *log_probabilities,
                       Py_ssize_t n_actions, double temperature) noexcept nogil:
    """The mean estimate, with weights of probability times exp(estimate / temperature)."""
    cdef Py_ssize_t a
    cdef double weight, top = -INFINITY, total = 0, total_weight = 0, slope = 1 / temperature
    for a in range(n_actions):
        top = max(top, log_probabilities[a] + slope * estimates[a])
    for a in range(n_actions):
        weight = exp(log_probabilities[a] + slope * estimates[a] - top)
        total += weight * estimates[a]
        total_weight += weight
    return total / total_weight


cdef class ValueIteration(Learner):
    """A replay buffer, and a sweep that turns the present estimates into regression targets.

    An action's value is `offset` plus its estimate, and values are clipped to [`low`, `high`].
    `terminal_value` stands in where a transition has no next observation. `sigma` is the root mean
    square of the last sweep's errors, and `mean_error` their mean size. `reward_scale` sets the
    tolerance for ties and for rounding errors. Each point has a column of `per_point`, whose four
    rows are `sample_weight`, `error`, `novelty` and the scratch space `value`.

    A sweep takes the points in `order`, and `actions` has their actions in that order. A subclass
    gives it the estimates, up to BLOCK points at a time, through `back_up` and `trace`.

    While `seeks_novelty`, `novelty` replaces the reward. `ends_early` says that some episode has
    ended before the horizon. Advantage learning widens the gaps between actions by 1 / (1 -
    `gap_factor`). The traces are Peng's, with `peng_decay` for lambda, unless that is 0.

    A state is worth its best action, unless `follows_log`. Then it is worth its `soft_value`, under
    the logging policy's `log_probabilities` at that point.
    """

    def __cinit__(self, *, horizon, width, n_actions, **others):
        if min(horizon, width, n_actions) < 1:
            raise ValueError("sizes must be positive")
        self.k, self.buffer = active(), ReplayBuffer(width, n_actions)
        self.block_starts = n_actions * np.arange(BLOCK + 1, dtype=np.int32)
        self.p, self.blocks, self.levels = width, n_actions, 1

    cdef int grow(self, Py_ssize_t limit) except -1:
        """Make room for `limit` points. The buffer grows last, so a MemoryError does no harm."""
        self.order, self.actions = np.zeros((2, limit), np.int32)
        self.per_point = zeros(4, limit)
        self.sample_weight, self.value = &self.per_point[0, 0], &self.per_point[1, 0]
        self.error, self.novelty = &self.per_point[2, 0], &self.per_point[3, 0]
        return self.buffer.grow(limit)

    def load(self, transitions, log_probabilities, double discount):
        """Take a log's transitions, as `ReplayBuffer.restore` does, to value them offline."""
        n = len(log_probabilities)
        if np.shape(log_probabilities) != (count_saved_points(transitions), self.blocks):
            raise ValueError("the probabilities do not fit the transitions")
        self.grow(n + 1)
        self.buffer.points.most_points = n
        self.buffer.restore(transitions)
        self.log_probabilities, self.follows_log, self.frozen = log_probabilities, True, True
        self.ends_early = (np.asarray(self.buffer.following)[:n] == EARLY_END).any()
        self.stored, self.discount, self.temperature = n, discount, INFINITY

    cdef RewardSummary bound_values(self) noexcept nogil:
        """Set the range of the values, from the rewards, the sample weights and the discount."""
        cdef Py_ssize_t i
        cdef double reward, total_weight = 0, total = 0
        cdef double worst = INFINITY, best = -INFINITY, worst_ongoing = 0, best_ongoing = 0
        for i in range(self.buffer.n):
            if self.buffer.action[i] == NO_ACTION:
                continue
            reward = self.buffer.reward[i]
            total_weight += self.sample_weight[i]
            total += self.sample_weight[i] * reward
            worst, best = min(worst, reward), max(best, reward)
            # Once an episode has ended early, one that ends at the horizon is taken to end so too.
            if self.buffer.following[i] >= 0 or not self.ends_early:
                worst_ongoing, best_ongoing = min(worst_ongoing, reward), max(best_ongoing, reward)
        self.reward_scale = best - worst or fabs(best)
        if self.ends_early:
            self.low = min(worst, 0.0) + worst_ongoing / (1 - self.discount)
            self.high, self.terminal_value = max(best, 0.0) + best_ongoing / (1 - self.discount), 0
        else:
            self.low, self.high = worst / (1 - self.discount), best / (1 - self.discount)
            self.terminal_value = total / total_weight / (1 - self.discount)
        return RewardSummary(best, worst, worst < worst_ongoing, best > best_ongoing)

    cdef void arrange(self) noexcept nogil:
        """Order the points so that each comes right after the next point of its episode."""
        cdef Py_ssize_t i, j, r = 0
        cdef int32_t *preceding = &self.buffer.scratch[0]
        self.is_masked = memchr(&self.buffer.allowed[0, 0], 0, self.buffer.n * self.blocks) != NULL
        self.buffer.scratch[:self.buffer.n] = -1
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION and self.buffer.following[i] >= 0:
                preceding[self.buffer.following[i]] = <int32_t>i
        for i in range(self.buffer.n - 1, -1, -1):
            j = i if self.buffer.action[i] == NO_ACTION or self.buffer.following[i] < 0 else -1
            while j >= 0:
                self.order[r], self.actions[r] = <int32_t>j, self.buffer.action[j]
                r, j = r + 1, preceding[j]

    cdef void back_up(self, Py_ssize_t first, Py_ssize_t n, const double *estimates, double *best,
                      double *own) noexcept nogil:
        """From all actions' estimates at n points: what each point is worth, and its own action."""
        cdef Py_ssize_t r, action, n_actions = self.blocks
        cdef const uint8_t *allowed
        cdef const int32_t *order = &self.order[first]
        cdef const int32_t *actions = &self.actions[first]
        for r in range(n):
            own[r] = estimates[r * n_actions + max(actions[r], 0)]
        if self.follows_log:
            for r in range(n):
                best[r] = soft_value(estimates + r * n_actions,
                                     &self.log_probabilities[order[r], 0], n_actions,
                                     self.temperature)
        elif self.is_masked:
            for r in range(n):
                allowed, best[r] = &self.buffer.allowed[order[r], 0], -INFINITY
                for action in range(n_actions):
                    if allowed[action]:
                        best[r] = max(best[r], estimates[r * n_actions + action])
        else:
            self.k.maxima(estimates, &self.block_starts[0], n, -INFINITY, INFINITY, best)

    cdef void trace(self, Py_ssize_t first, Py_ssize_t n, const double *best, const double *own,
                    double *weighted_targets, SweepTotals *totals) noexcept nogil:
        """Compute the errors of n points, and their targets less `offset`, after `back_up`."""
        cdef Py_ssize_t r, i, following
        cdef double greedy, returned, baseline, target, error, weight
        cdef double low = self.low, high = self.high, offset = self.offset, discount = self.discount
        cdef bint uses_peng = self.peng_decay > 0
        cdef double gap = self.gap_factor, decay = self.peng_decay if uses_peng else TRACE_DECAY
        cdef const int32_t *order = &self.order[first]
        cdef const int32_t *actions = &self.actions[first]
        cdef SweepTotals sums = totals[0]
        for r in range(n):
            i, greedy = order[r], clip(offset + best[r], low, high)
            if actions[r] == NO_ACTION:
                sums.value, weighted_targets[r] = greedy, 0
                continue
            following, weight = self.buffer.following[i], self.sample_weight[i]
            returned = self.novelty[i] if self.seeks_novelty else self.buffer.reward[i]
            returned += discount * (sums.value if following >= 0 else self.terminal_value)
            returned = clip(returned, low, high)
            baseline = offset + gap * min(best[r] - own[r], high - low)
            # The preceding transition bootstraps from this: Peng's Q(lambda), or else Q*(lambda).
            # Only the last term waits for the point before this one.
            sums.value = (greedy - decay * (greedy if uses_peng else baseline + own[r])
                          + decay * returned)
            target = returned - baseline
            self.error[i] = error = target - own[r]
            weighted_targets[r] = weight * target
            sums.weight += weight
            sums.targets += weight * target
            sums.squared_errors += weight * error * error
            sums.count += 1
            sums.absolute_errors += fabs(error)
        totals[0] = sums

    cdef double end_sweep(self, const SweepTotals *parts, Py_ssize_t n_parts) noexcept nogil:
        """Set `sigma` and `mean_error`, and return the weighted mean of the targets."""
        cdef Py_ssize_t i
        cdef SweepTotals sums = parts[0]
        for i in range(1, n_parts):
            sums.weight += parts[i].weight
            sums.targets += parts[i].targets
            sums.squared_errors += parts[i].squared_errors
            sums.count += parts[i].count
            sums.absolute_errors += parts[i].absolute_errors
        self.sigma = sqrt(sums.squared_errors / sums.weight)
        self.mean_error = sums.absolute_errors / sums.count
        return sums.targets / sums.weight
