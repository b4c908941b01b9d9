from libc.stdint cimport uint8_t


cdef void mix(double *logits, const double *noise, const uint8_t *allowed, Py_ssize_t n_actions,
              double *probabilities) noexcept nogil
