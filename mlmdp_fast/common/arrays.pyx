"""Allocates the core's arrays, and checks the arrays that users pass or load.

The compiled loops do not check bounds, so every array from a saved file first goes through
`checked_array`.
"""

import math
import mmap
import os
import struct

import numpy as np

# Indices in the core are 32 bits wide.
MOST_ITEMS = 2**31 - 2
_MAPPED_FROM = 2**20  # bytes, from which an array gets pages of its own
# A forked child must get its own copy. Windows has no fork, and would reserve a copy in advance.
_ACCESS = mmap.ACCESS_WRITE if os.name == "nt" else mmap.ACCESS_COPY


def _windows_memory():
    import ctypes

    layout = struct.Struct("=II7Q")  # MEMORYSTATUSEX: its own size, the load, the total, and more
    status = ctypes.create_string_buffer(layout.pack(layout.size, *[0] * 8), layout.size)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
        raise ctypes.WinError()
    return layout.unpack(status)[2]


def _memory_limit():
    """The bytes of physical memory, or the container's limit if that is lower."""
    if os.name == "nt":
        return _windows_memory()
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 2**40
    try:
        with open("/sys/fs/cgroup/memory.max") as container:
            return min(limit, int(container.read()))
    except (OSError, ValueError):
        return limit


MEMORY_LIMIT = _memory_limit()


def as_numbers(value, name):
    """Convert a user's value to a C-ordered array of doubles. Errors call it `name`."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return value.astype(np.float64, order="C", copy=not value.flags.aligned)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: make them equal") from None
    if array.dtype.kind == "O" and not any(
            [item is None or isinstance(item, (str, bytes)) for item in array.flat]):
        try:
            array = array.astype(np.float64)
        except OverflowError:
            raise ValueError(f"{name} holds a number that is too large: scale it down") from None
        except (TypeError, ValueError):
            pass
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {repr(value):.60}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill in or drop missing values")
    with np.errstate(over="ignore"):
        return np.require(array, np.float64, ["C", "A", "E"])


def require_memory(size, what, remedy):
    """Refuse a size in bytes that this machine cannot hold."""
    if size > MEMORY_LIMIT:
        needed = f"{size / 1e9:,.1f} GB" if size < 1e18 else "more than an exabyte"
        raise MemoryError(
            f"{what} would need {needed} of memory, and this machine has "
            f"{MEMORY_LIMIT / 1e9:,.1f} GB: {remedy}")


def zeros(*shape, dtype=np.float64):
    """Zeros on a cache-line boundary. Pages that are never written cost no memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    remedy = "use fewer features, actions or levels, or a shorter horizon"
    require_memory(size, "the agent", remedy)
    if shape[0] > MOST_ITEMS:
        raise MemoryError(f"the agent would need {shape[0]:,} items in one array: {remedy}")
    if size >= _MAPPED_FROM:
        # NumPy asks for huge pages, which would make one written number cost 2 MB.
        try:
            pages = mmap.mmap(-1, size, access=_ACCESS)
        except OSError as error:
            raise MemoryError(f"no memory left for the agent: {remedy}") from error
        return np.frombuffer(pages, dtype).reshape(shape)
    raw = np.zeros(size + 64, np.uint8)
    # Not raw.ctypes, which is Python code: a signal handler could then run under the lock.
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start:start + size].view(dtype).reshape(shape)


def grown(view, length, axis=0):
    """A copy of `view`, padded with zeros to `length` along `axis`."""
    old = np.asarray(view)
    new = zeros(*old.shape[:axis], length, *old.shape[axis + 1:], dtype=old.dtype)
    new[(slice(None),) * axis + (slice(old.shape[axis]),)] = old
    return new


def padded(view, tuple shape):
    """Return the array, padded with zeros to the shape.

    This works for packed matrices too, since the layout of a smaller one is a prefix of a larger
    one's.
    """
    old = np.asarray(view)
    if old.shape == shape:
        return old
    new = zeros(*shape, dtype=old.dtype)
    new[tuple([slice(length) for length in old.shape])] = old
    return new


def total_bytes(*views):
    return sum([view.nbytes for view in views])


def checked_array(saved, name, shape, below=None, least=0):
    """Return a saved array after checking its shape, in which None allows any length.

    Without `below` it must hold finite floats. With `below`, it must hold integers in range(least,
    below).
    """
    array = saved.get(name)
    if (not isinstance(array, np.ndarray) or array.ndim != len(shape)
            or any([want not in (None, got) for want, got in zip(shape, array.shape)])):
        raise ValueError(f"{name} is missing or has the wrong shape")
    if below is None:
        if array.dtype.kind != "f" or not np.isfinite(array).all():
            raise ValueError(f"{name} does not hold finite numbers")
    elif array.dtype.kind not in "iu" or (
            array.size and not least <= int(array.min()) <= int(array.max()) < below):
        raise ValueError(f"{name} holds a number out of range")
    return array


def export_rows(saved, name, view):
    """Save the rows of an array that are not all zero."""
    array = np.asarray(view)
    used = np.flatnonzero(array.any(axis=tuple(range(1, array.ndim))))
    saved[name + ".at"] = used
    saved[name] = array[used]


def restore_rows(saved, name, view, below=None):
    """Undo `export_rows`, into an array of zeros."""
    array = np.asarray(view)
    used = checked_array(saved, name + ".at", (None,), len(array))
    array[used] = checked_array(saved, name, (len(used), *array.shape[1:]), below)


def export_arrays(saved, prefix, views):
    for name, view in views.items():
        saved[prefix + name] = np.array(view)


def restore_arrays(saved, prefix, views, limits=None):
    """Undo `export_arrays`. `limits` gives an exclusive upper bound for each array of integers."""
    for name, view in views.items():
        array = np.asarray(view)
        array[...] = checked_array(saved, prefix + name, array.shape, (limits or {}).get(name))
