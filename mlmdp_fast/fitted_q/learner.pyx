"""The learning rule of fitted Q-iteration: when to refit, the stages of a refit, and exploration.

It keeps transitions in a `ReplayBuffer`, encodes their observations with `AdaptiveFeatures`, and
fits an `ActionRegression` to the targets of `ValueIteration`, through `BufferPasses`. One refit is
what `Learner` calls a plan. docs/methods/fitted-q.md gives the formulas and the reasons for them.
"""

from libc.math cimport INFINITY, ceil, exp2, fabs, rint, sqrt

from mlmdp_fast.common.learner cimport (
    MOST_HALF_LIVES, WORK_CHUNK, ActionEstimate, Learner, count_transitions, end_plan,
)
from mlmdp_fast.common.outliers cimport Moment, OutlierFilter
from mlmdp_fast.common.sampling cimport uniform
from mlmdp_fast.common.scalars cimport clip, largest
from mlmdp_fast.common.states cimport States
from mlmdp_fast.fitted_q.replay_buffer cimport NO_ACTION
from mlmdp_fast.fitted_q.value_iteration cimport RewardSummary

import numpy as np

from mlmdp_fast.common.arrays import checked_array, total_bytes, zeros
from mlmdp_fast.fitted_q.feature_rows import row_bytes
from mlmdp_fast.fitted_q.greedy_policy import GreedyPolicy, require_room_for_grams
from mlmdp_fast.fitted_q.point_store import count_saved_points
from mlmdp_fast.fitted_q.replay_buffer import point_bytes

cdef double DISCOUNT = 0.99
# Where no episode terminates, the effective horizon is half an episode, or at least this.
cdef double LEAST_EFFECTIVE_HORIZON = 20
WIDE = 128  # an observation with more coordinates is wide
cdef double GAP_FACTOR = 0.5, WIDE_GAP_FACTOR = 0.65, PENG_DECAY = 0.7
cdef double OWN_RIDGE = 3  # the penalty of an action's own regression, over that of the shared one
cdef Py_ssize_t SWEEPS = 20, COLD_SWEEPS = 60
# By the time that the buffer has LATE_FROM points, many refits have carried the rewards back.
cdef Py_ssize_t LATE_SWEEPS = 10, LATE_FROM = 12288
cdef Py_ssize_t PIECE = 32 * WORK_CHUNK  # products of matrices run at many times the usual rate

# A badly fitted point's weight is divided by a number whose cap grows with the buffer.
cdef double LEAST_DIVISOR_CAP = 4, MOST_DIVISOR_CAP = 10, POINTS_PER_CAP = 4096
# It is a multiple of this, so that rounding errors seldom decide how the features are rounded.
cdef double DIVISOR_STEP = 0.125
cdef double MOST_RELATIVE_ERROR = 6  # in mean absolute errors
# The weights rise from 1 - recency for the oldest point to 1 + recency for the newest.
cdef double MOST_RECENCY = 0.9, FULL_RECENCY_AT = 32768  # points

# The exploration noise is a multiple of the residuals' size, and is drawn anew every few steps.
cdef double NOISE = 1.2, WIDE_NOISE = 2.4
cdef Py_ssize_t NOISE_PERIOD = 4


