"""LadderUCB's rule for episodes: optimistic value iteration that needs no reward range.

It builds on the levels of ladder.pyx. docs/methods/ladder.md gives the formulas.
"""

cimport cython
from libc.math cimport floor, log, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from mlmdp_fast.common.kernels cimport LARGEST, TOLERANCE
from mlmdp_fast.common.learner cimport ActionEstimate
from mlmdp_fast.common.ridge cimport REWARDS, SAMPLES, SQUARES
from mlmdp_fast.common.states cimport States
from mlmdp_fast.lsvi.noise_ratio cimport noise_ratio
from mlmdp_fast.lsvi.plan cimport Plan, group_of
from mlmdp_fast.lsvi.rule cimport CONTINUES, ENDS_EARLY, Ending
from mlmdp_fast.lsvi.rules.ladder cimport Ladder
from mlmdp_fast.lsvi.sample_store cimport ENDED, SampleStore
from mlmdp_fast.lsvi.tabular_model cimport (
    FIRST_TRIED, UNTRIED, TabularModel, block_weight, own_share, terms_at,
)

import numpy as np

from mlmdp_fast.common.arrays import checked_array


# The range of the stored rewards, from which the offset has been subtracted.
cdef struct RewardHistory:
    double best, worst
    double best_ongoing  # the best reward that did not end its episode, and so could repeat
    double ends_early  # 1 once an episode has ended before the horizon
    double offset


cdef enum:
    HISTORY_SIZE = 5  # doubles in a RewardHistory
    NOISY_RATIO = 10  # the noisiness rises from 0 at this noise ratio to 1 at twice as much


# What turns the estimates and norms of one step into scores and values.
cdef struct Scoring:
    double prior, alpha
    double least, ceiling  # the range of a state's value
    double untried_above  # an action with a larger norm counts as untried


