# The order is that of retire.objective.loss.LOSSES.
cdef enum:
    HUBER
    PSEUDO_HUBER
    LOG_COSH
    SMOOTH_HUBER3
    SMOOTH_HUBER4

cdef struct Loss:
    int kind
    double tau
    double gamma

cdef void fill_score(Loss loss, Py_ssize_t n, const double* resid, double* out) noexcept nogil
cdef void fill_curvature(Loss loss, Py_ssize_t n, const double* resid, double* out) noexcept nogil
