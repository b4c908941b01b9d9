"""Estimates the penalties of `HybridRidge` from the data, by MacKay's evidence rule (1992).

A penalty is the noise variance divided by a weight's prior variance. All variances here are in
units of the noise variance, so a penalty is the reciprocal of one. The prior is hierarchical: the
weights of one key share a variance, which is shrunk towards that of their `Family`, which is shrunk
towards a fixed default. `Trainer` asks for one step of the rule at a time.
"""

cimport cython

from mlmdp_fast.bandit.feature_index cimport FREE, PAIR, POLYNOMIAL, TAIL
from mlmdp_fast.bandit.interactions cimport UNUSED
from mlmdp_fast.common.kernels cimport entry

import numpy as np

from mlmdp_fast.common.arrays import checked_array

# The default variance of what all of a family's weights together add to a reward.
cdef double INTERCEPT_VARIANCE = 0.25, LINEAR_VARIANCE = 1, POLYNOMIAL_VARIANCE = 0.03
cdef double DETECTED_VARIANCE = 0.03  # that of each weight on a pair or a tail
# If actions have features, these explain most of their differences, and own slopes get this share.
cdef double OWN_SHARE = 0.1
cdef double TAIL_VARIANCE = 0.25  # is added for a tail, so that every action is explored there
# Where rewards are rare, a key changes them by a share of their mean, which is far less than the
# noise. So the slopes' defaults shrink once the squared mean over the noise is below RARE_BELOW,
# but not below RARE_SHARE times that ratio.
cdef double RARE_BELOW = 0.04, RARE_SHARE = 0.1
# The strength of the shrinkage, as a number of well-determined weights. A family is shrunk more
# while updates are few, so that a few unlucky rewards cannot put an end to exploration.
cdef double KEY_STRENGTH = 2.5, FAMILY_STRENGTH = 0.2, EARLY_STRENGTH = 30
cdef double MIN_PENALTY = 1e-4, MAX_PENALTY = 1e8


cdef double min_penalty() noexcept:
    return MIN_PENALTY


@cython.final
cdef class WeightStats:
    """What the evidence rule needs to know about a set of weights.

    `dof` is their effective degrees of freedom, that is, how many of them the data determine.
    `squares` is the sum of their squares, divided by the noise variance. The other fields are set
    only for the weights of a single column; `extra_variance` is added to the variance that they are
    shrunk towards.
    """

    cdef double dof, squares, extra_variance
    cdef Py_ssize_t column
    cdef Family family
    cdef object group

    cdef void add(self, double dof, double squares) noexcept:
        self.dof += max(dof, 0.0)
        self.squares += squares

    cdef double variance(self, double prior, double strength) noexcept:
        """Estimate the weights' variance, shrunk towards `prior`."""
        return (self.squares + strength * prior) / (self.dof + strength)


cdef WeightStats stats_for(Py_ssize_t column, Family family, object group):
    cdef WeightStats stats = WeightStats()
    stats.column, stats.family, stats.group = column, family, group
    return stats


cdef inline double as_penalty(double variance) noexcept:
    return min(max(1 / variance, MIN_PENALTY), MAX_PENALTY) if variance > 0 else MAX_PENALTY


