"""Compares the noise of one sample with the differences among a state's actions.

This is a one-way analysis of variance with random effects, for one-hot features. Its targets use
the values of past play, since maximised values would pass their own noise off as differences.
docs/methods/ladder.md gives the formulas.
"""

from libc.math cimport sqrt

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.common.ridge cimport SQUARES
from mlmdp_fast.lsvi.plan cimport group_of
from mlmdp_fast.lsvi.sample_store cimport ENDED, SampleStore


cdef enum:
    POOLED_STEPS = 16  # how far ahead past play is valued, where the steps are pooled
    AMPLE = 64  # beyond about this many samples, an action gains little weight


# In expectation, `within` is `freedom` times the noise, and `between` is `per_noise` times the
# noise plus `per_spread` times the spread. `between_squares` sums the squares of its terms.
cdef struct Sums:
    double within, freedom, between, between_squares, per_noise, per_spread


cdef double noise_ratio(Plan plan, PyObject **stores, Py_ssize_t n_actions, double after_end,
                        double span) noexcept nogil:
    """The noise of a target, over an upper bound on the spread of the values of a state's actions.

    Both are variances. This overwrites `plan.targets` and the stores' `new_values`.
    """
    cdef Py_ssize_t later, step, steps = plan.horizon
    cdef Sums sums = Sums(0, 0, 0, 0, 0, 0)
    cdef double noise, excess
    cdef PyObject *store
    if plan.pooled:
        if is_deterministic(plan, <SampleStore>stores[0], span):
            return 0
        steps = min(steps, <Py_ssize_t>POOLED_STEPS)
    for later in range(steps):
        step = plan.horizon - 1 - later
        store = stores[group_of(plan, step)]
        back_up_past_play(plan, <SampleStore>store, step, n_actions, after_end * later)
        if later == steps - 1 or not plan.pooled:
            add_within(plan, <SampleStore>store, step, &sums)
            add_between(plan, step, n_actions, &sums)
    if sums.freedom < 1 or sums.per_spread <= 0:
        return 0
    noise = sums.within / sums.freedom
    # Where few actions account for all the noise, the standard error is as large as `between`.
    excess = max(sums.between - noise * sums.per_noise, 0.0) + 2 * sqrt(sums.between_squares)
    return noise / (excess / sums.per_spread + TOLERANCE * span * span)


cdef inline const double *counts_at(Plan plan, Py_ssize_t step) noexcept nogil:
    return &plan.ridge.feature_sum[group_of(plan, step) * plan.blocks, 0]


cdef bint is_deterministic(Plan plan, SampleStore store, double span) noexcept nogil:
    """Whether every action has had one reward and one next state, so that no target has noise."""
    cdef Py_ssize_t i, n_tried = 0
    cdef const double *counts = counts_at(plan, 0)
    cdef double within = plan.ridge.totals[0, SQUARES]
    for i in range(plan.blocks):
        if counts[i] > TOLERANCE:
            within -= plan.ridge.reward_sum[i, 0] * plan.ridge.reward_sum[i, 0] / counts[i]
            n_tried += 1
    return n_tried == store.n_edges and within <= TOLERANCE * span * span


cdef void back_up_past_play(Plan plan, SampleStore store, Py_ssize_t step, Py_ssize_t n_actions,
                            double ended) noexcept nogil:
    """Turn `plan.targets` from each block's sum of targets at the next step into that at this one.

    A state is worth the mean target of its samples, or `ended` if it has none.
    """
    cdef Py_ssize_t i, block, first
    cdef double *targets = &plan.targets[0, 0]
    cdef double *values = &store.new_values[0]
    cdef const double *rewards = &plan.ridge.reward_sum[group_of(plan, step) * plan.blocks, 0]
    cdef const double *counts
    cdef double total, n
    cdef bint follows = step < plan.horizon - 1
    values[ENDED] = ended
    for i in range(store.states.n if follows else 0):
        first = store.states.block_of[store.states.first_slot[i]] // n_actions * n_actions
        counts, total, n = counts_at(plan, step + 1), 0, 0
        for block in range(first, first + n_actions):
            total, n = total + targets[block], n + counts[block]
        values[i + 1] = total / n if n > TOLERANCE else ended
    for block in range(plan.blocks):
        targets[block] = rewards[block]
    if follows and store.n_edges:
        plan.k.scatter(&store.edge_rows[0, 0], values, &store.edge_next[0], &store.edge_cell[0],
                       store.n_edges, 1, targets)


cdef void add_within(Plan plan, SampleStore store, Py_ssize_t step, Sums *sums) noexcept nogil:
    """Add the squared deviations of a step's targets from the means of their actions."""
    cdef Py_ssize_t i
    cdef const double *counts = counts_at(plan, step)
    cdef double value
    sums.within += plan.ridge.totals[group_of(plan, step), SQUARES]
    for i in range(store.n_edges if step < plan.horizon - 1 else 0):
        value = store.new_values[store.edge_next[i]]
        sums.within += value * (store.edge_totals[i, 0] * value + 2 * store.edge_totals[i, 1])
    for i in range(plan.blocks):
        if counts[i] > TOLERANCE:
            sums.within -= plan.targets[i, 0] * plan.targets[i, 0] / counts[i]
            sums.freedom += max(counts[i] - 1, 0.0)


cdef inline double weight_of(double n) noexcept nogil:
    """The weight of an action with n samples. A few are often all that bad luck has left it."""
    return (n / (n + AMPLE))**2 if n > TOLERANCE else 0


cdef void add_between(Plan plan, Py_ssize_t step, Py_ssize_t n_actions, Sums *sums) noexcept nogil:
    """Add the weighted squared deviations of a step's actions from the means of their states."""
    cdef Py_ssize_t state, i
    cdef const double *counts = counts_at(plan, step)
    cdef const double *targets = &plan.targets[0, 0]
    cdef double weight, total, mean, term
    for state in range(plan.blocks // n_actions):
        total = mean = 0
        for i in range(state * n_actions, (state + 1) * n_actions):
            weight = weight_of(counts[i])
            if weight:
                total, mean = total + weight, mean + weight * targets[i] / counts[i]
        for i in range(state * n_actions, (state + 1) * n_actions):
            weight = weight_of(counts[i])
            if weight:
                term = weight * (targets[i] / counts[i] - mean / total)**2
                sums.between += term
                sums.between_squares += term * term
                sums.per_spread += weight * (1 - weight / total)
                sums.per_noise += weight * (1 - weight / total) / counts[i]