@cython.final
cdef class EpisodeLadder(Ladder):
    """Holds the range of the rewards, and each step's alpha and minimum visits.

    `live` follows every stored sample. `planned` is its copy from the start of the last plan, so
    that actions stay consistent with the planned weights.

    One-hot features with pooled steps have a `model`, which makes the same plans with less work.
    If the last plan was made `on_model`, the weights are the model's and not those of the `Plan`.

    With one-hot features, `n_actions` is the number of blocks of a state, and otherwise 0.
    `noisiness`, from 0 to 1, says how far noise hides the differences among a state's actions. It
    was measured when `measured_at` samples had been stored.
    """

    cdef RewardHistory *live
    cdef RewardHistory *planned
    cdef double *alphas
    cdef double *min_visits
    cdef double episodes
    cdef TabularModel model
    cdef bint on_model
    cdef Py_ssize_t n_actions
    cdef double noisiness, measured_at

    def __init__(self, alpha, levels, skipped, has_columns, Py_ssize_t n_actions=0):
        Ladder.__init__(self, alpha, levels, skipped, has_columns)
        self.n_actions = n_actions

    cdef int attach(self, Plan plan, bitgen_t *random) except -1:
        Ladder.attach(self, plan, random)
        if self.n_actions and (self.n_actions < 0 or plan.blocks % self.n_actions
                               or plan.per_step * plan.stride != plan.blocks):
            raise ValueError("n_actions needs one-hot features, with a block for each action")
        cdef double[::1] own = self.allocate_memory(2 * HISTORY_SIZE + 2 * plan.horizon)
        self.live, self.planned = <RewardHistory *>&own[0], <RewardHistory *>&own[HISTORY_SIZE]
        self.alphas, self.min_visits = &own[2 * HISTORY_SIZE], &own[2 * HISTORY_SIZE + plan.horizon]
        # Backward induction compounds a coarse level's noise, so episodes use finer ones sooner.
        self.limit_factor, self.keeps_end_edges = 16, True
        self.alphas[0] = self.alpha_for(0, 0)
        # Only one-hot features skip levels. Two steps would not repay building the model.
        if plan.pooled and self.skipped and plan.horizon > 2:
            self.model = TabularModel(self.ridge, plan.horizon)
        return 0

    cdef int make_room(self, SampleStore store, Py_ssize_t n_actions) except -1 nogil:
        return 0 if self.model is None else self.model.make_room(store, n_actions)

    def nbytes(self):
        return 0 if self.model is None else self.model.nbytes()

    def most_bytes(self, states, edges, n_actions):
        return 0 if self.model is None else self.model.most_bytes(states, edges, n_actions)

    def export(self, saved):
        Ladder.export(self, saved)
        if self.n_actions:
            saved["rule.noise"] = np.array([self.noisiness, self.measured_at])

    def restore(self, saved):
        """An agent that was saved before it had measured the noise does so at its next plan."""
        Ladder.restore(self, saved)
        self.noisiness = self.measured_at = 0
        if "rule.noise" in saved:
            self.noisiness, self.measured_at = checked_array(saved, "rule.noise", (2,))
        if not 0 <= self.noisiness <= (self.n_actions > 0):
            raise ValueError("rule.noise holds a number out of range")

    def current_alpha(self):
        return self.alphas[0]

    cdef double before_store(self, States here, Py_ssize_t slot, uint64_t levels, double reward,
                             Ending ending) noexcept nogil:
        cdef RewardHistory *history = self.live
        if self.count_sample(here, slot, reward) and self.has_columns:
            self.ridge.refit()
        reward -= self.offset[0]
        if self.n_samples[0] == 1:
            history.best_ongoing = -2 * LARGEST
        history.offset = self.offset[0]
        self.extend_range(reward, ending == CONTINUES)
        if ending == ENDS_EARLY:  # the steps that are left pay 0 in the task's own units
            history.ends_early = 1
            self.extend_range(-history.offset, True)
        return reward

    cdef void extend_range(self, double reward, bint repeats) noexcept nogil:
        self.live.best, self.live.worst = max(self.live.best, reward), min(self.live.worst, reward)
        if repeats:
            self.live.best_ongoing = max(self.live.best_ongoing, reward)

    cdef void rescale(self, Py_ssize_t column, double old, double new) noexcept nogil:
        cdef double best = self.live.best / old * new, worst = self.live.worst / old * new
        if column >= 0:
            self.columns.rescale(column, old, new)
            return
        self.live.offset = self.offset[0] = self.offset[0] / old * new
        self.live.best, self.live.worst = max(best, worst), min(best, worst)
        self.live.best_ongoing = -self.live.offset if self.live.ends_early else -2 * LARGEST

    cdef bint begin_plan(self, int64_t episodes) noexcept nogil:
        memcpy(self.planned, self.live, sizeof(RewardHistory))
        self.planned.best_ongoing = max(self.planned.best_ongoing, self.planned.worst)
        if self.planned.best == self.planned.worst:  # assume that a better reward exists
            self.planned.best += 1
            self.planned.best_ongoing += 1
        self.episodes = episodes
        if self.n_actions and self.adaptive_alpha and (
                self.frozen or abs(self.n_samples[0]) > 1.5 * self.measured_at):
            self.measure_noise()
        return True

    cdef void measure_noise(self) noexcept nogil:
        cdef double ratio = noise_ratio(self.plan, self.stores, self.n_actions,
                                        self.reward_after_end(), self.reward_span())
        self.noisiness = min(ratio / NOISY_RATIO - 1, 1.0) if ratio > NOISY_RATIO else 0
        self.measured_at = abs(self.n_samples[0])

    cdef inline double shrinkage(self) noexcept nogil:
        """The samples that its state's mean is worth in an action's estimate."""
        return NOISY_RATIO * self.noisiness

    cdef void decay(self, double factor) noexcept nogil:
        Ladder.decay(self, factor)
        self.measured_at *= factor

    cdef double reward_after_end(self) noexcept nogil:
        """0 in the task's units, but the worst reward until some episode has ended early."""
        return -self.planned.offset if self.planned.ends_early else self.planned.worst

    cdef double reward_span(self) noexcept nogil:
        """The best reward minus the worst, kept large enough that its square is not 0."""
        return max(self.planned.best - self.planned.worst or 1, 1e-150)

    cdef double optimistic_prior(self, Py_ssize_t step) noexcept nogil:
        """The most that the remaining steps could pay. The ridge shrinks estimates towards it."""
        return self.planned.best + (self.plan.horizon - 1 - step) * self.planned.best_ongoing

    cdef double ceiling_margin(self, Py_ssize_t step) noexcept nogil:
        """How far the score of an untried action lies above the prior.

        The margin falls by one reward span with each step, so reaching an untried action sooner is
        better. While minimum visits apply, it is high enough to outweigh any known reward.
        """
        cdef double horizon = self.plan.horizon, spans = horizon - step
        if self.min_visits[step] > 0:
            spans += 2 * horizon
        return spans * self.reward_span()

    cdef double alpha_for(self, double residual, double n) noexcept nogil:
        """The alpha of a step whose n samples have this sum of squared residuals."""
        cdef double span = self.reward_span()
        cdef double variance = (max(residual, 0.0) + span * span) / (n + 1)
        if self.frozen:
            return 0
        if not self.adaptive_alpha:
            return self.alpha
        return 3 * sqrt(variance / sqrt(self.plan.horizon))

    cdef void fit(self, Py_ssize_t step, SampleStore store, bint refit_all) noexcept nogil:
        """Fit a step, and set its alpha and minimum visits from the top level's residuals.

        With y = target - prior, the ridge loss is y'y - w'X'y. The squared residuals are that loss
        minus the penalty.
        """
        cdef Py_ssize_t i, group = group_of(self.plan, step), top = self.plan.top[group]
        cdef Py_ssize_t stride = self.plan.stride, blocks = self.plan.blocks
        cdef Py_ssize_t first = self.ridge.cell(group, top, 0)
        cdef const double *totals = &self.ridge.totals[group * self.ridge.levels + top, 0]
        cdef const double *w = self.plan.weights_at(step, top)
        cdef const double *targets = &self.plan.targets[top * blocks, 0]
        cdef const double *rewards = &self.ridge.reward_sum[first, 0]
        cdef double value, prior = self.optimistic_prior(step), penalty = 0, n_tried = 0
        cdef double loss = totals[SQUARES] + prior * (prior * totals[SAMPLES] - 2 * totals[REWARDS])
        self.plan.fit(step, store, prior, True)
        for i in range(store.n_edges if step < self.plan.horizon - 1 else 0):
            if store.edge_cell[i] >= top * blocks:
                value = store.values[store.edge_next[i]]
                loss += value * (store.edge_totals[i, 0] * (value - 2 * prior)
                                 + 2 * store.edge_totals[i, 1])
        if stride == 1:
            for i in range(blocks):
                loss -= w[i] * (rewards[i] + targets[i])
                penalty += w[i] * w[i]
                n_tried += self.ridge.count[first + i] > 0
            penalty *= self.ridge.diagonal[0]
        else:
            for i in range(blocks):
                loss -= (self.ridge.explained(first + i, w + i * stride)
                         + self.plan.k.dot(w + i * stride, targets + i * stride, stride))
                penalty += self.ridge.penalty(w + i * stride)
                n_tried += self.ridge.count[first + i] > 0
        n_tried *= self.ridge.p - (self.columns.count_zero_columns() if self.has_columns else 0)
        self.set_exploration(step, loss - penalty, totals[SAMPLES], n_tried)

    cdef void set_exploration(self, Py_ssize_t step, double residual, double n,
                              double n_tried) noexcept nogil:
        self.alphas[step] = self.alpha_for(residual, n)
        self.min_visits[step] = self.min_visits_for(residual, n_tried)

    cdef double min_visits_for(self, double residual, double n_tried) noexcept nogil:
        """The number of samples that an action needs before it counts as tried.

        It is 0 unless some of the weights, but not all, have been reached by samples (`n_tried` of
        them), and continuing an episode can pay more than ending it.
        """
        cdef double stochasticity, span = self.reward_span()
        cdef double most = min(16.0, 0.25 / self.limits[self.ridge.levels - 1] + 1e-3)
        if not (0 < n_tried < self.plan.blocks * self.ridge.p
                and self.planned.best_ongoing > self.reward_after_end()):
            return 0
        stochasticity = min((max(residual, 0.0) / (span * span) + 1) / n_tried, 1.0)
        return min(4 * stochasticity * sqrt(self.episodes / n_tried) * (1 + TOLERANCE), most)

    cdef double untried_above(self, double min_visits) noexcept nogil:
        # A one-hot action's norm is 1 / sqrt(ridge + samples). The factors keep it from landing
        # exactly on this threshold.
        return 1 / sqrt(1.001 * self.ridge.ridge + 0.99 * floor(min_visits))

    cdef inline Scoring scoring_at(self, Py_ssize_t step) noexcept nogil:
        """Noise takes the bonus and the margin out of the values, where they would compound."""
        cdef double least = self.planned.worst * (self.plan.horizon - step)
        cdef double prior = self.optimistic_prior(step), kept = 1 - self.noisiness
        return Scoring(prior, kept * self.alphas[step], least,
                       prior + kept * self.ceiling_margin(step),
                       self.untried_above(self.min_visits[step]))

    cdef void shrink(self, States states, Py_ssize_t step) noexcept nogil:
        """Move the estimates in `scores` towards the weighted means of their states."""
        cdef Py_ssize_t i, slot, first = group_of(self.plan, step) * self.plan.blocks
        cdef const double *squares = &self.plan.inverse[first, 0]
        cdef double share, mean, total
        for i in range(states.first, states.last):
            mean = total = 0
            for slot in range(states.first_slot[i], states.first_slot[i + 1]):
                if self.plan.count[first + states.block_of[slot]]:
                    share = own_share(squares[states.block_of[slot]], self.shrinkage())
                    mean, total = mean + share * states.scores[slot], total + share
            for slot in range(states.first_slot[i], states.first_slot[i + 1] if total else 0):
                share = own_share(squares[states.block_of[slot]], self.shrinkage())
                states.scores[slot] += (1 - share) * (mean / total - states.scores[slot])

    cdef void values(self, States states, Py_ssize_t step, bint same_norms,
                     double *out) noexcept nogil:
        cdef double *scores = &states.scores[0]
        cdef const double *widths = &states.widths[0]
        cdef Scoring scoring = self.scoring_at(step)
        cdef Py_ssize_t i
        if self.on_model:
            self.model.look_up(states, step)
        else:
            if not same_norms:
                self.select_levels(states, step)
            self.estimate(states, step)
        if self.noisiness:
            self.shrink(states, step)
        if self.frozen:
            for i in range(states.start, states.stop):
                scores[i] = scoring.least if widths[i] < 0 else scoring.prior + scores[i]
        else:
            for i in range(states.start, states.stop):
                scores[i] = (scoring.ceiling if widths[i] > scoring.untried_above
                             else scoring.prior + scores[i] + scoring.alpha * widths[i])
        self.plan.k.maxima(scores + states.start, &states.first_slot[states.first],
                           states.last - states.first, scoring.least, scoring.ceiling,
                           out + states.first)

    cdef inline double estimate_of(self, States states, Py_ssize_t slot,
                                   Py_ssize_t step) noexcept nogil:
        if not self.on_model:
            return self.plan.estimate(states, slot, step, states.level_of[slot])
        return block_weight(self.model, terms_at(self.model, step), states.block_of[slot])

    cdef Py_ssize_t back_up(self, Py_ssize_t step, SampleStore store) noexcept nogil:
        """Do on the model what `values` and `fit` do, if it can represent the samples."""
        cdef Py_ssize_t i, later = self.plan.horizon - 1 - step
        cdef double prior = self.optimistic_prior(step)
        cdef double *next_values
        if not later:
            self.on_model = (self.model is not None and not self.frozen
                             and self.model.build(store, self.untried_above(0), self.shrinkage()))
        if not self.on_model:
            return 0
        if step < self.model.settled:
            self.alphas[step] = self.alphas[step + 1]
            self.min_visits[step] = self.min_visits[step + 1]
            return 1
        next_values = terms_at(self.model, step)
        if later:
            self.values_on_model(step + 1, prior, next_values)
        else:
            for i in range(FIRST_TRIED + self.model.n_states):
                next_values[i] = -prior
        next_values[ENDED] = self.reward_after_end() * later - prior
        self.set_exploration(step, self.model.fit(step), self.ridge.totals[0, SAMPLES],
                             self.model.n_tried)
        if later:
            self.model.settle(step, TOLERANCE * self.reward_span())
        return 1 + store.n_edges + 2 * store.states.n_slots

    cdef void values_on_model(self, Py_ssize_t step, double offset, double *out) noexcept nogil:
        """Write what `values` would, minus `offset`, for the model's states."""
        cdef Scoring scoring = self.scoring_at(step)
        cdef const double *bounds = self.model.best_bounds(
            step, scoring.alpha, scoring.least - scoring.prior, scoring.ceiling - scoring.prior)
        cdef const double *norms = &self.model.largest_norms[0]
        cdef Py_ssize_t i
        out[UNTRIED] = scoring.ceiling - offset
        for i in range(self.model.n_states):
            out[FIRST_TRIED + i] = bounds[i] + (scoring.prior - offset)
        for i in range(self.model.n_states if self.min_visits[step] >= 1 else 0):
            if norms[i] > scoring.untried_above:
                out[FIRST_TRIED + i] = out[UNTRIED]

    def write_weights(self, steps):
        cdef Py_ssize_t step, block
        cdef double *weights
        for step in steps if self.on_model else ():
            weights = self.plan.weights_at(step, 0)
            for block in range(self.plan.blocks):
                weights[block] = block_weight(self.model, terms_at(self.model, step), block)

    cdef void score(self, States here, Py_ssize_t step) noexcept nogil:
        self.values(here, step, False, &self.value)
        self.value += self.planned.offset * (self.plan.horizon - step)
        self.tie_scale = self.reward_span()
        if self.noisiness and not self.frozen:
            self.score_noisy_actions(here, step)

    cdef void score_noisy_actions(self, States here, Py_ssize_t step) noexcept nogil:
        """Score by estimates that are not shrunk, and with the bonus that the values have lost.

        That bonus grows for an action that has had less than its share of the state's samples.
        """
        cdef Scoring scoring = self.scoring_at(step)
        cdef Py_ssize_t slot
        cdef double norm, shortfall, undersampling, mean_count = 0, horizon = self.plan.horizon
        cdef double width = 0.15 * self.noisiness * self.alphas[step] * sqrt(sqrt(horizon))
        for slot in range(here.n_slots):
            if here.widths[slot] <= scoring.untried_above:
                mean_count += 1 / (here.widths[slot] * here.widths[slot] * here.n_slots)
        for slot in range(here.n_slots):
            norm = here.widths[slot]
            if norm > scoring.untried_above:
                here.scores[slot] = scoring.prior + self.ceiling_margin(step)
                continue
            shortfall = mean_count * norm * norm
            undersampling = log(shortfall) if shortfall > 1 else 0
            here.scores[slot] = scoring.prior + self.estimate_of(here, slot, step) + norm * (
                scoring.alpha + width * sqrt(1 + 1.5 * undersampling))

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        cdef double estimate = here.scores[slot] if self.frozen else (
            self.optimistic_prior(step) + self.estimate_of(here, slot, step))
        return ActionEstimate(self.planned.offset * (self.plan.horizon - step) + estimate,
                              here.scores[slot] - estimate, self.phase_of(here, slot, step))
