from cpython.ref cimport PyObject

from mlmdp_fast.lsvi.plan cimport Plan


cdef double noise_ratio(Plan plan, PyObject **stores, Py_ssize_t n_actions, double after_end,
                        double span) noexcept nogil
