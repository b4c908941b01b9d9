"""Checks the types and shapes of the observations, masks, actions and rewards that users pass.

The results are C pointers and numbers, which `Encoder` and the learners can read without the GIL.
"""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow

from mlmdp_fast.common.states cimport States
from mlmdp_fast.inputs.encoder cimport DENSE, FOURIER_EXPANSION, NO_ERROR, PER_ACTION

import operator

import numpy as np

from mlmdp_fast.common.arrays import as_numbers
from mlmdp_fast.inputs.named_observations import Names

cnp.import_array()


@cython.final
cdef class Reader:
    """Turns one call's observations into arrays, through the user's feature function if any.

    `known` are the layouts of names that the agent has; `names` adds any that this call brings.
    """

    def __cinit__(self, Encoder encoder not None, function, known):
        self.encoder, self.function, self.known = encoder, function, known
        self.names = Names(known, encoder.kind == DENSE)

    cdef object read(self, obs, str name):
        if self.function is None:
            return self.names.read(obs, name)
        # A copy, as the function may return the same buffer for the next observation.
        return self.names.read(
            self.function(obs), name, "the feature function's result for ").copy()


cdef bint fits(Encoder encoder, int ndim, const cnp.npy_intp *shape):
    cdef Py_ssize_t i, size = 1
    if encoder.kind == DENSE:
        return ndim == 2 and shape[0] > 0 and shape[1] == encoder.width
    for i in range(ndim):
        size *= shape[i]
    return size == encoder.width and (
        ndim <= 1 or encoder.kind not in (PER_ACTION, FOURIER_EXPANSION))


cdef object read_observation(Encoder encoder, object obs, str name, Observation *seen,
                             double *number):
    """Point `seen` at the observation, and return the object that owns its memory.

    The caller must keep that object alive. A lone state number is written to `number` instead.
    """
    cdef int overflow
    seen.mask, seen.n_actions = NULL, encoder.n_actions
    if encoder.n_states and encoder.width == 1 and isinstance(obs, (int, cnp.integer)):
        number[0] = <double>PyLong_AsLongLongAndOverflow(obs, &overflow)
        if not overflow:
            seen.data = number
            return None
    if not (cnp.PyArray_CheckExact(obs) and cnp.PyArray_TYPE(<cnp.ndarray>obs) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>obs)):
        obs = as_numbers(obs, name)
    cdef cnp.ndarray array = <cnp.ndarray>obs
    if not fits(encoder, cnp.PyArray_NDIM(array), cnp.PyArray_DIMS(array)):
        if encoder.kind == DENSE:
            wanted = f"shape (actions, {encoder.width}), with a row for each action"
        elif encoder.n_states and encoder.width == 1:
            wanted = "one state number"
        else:
            wanted = f"shape ({encoder.width},)"
        raise ValueError(f"{name} has shape {obs.shape}, and the features need {wanted}")
    seen.data = <const double *>cnp.PyArray_DATA(array)
    if encoder.kind == DENSE:
        seen.n_actions = cnp.PyArray_DIM(array, 0)
    return array


def feature_rows(Encoder encoder not None, observations):
    """Yield, for each observation, its feature rows and the block of weights of each action.

    There is a row for each action, or else one row that they all share.
    """
    cdef States here = States(encoder.stride, 1, False)
    cdef Observation seen
    cdef double number
    for obs in observations:
        _owner = read_observation(encoder, obs, "obs", &seen, &number)
        here.reserve(1, seen.n_actions if encoder.row_per_slot else 1, seen.n_actions)
        error = encoder.encode(seen, here)
        if error != NO_ERROR:
            encoder.raise_for(error, seen, here, "obs")
        yield (np.asarray(here.rows)[:here.n_rows, :encoder.p].copy(),
               np.asarray(here.block_of)[:here.n_slots].copy())


cdef object as_mask(mask, shape, str name):
    if type(mask) is np.ndarray and mask.dtype.kind == "b" and mask.shape == shape:
        return np.ascontiguousarray(mask)
    numbers = as_numbers(mask, name)
    allowed = numbers != 0
    if numbers.shape != shape or (numbers != allowed).any():
        raise ValueError(
            f"{name} must have shape {shape}, with True or False (or 1 or 0) for each action")
    return allowed


cdef object read_mask(object mask, str name, Observation *seen):
    mask = as_mask(mask, (seen.n_actions,), name)
    seen.mask = <const uint8_t *>cnp.PyArray_DATA(<cnp.ndarray>mask)
    return mask


