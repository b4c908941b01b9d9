"""Converts users' contexts, labels and offers to built-in types.

The results can be saved, and can be used under a lock because they run no user code. A context, or
an action's features, becomes "values": a flat dictionary from a text key to a finite number, a
category (text), tags (a sorted tuple of texts), or a vector (the bytes of doubles, with NaN for a
missing one). Missing values are left out. A label becomes an "identifier": a short text or a
number.
"""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.math cimport NAN, fabs, isfinite, isnan
from libc.string cimport memcpy

from mlmdp_fast.common.kernels cimport LARGEST

import ast
import binascii
import dataclasses
import datetime
import enum
import hashlib
import itertools
import numbers
import sys
import uuid
from collections.abc import Iterable, Mapping, Sequence, Set, Sized

import numpy as np

cdef enum:
    MAX_TEXT_LENGTH = 100  # characters; a longer text is replaced by its hash
    MAX_DEPTH = 8
    MIN_VECTOR = 4  # a shorter list of numbers is read only by position
    NUMBERS_PER_VALUE = 8  # so many numbers of an embedding count as one of MAX_VALUES
    MAX_OFFERED = 100_000


cdef str shorten(object text):
    cdef str exact = str.__str__(text)
    if len(exact) <= MAX_TEXT_LENGTH:
        return exact
    return hashlib.blake2b(exact.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


cdef bint is_plain(object value) except -1:
    """Whether the value is a number or a text that needs no conversion."""
    cdef int overflow
    if type(value) is float:
        return fabs(<double>value) <= LARGEST
    if type(value) is str:
        return 0 < len(<str>value) <= MAX_TEXT_LENGTH
    if type(value) is int:
        PyLong_AsLongLongAndOverflow(value, &overflow)
        return not overflow
    return value is True or value is False


cdef dict plain_copy(object given):
    """Copy a dictionary whose keys and values need no conversion. Otherwise return None."""
    if type(given) is not dict or len(<dict>given) > MAX_VALUES:
        return None
    cdef dict values = (<dict>given).copy()
    for key, value in values.items():
        if not (type(key) is str and len(<str>key) <= MAX_TEXT_LENGTH and is_plain(value)):
            return None
    return values


cdef bint is_missing(object value) except -1:
    if value is None or value is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


cdef str as_text(object value):
    """Convert any kind of text to a short str. Return None for anything else."""
    if isinstance(value, enum.Enum) and not isinstance(value, (str, int)):
        value = str(value.name)
    elif isinstance(value, (bytes, bytearray)):
        value = value.decode("utf-8", "surrogateescape")
    elif isinstance(value, uuid.UUID):
        value = str(value)
    return shorten(value) if isinstance(value, str) else None


cdef object as_number(object value):
    """Convert any kind of number to a float, and times to seconds. Otherwise return None."""
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    elif isinstance(value, datetime.datetime):
        value = value - datetime.datetime(1970, 1, 1, tzinfo=value.tzinfo and datetime.timezone.utc)
    elif isinstance(value, datetime.date):
        value = value - datetime.date(1970, 1, 1)
    elif isinstance(value, datetime.time):
        value = 3600 * value.hour + 60 * value.minute + value.second
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        value = np.timedelta64(value)
        if np.datetime_data(value.dtype)[0] in ("Y", "M"):  # take their average length
            value = value.astype("m8[s]")
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, (complex, np.complexfloating)) or not isinstance(
            value, (numbers.Number, np.bool_)):
        return None
    try:
        return float(value)
    except OverflowError:
        return float("inf")
    except ValueError:  # Decimal's signalling NaN
        return float("nan")


cdef str key_of(object name):
    return shorten(str(name)) if (text := as_text(name)) is None else text