cdef class FittedQLearner(BufferPasses):
    """The state of a refit, and of the exploration.

    A negative `alpha` or `given_discount` means that the user has not fixed it.

    The current `stage` of a refit has `remaining` points or sweeps to do. A `cold_start` discards
    the old values.

    `error_model` holds the weights that predict |error| / mean |error| - 1 from the features.
    Only a learner that `weighs_errors` uses it. One that `starts_sparse` draws its first features
    as it does the candidates, and one that `recombines` mixes features to make some of those.
    """

    def __cinit__(self, *, n_per_kind, n_actions, levels, ridge, alpha, discount=None, **others):
        if not (levels >= 1 and ridge > 0):
            raise ValueError("levels and ridge must be positive")
        self.reported_levels, self.alpha = levels, -1 if alpha is None else alpha
        self.given_discount = -1 if discount is None else discount
        self.is_wide = self.p > WIDE
        self.gap_factor = WIDE_GAP_FACTOR if self.is_wide else GAP_FACTOR
        self.weighs_errors = self.recombines = not self.is_wide
        self.starts_sparse = True
        self.capacity = min(2 * n_per_kind * 4**levels, 2**30)
        self.max_points = self.buffer.points.most_points = self.capacity + self.capacity // 4
        self.replacement = FeatureReplacement(self.features, self.buffer, self.threads)
        self.row, self.error_model = zeros(2, self.size)
        self.estimates, self.search = zeros(n_actions), NoveltySearch(self.buffer)
        self.regression.set_ridges(ridge, OWN_RIDGE * ridge)
        self.outliers = OutlierFilter(self.p)
        self.grow(2)

    cdef int grow(self, Py_ssize_t limit) except -1:
        self.rows.grow(min(limit, self.capacity))  # a refit first evicts the points beyond that
        return BufferPasses.grow(self, limit)

    cdef double decay(self, Py_ssize_t i) noexcept nogil:
        """The factor by which the half-life has reduced a transition's weight."""
        if self.half_life == INFINITY:
            return 1
        return exp2(min(self.buffer.episode[i] - self.episodes, 0.0) / self.half_life)

    cdef bint plan_is_due(self, Py_ssize_t step) noexcept nogil:
        cdef double remembered = self.stored_at_plan
        if self.episodes > self.half_life:
            remembered *= self.half_life / self.episodes
        return self.needs_full_plan or step == 0 and (
            self.stored - self.stored_at_plan
            > self.replan_growth * min(remembered, <double>self.capacity))

    cdef bint is_full(self) noexcept nogil:
        return self.buffer.n + 2 > self.max_points and not self.frozen

    cdef void forget(self) noexcept nogil:
        """Drop the transitions that are so old that their weight is negligible."""
        cdef Py_ssize_t i
        if self.half_life == INFINITY:
            return
        for i in range(self.buffer.n):
            if self.episodes - self.buffer.episode[i] > MOST_HALF_LIVES * self.half_life:
                self.buffer.action[i] = NO_ACTION
        self.buffer.compact()

    cdef void evict(self) noexcept nogil:
        """Drop segments of episodes at random, to bring the buffer within its capacity.

        A segment's key is the mean squared norm of every fourth transition, over a uniform draw.
        The smallest keys go first, so segments in rarely visited regions tend to stay.
        """
        cdef Py_ssize_t i, segment, n = self.buffer.number_segments()
        cdef double *keys = self.value
        cdef double *lengths = self.error
        cdef double low = 0, high = 2, dropped, excess = 1.0625 * (self.buffer.n - self.capacity)
        self.per_point[:, :n] = 0
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION:
                segment = self.buffer.scratch[i]
                if <Py_ssize_t>lengths[segment] % 4 == 0:
                    self.features.encode_point(self.buffer.points.at(i), &self.row[0], 0)
                    keys[segment] += self.decay(i) * (
                        self.regression.rough_squared_norm(self.buffer.action[i], &self.row[0])
                        if self.stored_at_plan else 1)
                lengths[segment] += 1
        for i in range(n):
            keys[i] /= ceil(lengths[i] / 4) * (1 - uniform(self.random))
            keys[i] = clip(keys[i] / (1 + keys[i]), 0, 1)
        # Bisect for the cut-off. The keys below `high` always cover the excess, or are all.
        for _ in range(80):
            dropped = 0
            for i in range(n):
                dropped += lengths[i] if keys[i] < (low + high) / 2 else 0
            low, high = (low, (low + high) / 2) if dropped >= excess else ((low + high) / 2, high)
        for i in range(self.buffer.n):
            if self.buffer.action[i] != NO_ACTION and keys[self.buffer.scratch[i]] < high:
                self.buffer.action[i] = NO_ACTION
        self.buffer.compact()

    cdef double default_discount(self, bint terminates) noexcept nogil:
        """A truncated episode has no data for what a longer effective horizon would value."""
        cdef double steps = 4.0 * self.horizon
        if not terminates:
            steps = min(steps, max(self.horizon / 2.0, LEAST_EFFECTIVE_HORIZON))
        return min(DISCOUNT, 1 - 1 / steps)

    cdef bint weigh_and_bound(self) noexcept nogil:
        """Set the sample weights and the form of the targets. Return whether to seek novelty."""
        cdef Py_ssize_t i, n = self.buffer.n
        cdef bint terminates = self.ends_early
        cdef double recency = 0
        if self.is_wide or self.stored > self.capacity:
            recency = MOST_RECENCY * min(n / FULL_RECENCY_AT, 1.0)**2
        for i in range(n):
            self.sample_weight[i] = self.error[i] = 0
            if self.buffer.action[i] != NO_ACTION:
                self.sample_weight[i] = self.decay(i) * (1 + recency * (2.0 * i / n - 1))
                terminates |= self.buffer.following[i] < 0
        self.discount = (
            self.given_discount if self.given_discount >= 0 else self.default_discount(terminates))
        cdef RewardSummary rewards = self.bound_values()
        cdef bint seeks_novelty = not self.frozen and self.search.goes_on(
            rewards.worst, rewards.best, self.ends_early, self.episodes)
        # Peng's traces limit overestimation where a terminal reward is the best or the worst.
        self.peng_decay = PENG_DECAY if (
            seeks_novelty or rewards.ends_cost_most or rewards.ends_pay_most) else 0
        if seeks_novelty:
            self.discount, self.reward_scale = self.search.discount, 1
            self.low = self.terminal_value = 0
        return seeks_novelty

    cdef void fit_error_model(self) noexcept nogil:
        """Regress the relative size of the errors on the features, for the next refit."""
        cdef Py_ssize_t i
        # The small terms keep the rounding errors of an exact fit from counting as misfit.
        cdef double mean = self.mean_error + 1e-6 * self.reward_scale + 1e-300
        for i in range(self.buffer.n):
            self.value[i] = min(fabs(self.error[i]) / mean, MOST_RELATIVE_ERROR) - 1
        self.sum_values(&self.row[0])
        self.k.multiply(&self.regression.inverse[self.blocks, 0], &self.row[0], self.size,
                        &self.error_model[0])

    cdef void downweight_badly_fitted(self) noexcept nogil:
        """Give less weight to points with a large predicted error, and keep the total weight."""
        cdef Py_ssize_t i, n = self.buffer.n
        cdef double size, before = 0, after = 0
        cdef double most = clip(n / POINTS_PER_CAP, LEAST_DIVISOR_CAP, MOST_DIVISOR_CAP)
        self.predict(&self.error_model[0], 1)
        for i in range(n):
            size = 1 + self.value[i]
            before += self.sample_weight[i]
            self.sample_weight[i] /= clip(
                1 + DIVISOR_STEP * rint(size * fabs(size) / DIVISOR_STEP), 1, most)
            after += self.sample_weight[i]
        for i in range(n):
            self.sample_weight[i] *= before / after

    cdef void adapt_features(self) noexcept nogil:
        """Standardise anew, replace the weakest features, and encode the rows with the result."""
        cdef bint replaces = not self.cold_start and self.buffer.n >= self.features.p
        if not self.cold_start:
            self.encode_rows(False)
        if replaces:
            if self.seeks_novelty:
                self.score_novelty(0, self.buffer.n)
                self.search.make_rewards(self.novelty, &self.high)
            self.sweep()
            if self.weighs_errors:
                self.downweight_badly_fitted()
        self.round_weights()
        if not self.features.takes_standardised:
            self.features.standardise(self.buffer, self.sample_weight)
        if not self.stored_at_plan:
            self.features.draw(self.features.directions, self.starts_sparse, self.random)
        if replaces:
            self.replacement.replace_weakest(self.sample_weight, self.error, self.value,
                                             self.recombines, self.random)
        self.regression.clear()
        if self.cold_start:
            self.encode_rows(True)
        else:
            self.carry_over()

    cdef Py_ssize_t count_sweeps(self) noexcept nogil:
        cdef bint much_is_new = 3 * (self.stored - self.stored_at_plan) > self.buffer.n
        if self.cold_start or much_is_new:
            return COLD_SWEEPS
        return SWEEPS if self.buffer.n < LATE_FROM else LATE_SWEEPS

    cdef void replan(self) noexcept nogil:
        self.stage, self.busy = WEIGHTING, True

    cdef void iterate(self) noexcept nogil:
        cdef double mean = self.sweep()
        self.offset += mean
        self.regression.fit(mean)

    cdef void work(self) noexcept nogil:
        while self.busy and self.threads.effort < PIECE:
            self.advance()
        self.threads.dismiss()

    cdef void advance(self) noexcept nogil:
        """Take the next step of a refit. A stage that goes point by point stops at `rest`."""
        cdef Py_ssize_t i, n = self.buffer.n
        cdef Py_ssize_t rest = max(self.remaining - 1 - PIECE // self.regression.size, 0)
        cdef bint seeks_novelty
        cdef double initial
        if self.stage == WEIGHTING:
            self.forget()
            while self.buffer.n > self.capacity:
                self.evict()
            if not self.buffer.n:
                end_plan(self)
                return
            seeks_novelty = self.weigh_and_bound()
            self.cold_start = seeks_novelty != self.seeks_novelty or not self.stored_at_plan
            self.seeks_novelty = seeks_novelty
            self.arrange()
            self.stage = ADAPTING
        elif self.stage == ADAPTING:
            self.adapt_features()
            self.stage, self.remaining = ACCUMULATING, n
        elif self.stage == ACCUMULATING:
            self.add_to_grams(n - self.remaining, n - rest)
            self.stage, self.remaining = ACCUMULATING if rest else INVERTING, rest
        elif self.stage == INVERTING:
            self.regression.invert(NULL if self.follows_log else self.random)
            self.regression.carry_over()
            self.stage, self.remaining = SCORING_NOVELTY, n if self.seeks_novelty else 0
        elif self.stage == SCORING_NOVELTY:
            self.score_novelty(rest, self.remaining)
            self.remaining = rest
            if not rest:
                initial = self.terminal_value
                if self.seeks_novelty:
                    initial = self.search.make_rewards(self.novelty, &self.high)
                self.offset = initial if self.cold_start else self.offset
                self.stage, self.remaining = SWEEPING, self.count_sweeps()
        elif self.stage == SWEEPING:
            self.iterate()
            self.remaining -= 1
            self.stage = SWEEPING if self.remaining else ENDING
        else:
            if self.weighs_errors:
                self.fit_error_model()
            for i in range(2 * self.features.n_per_kind):
                self.features.utility[i] = self.regression.utility(i)
            self.regression.perturb(0, self.random)
            end_plan(self)

    cdef double noise(self) noexcept nogil:
        """The scale of the exploration noise."""
        if self.frozen:
            return 0
        if self.alpha >= 0 and not self.seeks_novelty:
            return self.alpha
        return (WIDE_NOISE if self.is_wide else NOISE) * self.sigma

    cdef Py_ssize_t choose(self, States here, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t slot
        if step % NOISE_PERIOD == 0:
            self.regression.perturb(self.noise(), self.random)
        if self.seeks_novelty:
            if step == 0:
                self.search.draw_repeats(self.horizon, self.random)
            for slot in range(here.n_slots):
                if here.action_of[slot] == self.search.repeated_action(step):
                    return slot
        self.features.encode(&here.rows[0, 0], &self.row[0])
        self.regression.estimate(&self.row[0], &self.regression.noisy_weights[0, 0],
                                 &self.estimates[0])
        for slot in range(here.n_slots):
            here.scores[slot] = self.estimates[here.action_of[slot]]
        return self.pick(here, self.reward_scale)

    cdef ActionEstimate evaluate_state(self, States here, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t slot
        self.features.encode(&here.rows[0, 0], &self.row[0])
        self.regression.estimate(&self.row[0], &self.regression.weights[0, 0], &self.estimates[0])
        for slot in range(here.n_slots):
            here.scores[slot] = self.offset + self.estimates[here.action_of[slot]]
        return ActionEstimate(largest(&here.scores[0], 0, here.n_slots), 0.0,
                              2 - self.seeks_novelty)

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        cdef double norm = self.regression.squared_norm(here.action_of[slot], &self.row[0])
        return ActionEstimate(here.scores[slot], self.noise() * sqrt(norm), 2 - self.seeks_novelty)

    cdef bint has_outlier(self, States here, double reward, States following,
                          Py_ssize_t step) noexcept nogil:
        """Whether to leave a transition out. Drop those that it shows to have had an outlier."""
        cdef Py_ssize_t i, j
        cdef Moment at = Moment(self.episodes, step)
        cdef bint found = self.outliers.screen(
            here, reward, following, at, step == self.horizon - 1, self.stored)
        if not self.outliers.corrects:
            return found
        for j in range(self.p + 1):
            at = self.outliers.scales[j].only_at
            for i in range(self.buffer.n if self.outliers.corrections[j] else 0):
                if self.buffer.episode[i] == at.episode and self.buffer.step[i] == at.step:
                    self.buffer.action[i] = NO_ACTION
        self.buffer.compact()
        if self.outliers.corrections[self.p]:  # the values are on the outlier's scale: start cold
            self.stored_at_plan = 0
        return found

    cdef int learn(self, States here, Py_ssize_t slot, double reward, States following,
                   Py_ssize_t step) except -1 nogil:
        cdef bint last = step == self.horizon - 1
        if self.frozen:
            return False
        if self.buffer.n + 2 > self.buffer.limit:
            with gil:
                self.grow(min(2 * self.buffer.n + 2, self.max_points))
        self.buffer.points.reserve(self.buffer.n, 2)
        count_transitions(self, 1, step == 0)
        if self.has_outlier(here, reward, following, step):
            return False
        self.buffer.add(here, slot, reward, following, step, last, self.episodes)
        self.stored += 1
        self.ends_early |= not (following.n or last)
        if self.seeks_novelty and self.search.is_cheap(reward):
            self.features.encode(&here.rows[0, 0], &self.row[0])
            self.search.record(self.regression.squared_norm(self.blocks, &self.row[0]),
                               self.episodes)
        return True

    def current_alpha(self):
        return self.noise()

    def _actions(self):
        return np.asarray(self.buffer.action)[:self.buffer.n]

    def counts(self):
        held = np.count_nonzero(self._actions() != NO_ACTION)
        return np.full((1, self.reported_levels), held, np.int64)

    def weights(self, step):
        weights = np.asarray(self.regression.weights)[:, :self.features.p]
        return np.tile(weights.ravel(), (self.reported_levels, 1))

    def grams(self, step):
        cdef Py_ssize_t i, action, p = self.features.p
        cdef double[:, ::1] rows
        cdef const Py_ssize_t[::1] points
        require_room_for_grams(self.reported_levels, p * self.blocks)
        gram = self.regression.own_ridge * np.eye(p * self.blocks)
        for action in range(self.blocks):
            points = np.flatnonzero(self._actions() == action)
            rows = x = np.empty((len(points), p))
            for i in range(len(points)):
                self.features.encode_point(self.buffer.points.at(points[i]), &rows[i, 0], 0)
            gram[action * p:(action + 1) * p, action * p:(action + 1) * p] += x.T @ x
        return np.array([gram] * self.reported_levels)

    def nbytes(self):
        return BufferPasses.nbytes(self) + self.replacement.nbytes() + self.search.nbytes() + (
            total_bytes(self.row, self.estimates, self.error_model) + self.outliers.nbytes())

    def most_bytes(self):
        """A bound on `nbytes`, which allows for the old copy of an array while it grows."""
        each = point_bytes(self.blocks) + 4 * 8 + 3 * 4
        held = self.nbytes() + self.buffer.points.most_growth()
        return held + each * (2 * self.max_points - self.buffer.limit) + row_bytes(
            self.size) * (2 * self.capacity - self.rows.scales.shape[0])

    def new_policy(self):
        """A `GreedyPolicy` of this learner's sizes, which `restore` must then fill."""
        return GreedyPolicy(
            horizon=self.horizon, width=self.p, n_per_kind=self.features.n_per_kind,
            n_linear=self.features.n_linear, n_actions=self.blocks, levels=self.reported_levels,
            random_ties=self.random_ties, seed=0)

    def export_policy(self):
        """The arrays of the `GreedyPolicy` that plays the present weights."""
        saved = Learner.export(self)
        self.features.export(saved)
        figures = [self.offset, self.reward_scale, self.regression.own_ridge, self.counts()[0, 0]]
        return saved | {
            "greedy": np.array(figures), "greedy.weights": np.array(self.regression.weights)}

    def export(self):
        saved = Learner.export(self)
        # Each refit fills the rows anew, so their memory can serve the copy that is being made.
        if not self.busy:
            self.rows.grow(self.rows.scales.shape[0])
        # The keys are part of the file format, and so differ from the attributes' names.
        saved["box"] = np.array(
            [self.offset, self.sigma, self.reward_scale, self.seeks_novelty, self.ends_early])
        saved["box.roughness"] = np.array(self.error_model)
        if self.seeks_novelty:
            saved["box.inverse"] = np.array(self.regression.inverse[self.blocks])
        for part in (self.buffer, self.features, self.regression, self.search, self.outliers):
            part.export(saved)
        return saved

    def restore(self, saved, row_per_slot):
        Learner.restore(self, saved, row_per_slot)
        (self.offset, self.sigma, self.reward_scale, self.seeks_novelty,
         self.ends_early) = checked_array(saved, "box", (5,))
        if "box.roughness" in saved:  # format 2 may lack this
            np.asarray(self.error_model)[:] = checked_array(
                saved, "box.roughness", (self.regression.stride,))
        if "box.inverse" in saved:  # without it, no state counts as new until the next refit
            np.asarray(self.regression.inverse)[self.blocks] = checked_array(
                saved, "box.inverse", (self.regression.size,))
        n = count_saved_points(saved)
        if n > self.max_points:
            raise ValueError("there are more points than the replay buffer can hold")
        self.grow(max(n, 2))
        for part in (self.buffer, self.features, self.regression, self.search, self.outliers):
            part.restore(saved)
        self.buffer.compact()
