"""How fitted Q-iteration looks for a goal while the rewards give it nothing to aim for.

It then maximises novelty, and ignores costs, which would keep it out of a region that lies before
the goal. docs/methods/fitted-q.md gives the rules and the reasons for them.
"""

cimport cython
from libc.math cimport INFINITY, ceil, fabs, pow

from mlmdp_fast.common.sampling cimport uniform
from mlmdp_fast.common.scalars cimport clip
from mlmdp_fast.fitted_q.replay_buffer cimport EARLY_END, NO_ACTION

import numpy as np

from mlmdp_fast.common.arrays import checked_array, total_bytes

cdef double NOVELTY_DISCOUNT = 0.95
# A reward is common if over COMMON_SHARE of the steps pay it. The first steps' rewards have a
# margin, the smaller of a multiple of their change in one step and a share of all rewards' span.
cdef double COMMON_SHARE = 0.1, NOISE_MARGIN = 4, SPAN_MARGIN = 0.15
cdef double GOAL_BONUS = 5  # in mean novelties
cdef double GOAL_VISITS = 5  # which end the search
# Without them, it lasts LEAST_EPISODES, or EXTENSION times as long as it finds new, cheap states.
cdef double LEAST_EPISODES = 30, EXTENSION = 3
cdef double REPEAT_PROBABILITY = 0.1, LONGEST_REPEAT = 30
# In a longer episode, the schedule of action repeats starts over after REPEAT_PERIOD steps.
cdef Py_ssize_t REPEAT_PERIOD = 256


