from mlmdp_fast.common.ridge cimport Ridge
from mlmdp_fast.lsvi.sample_store cimport SampleStore


cdef void rescale_sums(Ridge ridge, Py_ssize_t column, double factor) noexcept nogil
cdef void rescale_store(SampleStore store, Py_ssize_t column, double factor) noexcept nogil