@cython.final
cdef class EmpiricalBayes:
    """Sets the penalties. `ratios` holds each family's estimated variance over its default.

    Every default but the intercepts' is multiplied by `slope_scale`, which is at most 1.
    """

    def __cinit__(self, FeatureIndex context_columns not None, FeatureIndex action_columns not None,
                  Interactions products not None):
        self.context_columns, self.action_columns = context_columns, action_columns
        self.products = products
        self.ratios, self.slope_scale = np.ones(N_FAMILIES), 1

    cdef Family own_family(self, Py_ssize_t j) noexcept:
        """The family of an action's own weight on column j of the context."""
        if not j:
            return INTERCEPTS
        if self.context_columns.kinds[j] in (PAIR, TAIL):
            return OWN_DETECTED
        return OWN_POLYNOMIAL if self.context_columns.kinds[j] == POLYNOMIAL else OWN_LINEAR

    cdef Family shared_family(self, Py_ssize_t i) noexcept:
        """The family of the shared weight on product i."""
        cdef Py_ssize_t j = self.products.left[i]
        if self.products.right[i]:
            return CROSS_TERMS if j else ACTION_LINEAR
        if self.context_columns.kinds[j] in (PAIR, TAIL):
            return CONTEXT_DETECTED
        return CONTEXT_POLYNOMIAL if self.context_columns.kinds[j] == POLYNOMIAL else CONTEXT_LINEAR

    cdef double default_variance(self, Family family) except -1:
        """The default variance of one weight: the family's, divided among the keys."""
        cdef double variance = LINEAR_VARIANCE
        if family == INTERCEPTS:
            return INTERCEPT_VARIANCE
        if family in (OWN_DETECTED, CONTEXT_DETECTED):
            return self.slope_scale * DETECTED_VARIANCE
        if family in (OWN_POLYNOMIAL, CONTEXT_POLYNOMIAL):
            variance = POLYNOMIAL_VARIANCE
        if family in (OWN_LINEAR, OWN_POLYNOMIAL) and self.action_columns.fields:
            variance *= OWN_SHARE
        if family != ACTION_LINEAR:
            variance /= max(len(self.context_columns.fields), 1)
        if family in (ACTION_LINEAR, CROSS_TERMS):
            variance /= max(len(self.action_columns.fields), 1)
        return self.slope_scale * variance

    cdef double tail_variance(self, Py_ssize_t j) noexcept:
        return TAIL_VARIANCE if self.context_columns.kinds[j] == TAIL else 0

    cdef double penalty(self, Family family, Py_ssize_t j) except -1:
        """The penalty that a new weight of this family, on column j of the context, starts with."""
        cdef double ratio = 1 if family >= OWN_DETECTED else self.ratios[<int>family]
        return as_penalty(ratio * self.default_variance(family) + self.tail_variance(j))

    cdef int update_penalties(self, HybridRidge hybrid, double noise, double mean_gain) except -1:
        """Take one step of the evidence rule. The regression must then be solved from scratch.

        `mean_gain` is the mean reward less the lowest.
        """
        cdef double signal = max(mean_gain * mean_gain / noise, 1 / MAX_PENALTY)
        self.slope_scale = min(max((signal / RARE_BELOW)**3, RARE_SHARE * signal), 1.0)
        cdef Py_ssize_t i, j, block, action_id
        cdef double strength = FAMILY_STRENGTH + EARLY_STRENGTH / (hybrid.total_weight + 1)
        cdef list columns = []
        cdef WeightStats stats
        for block in range(hybrid.action_table.n_blocks):
            hybrid.back_substitute(block)
        for j in range(hybrid.p):
            if self.context_columns.kinds[j] != FREE:
                columns.append(
                    stats := stats_for(j, self.own_family(j), self.context_columns.group(j)))
                stats.extra_variance = self.tail_variance(j)
                for block in range(hybrid.action_table.n_blocks):
                    action_id = hybrid.action_table.block_owner[block]
                    stats.add(1 - hybrid.own.diagonal[j] * hybrid.weight_variance(action_id, j),
                              hybrid.own_weights[block, j]**2 / noise)
        stats = columns[0]  # the intercepts, which actions without a block have too
        for action_id in range(hybrid.action_table.n):
            if hybrid.action_table.block_of[action_id] < 0:
                stats.add(1 - hybrid.own.diagonal[0] * hybrid.weight_variance(action_id, 0),
                          hybrid.intercept(action_id)**2 / noise)
        self.set_penalties(columns, strength, &hybrid.own.diagonal[0])
        columns = []
        for i in range(1, hybrid.d):
            if (j := self.products.left[i]) != UNUSED:
                group = (self.context_columns.group(j),
                         self.action_columns.group(self.products.right[i]))
                columns.append(stats := stats_for(i, self.shared_family(i), group))
                stats.extra_variance = self.tail_variance(j)
                # If the actions' own weights on x[j] differ, their features may be the reason.
                if self.products.right[i]:
                    stats.extra_variance = 1 / (
                        hybrid.own.diagonal[j] * len(self.action_columns.fields))
                stats.add(1 - hybrid.shared.diagonal[i] * hybrid.shared.matrix(0)[entry(i, i)],
                          hybrid.shared.solution[0, i]**2 / noise)
        return self.set_penalties(columns, strength, &hybrid.shared.diagonal[0])

    cdef int set_penalties(self, list columns, double strength, double *penalties) except -1:
        """Pool the columns' statistics by family and by key, and write each column's penalty."""
        cdef dict pooled = {}
        cdef WeightStats stats
        cdef double default, variance
        for stats in columns:
            for name in (stats.family, stats.group):
                if name not in pooled:
                    pooled[name] = WeightStats()
                (<WeightStats>pooled[name]).add(stats.dof, stats.squares)
        for stats in columns:
            default = self.default_variance(stats.family)
            variance = (<WeightStats>pooled[stats.family]).variance(default, strength)
            self.ratios[<int>stats.family] = 1 / (as_penalty(variance) * default)
            penalties[stats.column] = as_penalty((<WeightStats>pooled[stats.group]).variance(
                variance + stats.extra_variance, KEY_STRENGTH))
        return 0

    def export(self, saved):
        saved["evidence"] = np.array(self.ratios[:OWN_DETECTED])
        saved["evidence.scale"] = np.array([self.slope_scale])

    def restore(self, saved):
        np.asarray(self.ratios)[:OWN_DETECTED] = checked_array(saved, "evidence", (OWN_DETECTED,))
        if "evidence.scale" in saved:  # files before release 0.7.0 have none
            (self.slope_scale,) = checked_array(saved, "evidence.scale", (1,))
