from libc.stdint cimport int16_t, int32_t


cdef extern from "kernels.h" nogil:
    enum:
        PANEL "MLMDP_PANEL"
        BAND "MLMDP_BAND"
        BLOCK "MLMDP_BLOCK"

    ctypedef struct Kernels "mlmdp_kernels":
        const char *name
        void (*load)(const double *, size_t, size_t, size_t, double *, double *) noexcept nogil
        double (*dot)(const double *, const double *, size_t) noexcept nogil
        void (*axpy)(double, const double *, size_t, double *) noexcept nogil
        void (*dots)(const double *, const int32_t *, const double *, const int32_t *,
                     size_t, size_t, double *) noexcept nogil
        void (*matvec)(const double *, size_t, size_t, const double *, size_t,
                       double *) noexcept nogil
        void (*upper_bounds)(const double *, const int32_t *, const double *, const int32_t *,
                             const double *, double, size_t, size_t, double *) noexcept nogil
        void (*downdate_norms)(const double *, const double *, size_t, size_t, double *,
                               size_t) noexcept nogil
        void (*downdate_bounds)(const double *, const double *, const double *, double *, double,
                                size_t, double *) noexcept nogil
        void (*maxima)(const double *, const int32_t *, size_t, double, double,
                       double *) noexcept nogil
        void (*scatter)(const double *, const double *, const int32_t *, const int32_t *,
                        size_t, size_t, double *) noexcept nogil
        void (*sparse_sums)(const double *, const int32_t *, const int32_t *, size_t,
                            const double *, double *) noexcept nogil
        void (*sparse_maxima)(const double *, const int32_t *, const double *, const double *,
                              size_t, size_t, const double *, double, double, double,
                              double *) noexcept nogil
        void (*add_exactly)(const double *, size_t, const double *, double, size_t,
                            double *) noexcept nogil
        void (*norms)(const double *, const double *, size_t, size_t, double *,
                      size_t) noexcept nogil
        void (*multiply)(const double *, const double *, size_t, double *) noexcept nogil
        void (*rank_one)(const double *, size_t, double *) noexcept nogil
        void (*rank_k)(const double *, size_t, size_t, double *) noexcept nogil
        void (*add_rows)(const double *, const double *, size_t, size_t, double *) noexcept nogil
        void (*add_lower_rows)(const double *, const double *, const int32_t *, size_t,
                               double *) noexcept nogil
        void (*round_up)(const double *, size_t, double, double *) noexcept nogil
        void (*relu_fourier)(const double *, const int32_t *, const double *, size_t, size_t,
                             size_t, double, double *) noexcept nogil
        void (*asinh)(double *, size_t) noexcept nogil
        void (*to_shorts)(const double *, size_t, int16_t *) noexcept nogil
        void (*short_dots)(const int16_t *, const double *, size_t, size_t, const double *, size_t,
                           double *) noexcept nogil
        void (*short_sums)(const int16_t *, const double *, size_t, size_t, const double *,
                           const int32_t *, double *) noexcept nogil
        void (*short_gram)(const int16_t *, const int32_t *, int32_t, size_t, size_t, size_t,
                           size_t, int32_t *, double *) noexcept nogil
        void (*panel_dots)(const float *, const float *, size_t, float *) noexcept nogil
        void (*panel_norms)(const float *, const float *, size_t, float *) noexcept nogil

    void prefetch "MLMDP_PREFETCH"(const void *address)
    Py_ssize_t stride_of "mlmdp_stride"(size_t p)
    Py_ssize_t matrix_size "mlmdp_matrix_size"(size_t stride)
    Py_ssize_t gram_scratch "mlmdp_gram_scratch"(size_t stride)
    double shorten "mlmdp_shorten"(double x)
    Py_ssize_t entry "mlmdp_entry"(size_t i, size_t j)


cdef extern from *:
    """
    #define MLMDP_TOLERANCE 1e-9
    #define MLMDP_LARGEST 1e100
    """
    # Numbers within this relative distance count as equal, both at thresholds and in ties.
    const double TOLERANCE "MLMDP_TOLERANCE"
    # The largest reward, feature or value allowed. Sums of its square cannot overflow.
    const double LARGEST "MLMDP_LARGEST"


cdef inline Py_ssize_t symmetric_entry(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """The place of (i, j) in a symmetric matrix, whose lower triangle is always stored."""
    return entry(max(i, j), min(i, j))


cdef const Kernels *active() except NULL
