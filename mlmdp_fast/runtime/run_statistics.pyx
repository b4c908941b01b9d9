"""Keeps a run's statistics in bounded memory, and says when the run is to pause or end."""

cimport cython
from libc.math cimport INFINITY

import numpy as np

from mlmdp_fast.common.arrays import checked_array

cdef enum:
    MOST_BINS = 1000
    RETURN = 0
    REGRET = 1
    STEPS = 2
    STORED = 3

CURVE_POINTS = MOST_BINS
UNLIMITED = 2**62


cdef inline void add_to(double *sums, double total_reward, double regret, double steps,
                        double stored) noexcept nogil:
    sums[RETURN] += total_reward
    sums[REGRET] += regret
    sums[STEPS] += steps
    sums[STORED] += stored


@cython.final
cdef class RunStatistics:
    """Holds the sums of return, regret, steps and stored transitions.

    The planned `episodes` are split into at most 1,000 bins of `width` consecutive episodes, with
    one row of `sums` for each. An extra, last row covers their final fifth.

    Those bins do not suit a run that ends sooner. It is summarised from `marks`: the episodes done
    and the `totals`, at every `spacing` episodes. That spacing doubles as the run goes on.

    The run ends with episode `last`, which falls once `steps` steps are reached. Whoever plays it
    also stops at episode `pause`.
    """

    def __cinit__(self, int64_t episodes, steps=None):
        if episodes < 1:
            raise ValueError("episodes must be at least 1")
        self.episodes = self.last = self.pause = episodes
        self.most_steps = INFINITY if steps is None else steps
        self.width = self.row_ends = (episodes - 1) // MOST_BINS + 1
        self.final_from = episodes - max(episodes // 5, 1)
        self.table = np.zeros(((episodes - 1) // self.width + 2, 4))
        self.mark_table = np.zeros((min(episodes, MOST_BINS), 5))
        self.spacing = self.next_mark = 1

    cpdef void add(self, double total_reward, double regret, double steps,
                   double stored) noexcept nogil:
        if self.done >= self.episodes:
            return
        if self.done == self.row_ends:
            self.row += 1
            self.row_ends += self.width
        add_to(&self.table[self.row, 0], total_reward, regret, steps, stored)
        if self.done >= self.final_from:
            add_to(&self.table[self.table.shape[0] - 1, 0], total_reward, regret, steps, stored)
        add_to(self.total, total_reward, regret, steps, stored)
        self.done += 1
        self.latest_return = total_reward
        if self.done >= self.next_mark:
            self.mark()
        if self.total[STEPS] >= self.most_steps:
            self.last = self.done

    cdef void mark(self) noexcept nogil:
        """Record the totals, or make room by dropping every other mark."""
        cdef Py_ssize_t i, j
        if self.n_marks == self.mark_table.shape[0]:
            self.n_marks //= 2
            for i in range(self.n_marks):
                for j in range(5):
                    self.mark_table[i, j] = self.mark_table[2 * i + 1, j]
            self.next_mark = self.done + self.spacing
            self.spacing = min(2 * self.spacing, self.episodes)
            return
        self.mark_table[self.n_marks, 0] = self.done
        for j in range(4):
            self.mark_table[self.n_marks, j + 1] = self.total[j]
        self.n_marks += 1
        self.next_mark = self.done + self.spacing

    @property
    def may_play(self):
        return may_play(self)

    @property
    def finished(self):
        return self.done >= self.last

    @property
    def steps(self):
        return int(self.total[STEPS])

    @property
    def totals(self):
        return np.array([self.total[j] for j in range(4)])

    @property
    def sums(self):
        return np.array(self.table)

    @property
    def marks(self):
        return np.asarray(self.mark_table)[:self.n_marks].copy()

    def export(self):
        # "tally" is the file format's name for these statistics.
        counters = {"done": self.done, "last": self.last, "spacing": self.spacing,
                    "next_mark": self.next_mark}
        return {"tally": self.sums, "tally.totals": self.totals, "tally.marks": self.marks} | {
            f"tally.{name}": np.array([value], np.int64) for name, value in counters.items()}

    def restore(self, saved):
        cdef Py_ssize_t j
        self.done = checked_array(saved, "tally.done", (1,), self.episodes + 1)[0]
        np.asarray(self.table)[:] = checked_array(saved, "tally", (self.table.shape[0], 4))
        self.row = max(self.done - 1, 0) // self.width
        self.row_ends = (self.row + 1) * self.width
        if "tally.marks" in saved:
            totals = checked_array(saved, "tally.totals", (4,))
            marks = checked_array(saved, "tally.marks", (None, 5))
            if len(marks) > self.mark_table.shape[0]:
                raise ValueError("tally.marks is too long")
            self.last = checked_array(saved, "tally.last", (1,), self.episodes + 1)[0]
            self.spacing = checked_array(saved, "tally.spacing", (1,), min(
                self.episodes + 1, UNLIMITED // 4))[0]
            self.next_mark = checked_array(saved, "tally.next_mark", (1,), UNLIMITED)[0]
        else:  # an earlier release wrote it, and its full bins serve as marks
            full = self.done // self.width
            totals = self.sums[:self.row + 1].sum(axis=0)
            marks = np.c_[self.width * np.arange(1, full + 1), self.sums[:full].cumsum(axis=0)]
            self.spacing, self.next_mark = self.width, (full + 1) * self.width
        self.n_marks = len(marks)
        np.asarray(self.mark_table)[:self.n_marks] = marks
        for j in range(4):
            self.total[j] = totals[j]
