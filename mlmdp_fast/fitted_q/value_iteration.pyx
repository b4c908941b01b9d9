"""The Bellman targets of fitted Q-iteration, for whichever regression fits them.

`FittedQLearner` derives from this, and so do the critics that learn from a log of episodes.
docs/methods/fitted-q.md gives the formulas and the reasons for them.
"""

from libc.math cimport INFINITY, exp, fabs, sqrt

from mlmdp_fast.common.scalars cimport clip
from mlmdp_fast.fitted_q.replay_buffer cimport EARLY_END, NO_ACTION

import numpy as np

from mlmdp_fast.common.arrays import zeros

cdef double TRACE_DECAY = 0.5  # the lambda of Q(lambda)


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
    square of the last sweep's errors. `reward_scale` sets the tolerance for ties and for rounding
    errors. Each point has a column of `per_point`, whose four rows are `sample_weight`, `value`,
    `error` and `novelty`.

    While `seeks_novelty`, novelty replaces the reward. `ends_early` says that some episode has
    ended before the horizon. `ends_cost_most` says that such an end has paid less than 0, and less
    than every step that did not end its episode.

    A state is worth its best action, unless `follows_log`. Then it is worth its `soft_value`, under
    the logging policy's `log_probabilities` at that point.
    """

    def __cinit__(self, *, horizon, width, n_actions, **others):
        if min(horizon, width, n_actions) < 1:
            raise ValueError("sizes must be positive")
        self.buffer, self.estimates = ReplayBuffer(width, n_actions), zeros(n_actions)
        self.p, self.blocks, self.levels = width, n_actions, 1

    cdef int grow(self, Py_ssize_t limit) except -1:
        """Make room for `limit` points. The buffer grows last, so a MemoryError does no harm."""
        self.per_point = zeros(4, limit)
        self.sample_weight, self.value = &self.per_point[0, 0], &self.per_point[1, 0]
        self.error, self.novelty = &self.per_point[2, 0], &self.per_point[3, 0]
        return self.buffer.grow(limit)

    def load(self, transitions, log_probabilities, double discount):
        """Take a log's transitions, as `ReplayBuffer.restore` does, to value them offline."""
        n = len(log_probabilities)
        if np.shape(log_probabilities) != (len(transitions["trail.points"]), self.blocks):
            raise ValueError("the probabilities do not fit the transitions")
        self.grow(n + 1)
        self.buffer.restore(transitions)
        self.log_probabilities, self.follows_log, self.frozen = log_probabilities, True, True
        self.ends_early = (np.asarray(self.buffer.following)[:n] == EARLY_END).any()
        self.stored, self.discount, self.temperature = n, discount, INFINITY

    cdef RewardSummary bound_values(self) noexcept nogil:
        """Set the range of the values, from the rewards, the sample weights and the discount."""
        cdef Py_ssize_t i
        cdef double reward, total_weight = 0, total = 0, at_best = 0
        cdef double worst = INFINITY, best = -INFINITY, worst_ongoing = 0, best_ongoing = 0
        for i in range(self.buffer.n):
            if self.buffer.action[i] == NO_ACTION:
                continue
            reward = self.buffer.reward[i]
            total_weight += self.sample_weight[i]
            total += self.sample_weight[i] * reward
            at_best = self.sample_weight[i] if reward > best else (
                at_best + self.sample_weight[i] * (reward == best))
            worst, best = min(worst, reward), max(best, reward)
            if self.buffer.following[i] != EARLY_END:
                worst_ongoing, best_ongoing = min(worst_ongoing, reward), max(best_ongoing, reward)
        self.reward_scale, self.ends_cost_most = best - worst or fabs(best), worst < worst_ongoing
        if self.ends_early:
            self.low = min(worst, 0.0) + worst_ongoing / (1 - self.discount)
            self.high, self.terminal_value = max(best, 0.0) + best_ongoing / (1 - self.discount), 0
        else:
            self.low, self.high = worst / (1 - self.discount), best / (1 - self.discount)
            self.terminal_value = total / total_weight / (1 - self.discount)
        return RewardSummary(best, worst, at_best, total_weight)

    cdef const double *estimates_at(self, Py_ssize_t i) noexcept nogil:
        """Each action's present estimate at a point."""
        return &self.estimates[0]

    cdef void add_target(self, Py_ssize_t i, double weighted_target) noexcept nogil:
        """Give the regression the target of the transition at a point."""

    cdef double backup(self, Py_ssize_t i, const double *estimates) noexcept nogil:
        """What a point is worth, less `offset`."""
        cdef Py_ssize_t action
        cdef double best = -INFINITY
        if self.follows_log:
            return soft_value(estimates, &self.log_probabilities[i, 0], self.blocks,
                              self.temperature)
        for action in range(self.blocks):
            best = max(best, estimates[action]) if self.buffer.allowed[i, action] else best
        return best

    cdef double sweep(self) noexcept nogil:
        """Compute each transition's target and error, from the newest point to the oldest.

        The targets, less `offset`, go to `add_target`. Return their weighted mean.
        """
        cdef Py_ssize_t i, action, following
        cdef double best, target, return_excess, total = 0, total_weight = 0, squares = 0
        cdef double gap = 0 if self.seeks_novelty else GAP_FACTOR
        cdef const double *estimates
        for i in range(self.buffer.n - 1, -1, -1):
            estimates = self.estimates_at(i)
            best = self.backup(i, estimates)
            self.value[i] = clip(self.offset + best, self.low, self.high)
            action, following = self.buffer.action[i], self.buffer.following[i]
            if action == NO_ACTION:
                continue
            if not self.seeks_novelty:
                target = self.buffer.reward[i]
            else:
                target = self.novelty[following] if following >= 0 else 0
            target += self.discount * (
                self.value[following] if following >= 0 else self.terminal_value)
            target = clip(target, self.low, self.high)
            return_excess = target - self.value[i]
            target -= self.offset + gap * min(best - estimates[action], self.high - self.low)
            self.error[i] = target - estimates[action]
            # The preceding transition bootstraps from this: Peng's Q(lambda), or else Q*(lambda).
            self.value[i] += TRACE_DECAY * (
                return_excess if self.seeks_novelty or self.ends_cost_most else self.error[i])
            self.add_target(i, self.sample_weight[i] * target)
            total_weight += self.sample_weight[i]
            total += self.sample_weight[i] * target
            squares += self.sample_weight[i] * self.error[i]**2
        self.sigma = sqrt(squares / total_weight)
        return total / total_weight
