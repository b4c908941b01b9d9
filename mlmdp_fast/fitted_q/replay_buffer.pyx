"""The replay buffer of fitted Q-iteration.

It stores each observation once, as a point that links to the next point of its episode, so that
multi-step targets can follow an episode backwards. `FittedQLearner` decides what to drop.
"""

cimport cython
from libc.string cimport memmove, memset

import numpy as np

from mlmdp_fast.common.arrays import checked_array, grown, total_bytes, zeros
from mlmdp_fast.fitted_q.point_store import count_saved_points

cdef enum:
    LOOK_BACK = 4096  # the latest points, among which a transition's own observation is sought
    SEGMENT = 32  # consecutive steps, which are kept or dropped together


def point_bytes(n_actions):
    """Without the observation."""
    return n_actions + 44


@cython.final
cdef class ReplayBuffer:
    """`n` points, in order of arrival, in arrays with room for `limit`.

    A point has an observation, its `step` and its `allowed` actions. If a transition starts there,
    it also has that transition's `action`, `reward` and `episode`, and in `following` the index of
    the next point. That index is always greater than its own, and no two points share it.
    """

    def __cinit__(self, width, n_actions):
        self.width, self.n_actions = width, n_actions
        self.points, self.allowed = PointStore(width), zeros(0, n_actions, dtype=np.uint8)
        self.action, self.following, self.step, self.scratch = np.zeros((4, 0), np.int32)
        self.reward, self.episode = np.zeros((2, 0))

    cdef int grow(self, Py_ssize_t size) except -1:
        """Make room for `size` points. `limit` changes last, so a MemoryError does no harm."""
        size = max(size, self.points.lengths.shape[0])
        self.points.grow(size)
        self.allowed = grown(self.allowed, size)
        self.action, self.following = grown(self.action, size), grown(self.following, size)
        self.step, self.scratch = grown(self.step, size), grown(self.scratch, size)
        self.reward, self.episode = grown(self.reward, size), grown(self.episode, size)
        self.limit = size
        return 0

    cdef bint matches(self, Py_ssize_t i, States state) noexcept nogil:
        """Whether point i has this state's observation and allowed actions."""
        cdef Py_ssize_t j, missing = state.n_slots
        if not self.points.equals(i, &state.rows[0, 0]):
            return False
        for j in range(self.n_actions):
            missing -= self.allowed[i, j]
        for j in range(state.n_slots):
            if not self.allowed[i, state.action_of[j]]:
                return False
        return missing == 0

    cdef Py_ssize_t append(self, States state, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t slot, i = self.n
        self.points.put(i, &state.rows[0, 0])
        memset(&self.allowed[i, 0], 0, self.n_actions)
        for slot in range(state.n_slots):
            self.allowed[i, state.action_of[slot]] = True
        self.action[i], self.following[i], self.step[i] = NO_ACTION, HORIZON_END, <int32_t>step
        self.reward[i] = self.episode[i] = 0
        self.n += 1
        return i

    cdef void add(self, States here, Py_ssize_t slot, double reward, States following,
                  Py_ssize_t step, bint last, double episode) noexcept nogil:
        """Store a transition. There must be room for two points, here and in `points`.

        Its observation is usually there already, as the next point of an earlier transition. That
        need not be the last point, because episodes may be interleaved.
        """
        cdef Py_ssize_t i = self.n - 1, oldest = max(self.n - LOOK_BACK, 0) if step else self.n
        while i >= oldest and not (
                self.action[i] == NO_ACTION and self.step[i] == step and self.matches(i, here)):
            i -= 1
        if i < oldest:
            i = self.append(here, step)
        self.action[i], self.reward[i], self.episode[i] = here.action_of[slot], reward, episode
        if following.n:
            self.following[i] = <int32_t>self.append(following, step + 1)
        else:
            self.following[i] = HORIZON_END if last else EARLY_END

    cdef Py_ssize_t number_segments(self) noexcept nogil:
        """Put the number of each transition's segment in `scratch`, and return their count."""
        cdef Py_ssize_t i, count = 0
        self.scratch[:self.n] = -1
        for i in range(self.n):
            if self.action[i] == NO_ACTION:
                continue
            if self.scratch[i] < 0 or self.step[i] % SEGMENT == 0:
                self.scratch[i] = <int32_t>count
                count += 1
            if self.following[i] >= 0:
                self.scratch[self.following[i]] = self.scratch[i]
        return count

    cdef void compact(self) noexcept nogil:
        """Drop the points at which no transition starts or ends, and renumber the links."""
        cdef Py_ssize_t i, n = 0
        self.scratch[:self.n] = 0
        for i in range(self.n):
            if self.action[i] == NO_ACTION:
                self.following[i] = HORIZON_END
                if not self.scratch[i]:
                    continue
            elif self.following[i] >= 0:
                self.scratch[self.following[i]] = True
            self.scratch[i] = <int32_t>n
            self.points.move(i, n)
            memmove(&self.allowed[n, 0], &self.allowed[i, 0], self.n_actions)
            self.action[n], self.following[n] = self.action[i], self.following[i]
            self.step[n], self.reward[n] = self.step[i], self.reward[i]
            self.episode[n] = self.episode[i]
            n += 1
        self.n = n
        for i in range(n):
            if self.following[i] >= 0:
                self.following[i] = self.scratch[self.following[i]]

    def _arrays(self):
        # "born" and the prefix are part of the file format, and so differ from our names.
        return {"allowed": self.allowed, "action": self.action, "following": self.following,
                "step": self.step, "reward": self.reward, "born": self.episode}

    def nbytes(self):
        return self.points.nbytes() + total_bytes(self.scratch, *self._arrays().values())

    def export(self, saved):
        self.points.export(saved, self.n)
        for name, view in self._arrays().items():
            saved["trail." + name] = np.array(np.asarray(view)[:self.n])

    def restore(self, saved):
        """Check and load what `export` saved. There must be room for the points."""
        n = count_saved_points(saved)
        self.points.restore(saved)
        for name, view in self._arrays().items():
            array = np.asarray(view)[:n]
            least, below = {
                "allowed": (0, 2), "action": (NO_ACTION, self.n_actions),
                "following": (HORIZON_END, n), "step": (0, 2**31)}.get(name, (0, None))
            array[:] = checked_array(saved, "trail." + name, array.shape, below, least)
        following = np.asarray(self.following)[:n]
        if ((following >= 0) & (following <= np.arange(n))).any():
            raise ValueError("a point follows a later one")
        if np.bincount(following[following >= 0]).max(initial=0) > 1:
            raise ValueError("a point follows two others")
        if not np.asarray(self.allowed)[:n].any(axis=1).all():
            raise ValueError("a point allows no action")
        self.n = n