cdef bytes as_vector(object listed):
    """Return a list of real numbers as a vector, if its length is that of one. Otherwise None."""
    cdef Py_ssize_t j = 0, n = len(listed), known = 0
    cdef const double[::1] array
    if not MIN_VECTOR <= n <= MAX_VALUES:
        return None
    cdef bytes vector = PyBytes_FromStringAndSize(NULL, n * sizeof(double))
    cdef double *entries = <double *>entries_of(vector)
    if type(listed) is np.ndarray and listed.ndim == 1 and listed.dtype.kind in "biuf" and (
            listed.itemsize <= 8):
        array = np.array(listed, float)
        memcpy(entries, &array[0], n * sizeof(double))
        j = n
    else:
        for item in listed:
            if j == n:
                return None
            if type(item) is float:
                entries[j] = <double>item
            elif isinstance(item, (int, float, np.number, np.bool_)) and not isinstance(
                    item, (enum.Enum, np.timedelta64, np.complexfloating)):
                entries[j] = as_number(item)
            elif is_missing(item):
                entries[j] = NAN
            else:
                return None
            j += 1
    if j < n:
        return None
    for j in range(n):
        if fabs(entries[j]) > LARGEST:
            return None  # it is then read by position, which names the entry in an error
        known += not isnan(entries[j])
        entries[j] = NAN if isnan(entries[j]) else entries[j] + 0.0  # one NaN, and one zero
    return vector if known else None


cdef object named_parts(object value, str name):
    """Return the (name, value) pairs of a mapping, named tuple, dataclass or row, or else None."""
    # Named tuples and dataclasses come first, as they may have a field called "items" or "keys".
    if isinstance(value, Sequence) and hasattr(value, "_fields"):
        return zip(value._fields, value)
    if dataclasses.is_dataclass(type(value)):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    if hasattr(type(value), "columns"):
        if len(value) != 1:
            raise ValueError(f"{name} is a table of {len(value)} rows: give one row")
        return [(column, next(iter(value[column]))) for column in value.columns]
    if hasattr(value, "items"):
        return value.items()
    if hasattr(value, "keys"):
        return [(key, value[key]) for key in value.keys()]
    if isinstance(value, np.void) and value.dtype.names:
        # `item` would turn a time in nanoseconds into an integer.
        return [(name, value[name]) for name in value.dtype.names]
    return None