@cython.final
cdef class NoveltySearch:
    """Whether to seek novelty, the rewards of doing so, and this episode's action repeats.

    `baseline` is the most that a step earns without reaching a goal, and `reward_floor` the least
    that one usually earns where episodes begin. `repeats` has for each step the action that must be
    taken, or NO_ACTION.
    """

    def __cinit__(self, ReplayBuffer buffer not None):
        self.buffer, self.discount, self.last_episode = buffer, NOVELTY_DISCOUNT, LEAST_EPISODES
        self.repeats = np.full(REPEAT_PERIOD, NO_ACTION, np.int32)

    cdef bint is_goal(self, Py_ssize_t i) noexcept nogil:
        """Whether a transition beats the baseline, or ends the costs at no further cost."""
        cdef double reward = self.buffer.reward[i]
        return self.buffer.action[i] != NO_ACTION and (reward > self.baseline or (
            reward == self.baseline < 0 and self.buffer.following[i] == EARLY_END))

    cdef bint is_common(self, double reward) noexcept nogil:
        cdef Py_ssize_t i, n_steps = 0, n_equal = 0
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION:
                n_steps, n_equal = n_steps + 1, n_equal + (self.buffer.reward[i] == reward)
        return n_equal > COMMON_SHARE * n_steps

    cdef bint set_baseline(self, double best, double span) noexcept nogil:
        """Return False if the buffer has no episode's start to take it from."""
        cdef Py_ssize_t i, following, n_starts = 0, n_changes = 0
        cdef double margin, best_start = -INFINITY, total = 0, changes = 0
        cdef const double *reward = &self.buffer.reward[0]
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION and self.buffer.step[i] == 0:
                best_start, total = max(best_start, reward[i]), total + reward[i]
                n_starts, following = n_starts + 1, self.buffer.following[i]
                if following >= 0 and self.buffer.action[following] != NO_ACTION:
                    changes += fabs(reward[following] - reward[i])
                    n_changes += 1
        if not n_starts:
            return False
        # The least margin keeps the mean's rounding error from making a goal.
        margin = clip(NOISE_MARGIN * changes / max(n_changes, 1), 1e-9 * span, SPAN_MARGIN * span)
        self.reward_floor, self.baseline = total / n_starts - margin, total / n_starts + margin
        if self.is_common(best):
            self.baseline = best
        elif self.is_common(best_start):
            self.baseline = best_start
        return True

    cdef bint goes_on(self, double worst, double best, bint ends_early,
                      double episodes) noexcept nogil:
        """Set the baseline, and return whether to seek novelty, given the range of the rewards."""
        cdef Py_ssize_t i
        cdef double goals = 0, recent = max(LEAST_EPISODES, episodes / 4)
        # Equal rewards say nothing, unless ending an episode gains or loses some of them.
        if worst == best:
            self.baseline = self.reward_floor = best
            return not (ends_early and best != 0)
        if not self.set_baseline(best, best - worst) or (ends_early and self.baseline > 0):
            return False
        # A fixed cost for each step of an episode that can end is there to hasten it to a goal.
        if episodes >= self.last_episode and not (
                ends_early and self.baseline < 0 and self.is_common(self.baseline)):
            return False
        # Only recent visits count, so an agent that has lost its goal goes back to it.
        # A goal that ends the episode counts as much as staying at one that does not.
        for i in range(self.buffer.n):
            if self.is_goal(i) and episodes - self.buffer.episode[i] < recent:
                goals += 1 if self.buffer.following[i] < 0 else 1 - self.discount
        # Where nothing costs more than the baseline, no cost can hide a goal that has been seen.
        return goals < GOAL_VISITS - 1e-9 and (goals == 0 or worst < self.baseline)

    cdef bint is_cheap(self, double reward) noexcept nogil:
        """Only cheap states prolong the search, since an unstable system has no end of others."""
        return reward >= self.reward_floor

    cdef void record(self, double squared_norm, double episodes) noexcept nogil:
        """Prolong the search if the last refit knew less about a state than one sample tells."""
        if squared_norm > 1:
            self.last_episode = max(self.last_episode, EXTENSION * episodes)

    cdef double make_rewards(self, double *novelty, double *highest) noexcept nogil:
        """Replace each point's novelty by its transition's reward. Return a typical value.

        `highest` gets the most that a state can be worth.
        """
        cdef Py_ssize_t i, following
        cdef double mean = 0, most = 0, bonus
        for i in range(self.buffer.n):
            mean += novelty[i]
        mean /= self.buffer.n
        for i in range(self.buffer.n):  # a point's next one comes later, and is not yet replaced
            following = self.buffer.following[i] if self.buffer.action[i] != NO_ACTION else -1
            bonus = GOAL_BONUS * mean if self.is_goal(i) else 0
            most = max(most, novelty[i], bonus + (novelty[following] if following >= 0 else 0))
            novelty[i] = (bonus + novelty[following] if following >= 0
                          else bonus / (1 - self.discount))
        highest[0] = most / (1 - self.discount)
        return mean / (1 - self.discount)

    cdef void draw_repeats(self, Py_ssize_t horizon, bitgen_t *random) noexcept nogil:
        """Schedule an episode's action repeats by step, so that episodes may be interleaved."""
        cdef Py_ssize_t step, until = 0
        cdef int32_t action = NO_ACTION
        for step in range(min(horizon, REPEAT_PERIOD)):
            if step >= until:
                action = NO_ACTION
                if uniform(random) < REPEAT_PROBABILITY:
                    until = step + <Py_ssize_t>ceil(pow(LONGEST_REPEAT, uniform(random)))
                    action = <int32_t>(uniform(random) * self.buffer.n_actions)
            self.repeats[step] = action

    cdef Py_ssize_t repeated_action(self, Py_ssize_t step) noexcept nogil:
        return self.repeats[step % REPEAT_PERIOD]

    def nbytes(self):
        return total_bytes(self.repeats)

    def export(self, saved):
        # The first key is part of the file format, and so differs from our name.
        saved["box.dashes"] = np.array(self.repeats)
        saved["box.search"] = np.array([self.last_episode, self.reward_floor])

    def restore(self, saved):
        """Older files lack one array or both."""
        if "box.dashes" in saved:
            np.asarray(self.repeats)[:] = checked_array(
                saved, "box.dashes", (REPEAT_PERIOD,), self.buffer.n_actions, NO_ACTION)
        if "box.search" in saved:
            self.last_episode, self.reward_floor = checked_array(saved, "box.search", (2,))
