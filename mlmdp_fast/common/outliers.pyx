"""Finds the rewards and the coordinates of observations that are outliers, and words the warning.

The ladder and fitted Q-iteration ask it before they store a transition. As in reward_clipping.pyx,
an extreme value is an outlier until a second confirms it. But the first goal of an episodic task
lies far outside the range of the other rewards, so the test here is far stricter than that one.
docs/methods/outliers.md gives the rule.
"""

cimport cython
from libc.math cimport fabs

import numpy as np

from mlmdp_fast.common.arrays import checked_array, total_bytes

# An outlier is over TYPICAL_RATIO times the typical size, and over LARGEST_RATIO times the largest.
cdef double TYPICAL_RATIO = 5000, LARGEST_RATIO = 10
# Where small and large values take turns, an error in a small one shows only beside other small
# ones. So this ratio to the least that the typical size has ever been serves too.
cdef double LEAST_TYPICAL_RATIO = 1e5
# The largest size counts as at least this, since radial basis functions and Gaussian rewards
# jump by any factor on their way to 1.
cdef double LEAST_LARGEST = 1
cdef double RATE = 0.25  # of the running mean that is the typical size

cdef enum:
    SCALE_SIZE = 7  # doubles in a Scale


cdef inline bint is_far(double value, double typical, double least, double largest) noexcept nogil:
    return (fabs(value) > LARGEST_RATIO * max(largest, LEAST_LARGEST)
            and fabs(value) > min(TYPICAL_RATIO * typical, LEAST_TYPICAL_RATIO * least) > 0)


cdef inline bint confirms(double other, double value) noexcept nogil:
    return 1 / LARGEST_RATIO <= other / value <= LARGEST_RATIO


cdef inline bint is_outlier(const Scale *scale, double value) noexcept nogil:
    return (is_far(value, scale.typical, scale.least_typical, scale.largest)
            and not confirms(scale.last_outlier, value))


cdef inline double peak(const double *column, Py_ssize_t n_rows, Py_ssize_t stride) noexcept nogil:
    """A coordinate. Where each action has a row, it is that of the row where it is largest."""
    cdef Py_ssize_t row
    cdef double value = column[0] if n_rows else 0
    for row in range(1, n_rows):
        value = column[row * stride] if fabs(column[row * stride]) > fabs(value) else value
    return value


