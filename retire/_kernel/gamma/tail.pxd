from retire._kernel.loss cimport Loss

# The fields of retire.objective.gamma.Clipping.
cdef struct Clipping:
    double bias
    double drag
    Py_ssize_t n_outliers
    double bound
    double wanted_gamma
    double clipped_share
    bint is_firm

cdef int assess(
    Loss loss, Py_ssize_t n, const double* resid, const double* weights, Clipping* found
) except -1 nogil
