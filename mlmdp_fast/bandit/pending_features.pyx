"""A bounded cache of actions' features, so that `learn` can be called without them.

`BanditCore` fills it when actions are offered or chosen, and reads it when their rewards come.
"""

cimport cython

from mlmdp_fast.bandit.parsing cimport export_values, restore_values

cdef enum:
    GENERATION_SIZE = 1 << 16  # counted as by `size_of`
    BYTES_PER_VALUE = 100  # a rough size, with the value's share of the dictionaries


cdef Py_ssize_t size_of(dict values, bint has_tags) except -1:
    """Count 1 for an entry and each of its values. If it `has_tags`, count tags and vectors too."""
    if values is None:
        return 0
    cdef Py_ssize_t size = 1 + len(values)
    if has_tags:
        for value in values.values():
            if type(value) is tuple:
                size += len(<tuple>value)
            elif type(value) is bytes:
                size += len(<bytes>value) // BYTES_PER_VALUE
    return size


@cython.final
cdef class PendingFeatures:
    """Two generations of entries. When `recent` is full it replaces `old`, which is dropped.

    `has_tags` is false until some entry has had tags or vectors. Until then, sizes can be found
    without reading the values.
    """

    def __cinit__(self):
        self.recent, self.old = {}, {}

    cdef int rotate(self) except -1:
        """Start a new generation if `recent` is full.

        Call it before storing an offer's entries, so that they all go into one generation.
        """
        if self.size > GENERATION_SIZE:
            self.recent, self.old, self.size, self.old_size = {}, self.recent, 0, self.size
        return 0

    cdef int put(self, object key, dict values, bint all_scalar) except -1:
        """Store an entry. `all_scalar` promises that the values hold no tags or vectors.

        A generation never exceeds twice GENERATION_SIZE, so the end of a huge offer is not stored.
        """
        cdef Py_ssize_t size = size_of(values, not all_scalar)
        self.has_tags |= size > 1 + len(values)
        size += self.size - size_of(self.recent.get(key), self.has_tags)
        if size > 2 * GENERATION_SIZE:
            self.pop(key)
        else:
            self.recent[key], self.size = values, size
        return 0

    cdef dict get(self, object key):
        if not self.size + self.old_size:
            return None
        values = self.recent.get(key)
        return self.old.get(key) if values is None else values

    cdef dict pop(self, object key):
        cdef dict recent = self.recent.pop(key, None), old = self.old.pop(key, None)
        self.size -= size_of(recent, self.has_tags)
        self.old_size -= size_of(old, self.has_tags)
        return old if recent is None else recent

    def nbytes(self):
        return BYTES_PER_VALUE * (self.size + self.old_size)

    def export(self):
        return [[(key, export_values(values)) for key, values in generation.items()]
                for generation in (self.old, self.recent)]

    def restore(self, saved):
        for generation in saved:
            self.recent, self.old, self.size, self.old_size = {}, self.recent, 0, self.size
            for key, values in generation:
                self.put(key if isinstance(key, (str, int, float)) else tuple(key),
                         restore_values(values), False)