@cython.final
cdef class OutlierFilter:
    """Holds a `Scale` for each of `width` coordinates, and then one for the reward.

    A first value has nothing to be compared with, so it is learned. If the second shows it to be an
    outlier, `screen` sets `corrects`, and the entry of `corrections` is the second value. The
    learner must then correct its samples. That needs a filter that `knows_all` of them, which it
    does not after loading a file from before there was one.

    `memory` is the saved state. `has_news` says that some notice has not been told.
    """

    def __cinit__(self, Py_ssize_t width):
        if width < 0:
            raise ValueError("the width must not be negative")
        self.width, self.corrections = width, np.zeros(width + 1)
        self.memory = np.zeros(1 + SCALE_SIZE * (width + 1))
        self.n_screened, self.scales = &self.memory[0], <Scale *>&self.memory[1]

    cdef bint screen(self, States here, double reward, States following, Moment now,
                     bint is_last, int64_t stored) noexcept nogil:
        """Whether a transition has an outlier. The learner has `stored` others.

        An observation comes twice, and must not confirm itself. So it is counted, and named, only
        as `here`, except that the one after the last step never comes again. `following` may be
        None.
        """
        cdef Py_ssize_t j, n_rows = here.n_rows, stride = here.stride
        cdef Py_ssize_t n_next = following.n_rows if following is not None and following.n else 0
        cdef const double *rows = &here.rows[0, 0]
        cdef const double *next_rows = &following.rows[0, 0] if n_next else &here.rows[0, 0]
        cdef double value, next_value
        cdef bint found = False
        if self.corrects:
            self.corrections[:], self.corrects = 0, False
        self.now = now
        self.knows_all = self.n_screened[0] >= stored
        self.n_screened[0] += self.knows_all
        for j in range(self.width):
            value, next_value = peak(rows + j, n_rows, stride), peak(next_rows + j, n_next, stride)
            if value:
                found |= not self.take(j, value, next_value)
            if next_value and is_outlier(&self.scales[j], next_value):
                found = True
                if is_last:
                    self.note(j, next_value, Moment(now.episode, now.step + 1), False)
        return found or reward != 0 and not self.take(self.width, reward, 0)

    cdef bint take(self, Py_ssize_t j, double value, double next_value) noexcept nogil:
        """Count a value that is not 0 in scale j, or return False if it is an outlier."""
        cdef Scale *scale = &self.scales[j]
        cdef double size = fabs(value)
        if scale.only:
            if self.knows_all and is_far(scale.only, size, size, size):
                self.corrections[j], self.corrects = value, True
                scale.typical = scale.least_typical = scale.largest = size
                scale.last_outlier = scale.only
                self.note(j, scale.only, scale.only_at, True)
            scale.only = 0
        elif not scale.typical:
            scale.typical, scale.least_typical, scale.only = size, size, value
            scale.only_at = self.now
        if is_outlier(scale, value) and not confirms(next_value, value):
            scale.last_outlier = value
            self.note(j, value, self.now, False)
            return False
        scale.typical += RATE * (size - scale.typical)
        scale.least_typical = min(scale.least_typical, scale.typical)
        scale.largest = max(scale.largest, size)
        return True

    def find_in_log(self, const double[:, ::1] rows):
        """For a new filter: which rows, of an observation and then its reward, hold an outlier."""
        cdef Py_ssize_t i, j, n = rows.shape[0]
        cdef double following
        if rows.shape[1] != self.width + 1 or self.n_screened[0]:
            raise ValueError("the rows do not fit the filter, or it has been used")
        found, self.n_screened[0], self.knows_all = np.zeros(n, bool), n, True
        for i in range(n):
            self.now = Moment(0, i)
            for j in range(self.width + 1):
                following = rows[i + 1, j] if i + 1 < n and j < self.width else 0
                if rows[i, j] and not self.take(j, rows[i, j], following):
                    found[i] = True
                if self.corrections[j]:
                    found[<Py_ssize_t>self.scales[j].only_at.step], self.corrections[j] = True, 0
        return found

    cdef void look_at_reward(self, double reward, Moment now) noexcept nogil:
        """Name an outlier in a transition that the learner has no use for, and count nothing."""
        if is_outlier(&self.scales[self.width], reward):
            self.note(self.width, reward, now, False)

    cdef void note(self, Py_ssize_t j, double value, Moment at, bint was_learned) noexcept nogil:
        cdef Notice *notice = &self.notices[j < self.width]
        if not notice.value:
            notice.value, notice.typical, notice.coordinate = value, self.scales[j].typical, j
            notice.at = at
            notice.was_learned, self.has_news = was_learned, True
        elif notice.at.episode == at.episode and notice.at.step == at.step:
            notice.others += j != notice.coordinate

    def next_warning(self, bint is_bandit):
        """The text of a warning that has not been given yet, or None."""
        cdef Notice *notice = &self.notices[self.notices[0].is_told or not self.notices[0].value]
        if notice.is_told or not notice.value:
            self.has_news = False
            return None
        notice.is_told = True
        kind, what = "reward", f"the reward {notice.value:g}"
        if notice.coordinate < self.width:
            kind = "observation"
            what = f"the observation's value {notice.value:g} in coordinate {notice.coordinate}"
        when = f"at step {notice.at.step:.0f} of episode {notice.at.episode:.0f}"
        done = "leaves that transition out"
        if notice.was_learned:
            done = "had learned from it, and has now undone that"
        if is_bandit:
            when = f"in round {notice.at.episode:.0f}"
            done = "clips it towards the other rewards, once those differ"
        more = f", as are the values in {notice.others} more" if notice.others else ""
        return (
            f"{what} {when} is an outlier{more}: recent ones have a size of {notice.typical:.2g}. "
            f"The agent {done}. A second one like it will count as real and be learned in full, "
            f"so if this is an error, correct or clip such {kind}s before the agent gets them. "
            f"No later {kind} will be reported")

    def nbytes(self):
        return total_bytes(self.memory, self.corrections)

    def export(self, saved):
        if np.any(self.memory):
            saved["outliers"] = np.array(self.memory)

    def restore(self, saved):
        if "outliers" in saved:  # an empty filter saves none, nor did releases up to 0.5.0
            np.asarray(self.memory)[:] = checked_array(saved, "outliers", (self.memory.shape[0],))