cdef Py_ssize_t read_index(object value, Py_ssize_t count, str name) except -1:
    cdef int overflow
    cdef long long index
    if type(value) is not int:
        if type(value) is bool and name == "step":  # most likely `terminated`
            raise TypeError(f"step is {value}: give the step's number, and next_obs=None at an end")
        try:
            value = operator.index(value)
        except TypeError:
            raise TypeError(f"{name} must be a whole number, not {repr(value):.60}") from None
    index = PyLong_AsLongLongAndOverflow(value, &overflow)
    if not 0 <= index < count:
        raise ValueError(f"{name} {value} is out of range: give one from 0 to {count - 1}")
    return index


cdef double read_reward(object value) except? -1:
    if isinstance(value, float):
        return PyFloat_AS_DOUBLE(value)
    if (type(value) is int and -2**53 < value < 2**53
            or isinstance(value, (bool, np.floating, np.integer, np.bool_))):
        try:
            return float(value)
        except TypeError:  # a duration, which NumPy counts among the integers
            pass
    array = as_numbers(value, "reward")
    if array.size != 1:
        raise ValueError(f"reward has shape {array.shape}: give one number")
    return array.item()


def read_column(values, n, name, whole):
    """An array with a number for each of n transitions. A single number is repeated."""
    column = as_numbers(values, name)
    if column.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {column.shape}: give one for each of {n} observations")
    if whole and not ((column == np.floor(column)) & (abs(column) < 2**53)).all():
        raise ValueError(f"{name} must hold whole numbers")
    return np.full(n, column, np.int64 if whole else np.float64)


@cython.final
cdef class Batch:
    """Many observations and their masks, each kind in one flat array.

    Observation i begins at `data[starts[i]]`. If `optional`, an item may be None, with start -1.
    """

    def __cinit__(self, Reader reader not None, items, masks, str name, optional):
        cdef Encoder encoder = reader.encoder
        cdef Observation seen
        cdef double number
        cdef cnp.ndarray array
        if isinstance(items, (str, bytes, dict)) or not hasattr(items, "__len__") or (
                getattr(items, "ndim", 1) == 0):
            raise TypeError(f"{name} must be a sequence or array of observations")
        if hasattr(items, "__array__"):
            items = reader.names.read_batch(items, name, reader.function is not None)
        if reader.function is None and isinstance(items, np.ndarray) and (
                items.dtype.kind != "O" or items.ndim > 1) and len(items):
            array = as_numbers(items, name)
            read_observation(encoder, array[0], f"{name}[0]", &seen, &number)
            data = array.reshape(-1)
            starts = np.arange(len(array), dtype=np.int64) * array[0].size
            n_actions = np.full(len(array), seen.n_actions, np.int64)
        else:
            parts, starts, n_actions, end = [np.zeros(0)], [], [], 0
            for i, item in enumerate(items):
                PyErr_CheckSignals()
                if item is None and optional:
                    starts.append(-1)
                    n_actions.append(0)
                    continue
                part = reader.read(item, f"{name}[{i}]")
                read_observation(encoder, part, f"{name}[{i}]", &seen, &number)
                parts.append(part.flatten())
                starts.append(end)
                n_actions.append(seen.n_actions)
                end += part.size
            data = np.concatenate(parts)
            starts, n_actions = np.array([starts, n_actions], np.int64)
        self.data, self.starts, self.n_actions = data, starts, n_actions
        self.n, self.most_actions = len(starts), n_actions.max(initial=1)
        self.masked = masks is not None and self.n > 0
        if self.masked:
            self.masks = read_masks(masks, n_actions, f"the mask of {name}").view(np.uint8)
            self.mask_starts = np.cumsum(n_actions) - n_actions

    cdef Observation at(self, Py_ssize_t i) noexcept nogil:
        cdef Observation seen = Observation(NULL, NULL, self.n_actions[i])
        if self.starts[i] >= 0:
            seen.data = &self.data[self.starts[i]]
            if self.masked:
                seen.mask = &self.masks[self.mask_starts[i]]
        return seen


cdef object read_masks(masks, n_actions, str name):
    if hasattr(masks, "__array__") and 0 < n_actions.min() == n_actions.max():
        return as_mask(masks, (len(n_actions), int(n_actions[0])), name).reshape(-1)
    masks = list(masks)
    if len(masks) != len(n_actions):
        raise ValueError(f"{name} has {len(masks)} rows: give one for each observation")
    return np.concatenate([
        np.ones(count, bool) if mask is None or count == 0 else as_mask(mask, (count,), name)
        for mask, count in zip(masks, n_actions.tolist())])
