"""Phased elimination: the paper's Algorithm 4, by which Sup-LSVI-UCB acts and values states.

To walk a state is to run it through the phases until one of them chooses its action. A slot is one
allowed action of one state, and a window is the stretch of states being valued: see `States`.

    PhasedElimination.walk       the loop over the phases: explore, eliminate, or exploit
    PhasedElimination.value_of   V_h(s), with its bonus and its projection on [0, H]
    PhasedElimination.score      pi_h(s) and l_h(s), for the state being played
    PhasedElimination.values     V_h at the stored next states, for backward induction
    PhasedElimination.admit      the set Psi_{h,l} that a transition joins, in Algorithm 3

The bandit algorithms use the same loop: EXPL3 (Algorithm 1), Sup-Lin-UCB-Var (Algorithm 2) and
Takemura et al.'s Sup-Lin-UCB (Algorithm 5). Norms and estimates come from `Plan`.
"""

cimport cython
from libc.math cimport INFINITY, fabs, ldexp, sqrt
from libc.stdint cimport int32_t, uint64_t

from mlmdp_fast.common.kernels cimport TOLERANCE
from mlmdp_fast.common.learner cimport ActionEstimate
from mlmdp_fast.common.scalars cimport clip, largest
from mlmdp_fast.common.states cimport States
from mlmdp_fast.lsvi.plan cimport norm_error_bound
from mlmdp_fast.lsvi.rule cimport MOST_LEVELS, Rule


