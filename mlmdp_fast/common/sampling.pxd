# Random numbers from NumPy's bit generator.

from libc.math cimport M_PI, cos, log, sqrt
from numpy.random cimport bitgen_t


cdef inline double uniform(bitgen_t *random) noexcept nogil:
    return random.next_double(random.state)


cdef inline double box_muller(double first, double second) noexcept nogil:
    """A standard normal number, from two uniform ones."""
    return sqrt(-2 * log(1 - first)) * cos(2 * M_PI * second)


cdef inline double normal(bitgen_t *random) noexcept nogil:
    cdef double first = uniform(random)
    return box_muller(first, uniform(random))