@cython.final
cdef class Flattener:
    """Collects the values of a nested object. A nested value's key is the dotted path to it."""

    cdef dict values
    cdef str name
    cdef frozenset by_position
    cdef bint of_action
    cdef Py_ssize_t n_values, max_values

    cdef int count(self, Py_ssize_t n) except -1:
        self.n_values += n
        if self.n_values > self.max_values:
            raise ValueError(
                f"{self.name} has over {self.max_values:,} values: give those that matter most")
        return 0

    cdef str where(self, str path):
        return f"{self.name}[{path!r:.60}]" if path else self.name

    cdef int visit(self, str path, object value, int depth) except -1:
        if type(value) is np.ndarray and value.ndim == 0:
            value = value[()]
        elif isinstance(value, enum.IntEnum):
            value = value.name
        if is_plain(value):
            self.values[shorten(path)] = value
        elif is_missing(value):
            pass
        elif (text := as_text(value)) is not None:
            if text:
                self.values[shorten(path)] = text
        elif (number := as_number(value)) is not None:
            if fabs(number) > LARGEST:
                raise ValueError(
                    f"{self.where(path)} is {number}: give a number within ±{LARGEST:g}, or None "
                    "if it is missing")
            if not isnan(number):
                self.values[shorten(path)] = number
        else:
            self.visit_container(path, value, depth + 1)
        return 0

    cdef int visit_container(self, str path, object value, int depth) except -1:
        cdef set tags = set()
        if depth > MAX_DEPTH:
            raise ValueError(f"{self.where(path)} is nested over {MAX_DEPTH} deep: flatten it")
        parts = named_parts(value, self.where(path))
        listed = parts is None
        if listed and not (isinstance(value, Iterable) and isinstance(value, Sized)):
            raise TypeError(
                f"{self.where(path)} is a {type(value).__name__}: give a number, text, a date, "
                "None, or a list or mapping of those")
        if listed and self.by_position is not None and path not in self.by_position and (
                not isinstance(value, Set) and (vector := as_vector(value)) is not None):
            self.values[shorten(path)] = vector
            if is_embedding(vector, self.of_action):
                return self.count(length_of(vector) // NUMBERS_PER_VALUE)
        for key, part in enumerate(value) if listed else parts:
            self.count(1)
            if listed and isinstance(value, Set):
                if not is_missing(part) and part == part:
                    tags.add(shorten(str(identifier_of(part))))
            elif listed and (text := as_text(part)) is not None:
                tags.add(text)
            else:
                key = str(key) if (text := as_text(key)) is None else text
                self.visit(f"{path}.{key}" if path else key, part, depth)
        tags.discard("")
        if tags:
            self.values[shorten(path)] = tuple(sorted(tags))
        return 0


cpdef dict flatten(object given, str name, frozenset by_position=None, bint of_action=False,
                   Py_ssize_t max_values=MAX_VALUES):
    """Return the values of a context or of an action's features. Errors call the input `name`.

    A list of numbers gives a vector, and unless it is an embedding also a key for each position.
    The lists that `by_position` names give only the latter, and by default all do.
    """
    cdef dict values = plain_copy(given)
    if values is not None:
        return values
    cdef Flattener flattener = Flattener.__new__(Flattener)
    flattener.values, flattener.name, flattener.max_values = {}, name, max_values
    flattener.by_position, flattener.of_action = by_position, of_action
    flattener.visit("", given, 0)
    return flattener.values


cdef str vector_as_text(bytes vector):
    little_endian = np.frombuffer(vector).astype("<f8")
    return binascii.b2a_base64(little_endian, newline=False).decode()


cdef bytes restore_vector(str text):
    if (vector := as_vector(np.frombuffer(binascii.a2b_base64(text), "<f8"))) is None:
        raise ValueError("a saved vector is out of range")
    return vector


cdef dict export_values(dict values):
    """Return the values in a form that JSON can hold."""
    for value in values.values() if values else ():
        if type(value) is bytes:
            return {key: {"vector": vector_as_text(one)} if type(one) is bytes else one
                    for key, one in values.items()}
    return values


cdef dict restore_values(object saved):
    """Check values that were read from a file.

    The limit is doubled because, once flattened, a key with tags counts besides its tags.
    """
    vectors = {str(key): restore_vector(value["vector"]) for key, value in saved.items()
               if type(value) is dict}
    others = {key: value for key, value in saved.items() if key not in vectors}
    values = flatten(others, "a saved context", None, False, 2 * MAX_VALUES) | vectors
    return {key: values[key] for key in saved if key in values}


cpdef object identifier_of(object label):
    """Return the short text or number that stands for a label, and for any label equal to it."""
    if type(label) is not float and type(label) is not bool and is_plain(label):
        return label
    return unusual_identifier(label, 0)


cdef object unusual_identifier(object label, int depth):
    # No f-strings here: Cython 3.1 leaves their octal escapes as written, and the result is saved.
    if label is None:
        return "\0"
    if not isinstance(label, bytearray) and (text := as_text(label)) is not None:
        return text
    if isinstance(label, tuple) and depth < MAX_DEPTH:
        return shorten("\0" + ascii([unusual_identifier(part, depth + 1) for part in label]))
    if isinstance(label, (int, np.integer)) and not isinstance(label, np.timedelta64):
        label = int(label)
        return label if is_plain(label) else shorten("\0" + format(label, "x"))
    number = float("nan") if is_missing(label) else as_number(label)
    if number is None:
        raise TypeError(
            f"an action is a {type(label).__name__}: name each by text, a number or a tuple of "
            "those, and give features in an offer like {'tea': {'price': 2}}")
    if not isfinite(number):
        raise ValueError(f"an action is {label}: name each by text or a finite number")
    if not number.is_integer():
        return number
    exact = isinstance(label, numbers.Number) and not isinstance(label, np.timedelta64)
    return unusual_identifier(int(label if exact else number), depth)


def label_of(identifier):
    """Invert `identifier_of` as far as possible. A label that was hashed cannot be recovered."""
    if not (isinstance(identifier, str) and identifier.startswith("\0")
            and len(identifier) <= MAX_TEXT_LENGTH):
        return identifier
    try:
        if identifier.startswith("\0["):
            return tuple([label_of(part) for part in ast.literal_eval(identifier[1:])])
        return int(identifier[1:], 16) if identifier[1:] else None
    except (ValueError, TypeError, SyntaxError):  # a user's own text may start so
        return identifier


cdef uint64_t hash_text(str text) noexcept:
    cdef uint64_t bits = 1
    cdef Py_UCS4 letter
    for letter in text:
        bits = (bits ^ <uint64_t>letter) * 0x100000001B3ULL
    return mix_bits(bits)


cdef uint64_t hash_number(double number) noexcept:
    cdef uint64_t bits = 0
    memcpy(&bits, &number, sizeof(double))
    return bits


cdef uint64_t hash_vector(bytes vector) noexcept:
    cdef uint64_t total = 0
    cdef Py_ssize_t j
    for j in range(length_of(vector)):
        if not isnan(entries_of(vector)[j]):
            total += mix_bits(hash_number(entries_of(vector)[j]) + <uint64_t>j)
    return total


cdef uint64_t hash_entry(str key, uint64_t bits) noexcept:
    return mix_bits(hash_text(key) + bits)


cdef uint64_t hash_value(str key, object value) except? 0:
    """One key's part of a fingerprint. A short vector has none, since its positions have theirs."""
    if type(value) is bytes:
        return hash_entry(key, hash_vector(value)) if is_embedding(value, False) else 0
    if is_number(value):
        return hash_entry(key, hash_number(value))
    return hash_entry(key, hash_text(value if type(value) is str else "\0".join(value)))


cdef int64_t fingerprint(dict values) except -1:
    """Hash the values, with the same result in every process and for any order of the keys."""
    cdef uint64_t total = 0
    for key, value in values.items():
        total += hash_value(key, value)
    return total >> 1


@cython.final
cdef class Offer:
    """A parsed offer: each action's label as given, its identifier, and its features or None.

    A label that is given twice counts once. If `all_scalar` is true, no action's features hold tags
    or vectors.
    """

    def __cinit__(self, given, frozenset by_position):
        cdef Py_ssize_t slot
        cdef bint distinct
        if type(given) is not list and type(given) is not dict:
            given = as_list_or_dict(given)
        if len(given) > MAX_OFFERED:
            raise ValueError(f"the offer has over {MAX_OFFERED:,} actions: give a shortlist")
        if not given:
            raise ValueError("the offer is empty: give at least one action")
        self.labels, self.all_scalar, distinct = list(given), True, type(given) is dict
        self.features = list((<dict>given).values()) if distinct else [None] * len(self.labels)
        if len(self.features) != len(self.labels):
            raise RuntimeError("another thread has changed the offer: give each its own")
        self.identifiers = [identifier_of(label) for label in self.labels]
        for slot in range(len(self.identifiers)):
            distinct &= self.identifiers[slot] is self.labels[slot]
            if (features := self.features[slot]) is not None:
                if (values := plain_copy(features)) is None:
                    values = flatten(
                        features, f"offer[{self.labels[slot]!r:.60}]", by_position, True)
                    self.all_scalar = False
                self.features[slot] = values
        if not distinct and len(set(self.identifiers)) < len(self.identifiers):
            self.keep_distinct()

    cdef int keep_distinct(self) except -1:
        cdef dict first = {}
        for slot, identifier in enumerate(self.identifiers):
            first.setdefault(identifier, slot)
        self.identifiers = list(first)
        self.labels = [self.labels[slot] for slot in first.values()]
        self.features = [self.features[slot] for slot in first.values()]
        return 0

    cdef int remove(self, Py_ssize_t slot) except -1:
        del self.labels[slot], self.identifiers[slot], self.features[slot]
        return 0


cdef object as_list_or_dict(object given):
    if isinstance(given, Mapping):
        return dict(given.items())
    if hasattr(type(given), "columns"):
        if not (hasattr(given, "to_dict") and getattr(given, "index", None) is not None):
            raise ValueError(
                "the offer is a table without a label for each row: use pandas' set_index, or "
                "give a mapping from label to features")
        return given[~given.index.duplicated()].to_dict("index")
    if isinstance(given, (str, bytes)) or not isinstance(given, Iterable):
        raise TypeError(
            "the offer must be a list of labels, or a mapping from label to features, not "
            f"{given!r:.60}")
    labels = list(itertools.islice(given, MAX_OFFERED + 1))
    if isinstance(given, (set, frozenset)):  # whose order differs from process to process
        labels = [labels[i] for _, i in sorted(
            [(ascii(identifier_of(label)), i) for i, label in enumerate(labels)])]
    return labels