@cython.final
cdef class PhasedElimination(Rule):
    """Holds the thresholds of the phases, and the norms and estimates of the current walk.

    `projects` makes it Algorithm 4, `threshold` Algorithm 1, `exploit_below` Algorithm 5, and none
    of them Algorithm 2. Algorithm 5 is `optimistic`: it compares upper bounds, not estimates.

    Levels count from 0 and phases from 1, so `slack[level]` is the paper's 2^(1-l) alpha. A slot is
    in a level's set of active actions if its `level_of` is at least that level. A level's norms and
    estimates are computed for the whole window, when a walk first needs them.
    """

    cdef bint projects, optimistic
    cdef double exploit_limit, norm_error
    cdef double slack[MOST_LEVELS + 1]
    cdef double estimate_bound[MOST_LEVELS]
    cdef const double *norms[MOST_LEVELS]
    cdef const double *estimates[MOST_LEVELS]

    def __init__(self, double alpha, threshold=None, exploit_below=None, bint projects=False):
        cdef int level
        self.alpha, self.projects, self.needs_plan = alpha, projects, projects
        self.optimistic = exploit_below is not None
        if self.optimistic:
            self.exploit_limit = exploit_below**2 * (1 + TOLERANCE)
        if threshold is not None:
            self.limits[0] = threshold**2 * (1 + TOLERANCE)
        for level in range(MOST_LEVELS + 1):
            self.slack[level] = ldexp(alpha, -level)

    cdef void begin_walks(self, States states, Py_ssize_t step) noexcept nogil:
        """Drop the last window's norms and estimates. For stored states, bound the estimates."""
        cdef Py_ssize_t level
        self.norm_error = norm_error_bound(self.plan)
        for level in range(self.ridge.levels):
            self.norms[level] = self.estimates[level] = NULL
            self.estimate_bound[level] = (
                self.plan.estimate_bound(step, level) if states.stored else INFINITY)

    cdef inline const double *norms_at(self, States states, Py_ssize_t step,
                                       Py_ssize_t level) noexcept nogil:
        if self.norms[level] == NULL:
            self.norms[level] = self.plan.norms(states, step, level)
        return self.norms[level]

    cdef inline const double *estimates_at(self, States states, Py_ssize_t step,
                                           Py_ssize_t level) noexcept nogil:
        cdef Py_ssize_t slot
        if self.estimates[level] == NULL:
            self.estimates[level] = self.plan.estimates(states, step, level)
            if self.optimistic and not self.frozen:
                for slot in range(states.start, states.stop):
                    states.estimates[level, slot] += self.alpha * sqrt(states.norms[level, slot])
        return self.estimates[level]

    cdef inline Py_ssize_t walk(self, States states, Py_ssize_t start, Py_ssize_t stop,
                                Py_ssize_t step, bint *explores) noexcept nogil:
        """Eliminate among one state's slots, and return the level that chooses the action.

        `explores` is set if that level has an active action whose norm exceeds its threshold.
        """
        cdef int32_t *reached = &states.level_of[0]
        cdef Py_ssize_t slot, level = 0, last = self.ridge.levels - 1
        cdef const double *x
        cdef double best, limit, least
        for slot in range(start, stop):
            reached[slot] = 0
        while True:
            x, limit = self.norms_at(states, step, level), self.limits[level]
            best = best_active(x, reached, level, start, stop)
            # Cached norms are unrounded. Near the threshold, the rounded ones must decide.
            if states.stored and fabs(best - limit) <= self.norm_error:
                best = 0
                for slot in range(start, stop):
                    if reached[slot] == level and x[slot] >= limit - self.norm_error:
                        best = max(best, self.plan.norm(states, slot, step, level))
            explores[0] = best > limit
            if self.optimistic and best <= self.exploit_limit:
                explores[0] = False
                return level
            if explores[0] or level == last:
                return level
            if 2 * self.estimate_bound[level] <= self.slack[level]:  # nothing can be eliminated
                for slot in range(start, stop):
                    reached[slot] += reached[slot] == level
            else:
                x = self.estimates_at(states, step, level)
                best = best_active(x, reached, level, start, stop)
                least = best - self.slack[level] - TOLERANCE * (fabs(best) + self.tie_scale)
                for slot in range(start, stop):
                    reached[slot] += (reached[slot] == level) & (not x[slot] < least)
            level += 1

    cdef inline double value_of(self, States states, Py_ssize_t start, Py_ssize_t stop,
                                Py_ssize_t step, Py_ssize_t level, bint explores) noexcept nogil:
        """The value of a state that has been walked.

        A state that explores is worth the previous phase's best estimate plus a bonus. The paper
        calls this off-policy, since that best action need not be the one played.

        Pooled steps project on the steps that are left. At H, a state that explores would be worth
        as much at any step, and the agent would put off going there until the episode's end.
        """
        cdef double best, bonus = 0, horizon = self.plan.horizon - step * self.plan.pooled
        if self.frozen:
            level = self.most_certain_level(states, start, stop, step, level, explores)
        elif explores:
            bonus = self.slack[level]
            level -= 1
            if level < 0 or self.projects and bonus - self.estimate_bound[level] >= horizon:
                return horizon
        best = bonus + best_active(
            self.estimates_at(states, step, level), &states.level_of[0], level, start, stop)
        return clip(best, 0, horizon) if self.projects else best

    cdef Py_ssize_t most_certain_level(self, States states, Py_ssize_t start, Py_ssize_t stop,
                                       Py_ssize_t step, Py_ssize_t level,
                                       bint explores) noexcept nogil:
        """The level whose estimates a frozen agent plays, since it never explores.

        Of the last two levels walked, it is the one where the active actions' largest norm is
        smaller.
        """
        cdef Py_ssize_t slot
        cdef double here = 0, before = 0
        if not explores or level == 0:
            return level
        for slot in range(start, stop):
            if states.level_of[slot] == level:
                here = max(here, self.plan.norm(states, slot, step, level))
                before = max(before, self.plan.norm(states, slot, step, level - 1))
        return level - 1 if here > before * (1 + TOLERANCE) else level

    cdef void values(self, States states, Py_ssize_t step, bint same_norms,
                     double *out) noexcept nogil:
        cdef Py_ssize_t i, start, stop, level
        cdef bint explores
        self.tie_scale = 1
        self.begin_walks(states, step)
        for i in range(states.first, states.last):
            start, stop = states.first_slot[i], states.first_slot[i + 1]
            level = self.walk(states, start, stop, step, &explores)
            out[i] = self.value_of(states, start, stop, step, level, explores)

    cdef void score(self, States here, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t slot, level, n = here.n_slots
        cdef const double *x
        cdef bint explores
        self.tie_scale = self.projects
        self.begin_walks(here, step)
        level = self.walk(here, 0, n, step, &explores)
        self.phase = <int>(level if explores else self.ridge.levels) + 1
        self.value = self.value_of(here, 0, n, step, level, explores)
        if self.frozen:
            level = self.most_certain_level(here, 0, n, step, level, explores)
        if explores and not self.frozen:
            x, self.tie_scale = self.norms[level], 0
        else:
            x = self.estimates_at(here, step, level)
        for slot in range(n):
            here.scores[slot] = x[slot] if here.level_of[slot] >= level else -INFINITY

    cdef ActionEstimate describe(self, States here, Py_ssize_t slot,
                                 Py_ssize_t step) noexcept nogil:
        cdef int level = here.level_of[slot]
        cdef bint exploited = self.phase > self.ridge.levels and here.scores[slot] > -INFINITY
        return ActionEstimate(self.plan.estimate(here, slot, step, level),
                              0.0 if self.frozen else self.alpha * sqrt(here.norms[level, slot]),
                              self.phase if exploited else level + 1)

    cdef uint64_t admit(self, States here, Py_ssize_t slot, Py_ssize_t step) noexcept nogil:
        """Return the bit of the first level at which the action's norm exceeds the threshold.

        For the rule's own action that is the phase which chose it, so nothing has to be remembered
        between acting and learning. Algorithm 5 can exploit before its last level, so there the
        state is walked again.
        """
        cdef Py_ssize_t level
        if self.optimistic:
            self.score(here, step)
            if self.phase > self.ridge.levels and here.scores[slot] > -INFINITY:
                return 0
        for level in range(self.ridge.levels):
            if self.plan.current_norm(here, slot, step, level) > self.limits[level]:
                return <uint64_t>1 << level
        return 0


cdef inline double best_active(const double *x, const int32_t *reached, Py_ssize_t level,
                               Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """The largest x among the slots that are active at this level."""
    cdef double best = -INFINITY
    cdef Py_ssize_t slot
    if level == 0:
        return largest(x, start, stop)
    for slot in range(start, stop):
        if reached[slot] >= level:
            best = x[slot] if x[slot] > best else best
    return best
