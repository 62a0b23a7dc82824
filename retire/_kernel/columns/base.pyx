"""What the kernel may ask of its one standardised copy of the design.

Below, Z is the (p, n) array of those columns. Only the subclasses know how it is stored.
"""

from retire._kernel.linalg cimport simd

import numpy as np

cdef enum:
    LINE = 8  # doubles in a cache line
    CACHE_SET = 256  # doubles between addresses that compete for one cache set


def aligned_empty(Py_ssize_t count, Py_ssize_t length):
    """Return a (count, >= length) array whose rows start on cache lines."""
    cdef Py_ssize_t stride = (length + LINE - 1) // LINE * LINE
    if stride % CACHE_SET == 0:
        stride += LINE
    buffer = np.empty(count * stride + LINE)
    cdef double[::1] view = buffer
    cdef Py_ssize_t skip = (LINE - (<size_t>&view[0] // sizeof(double)) % LINE) % LINE
    return buffer[skip:skip + count * stride].reshape(count, stride)


cdef class Columns:
    """The columns of a sample, as (x - center) / scale.

    They have unit mean square under the sample's weights. They are centred if `constant` names a
    column (else it is -1); that column becomes 1 or -1. Any other without variation becomes zeros,
    with scale 0. `entries` is the mean number of values stored for a column. They are `is_scattered`
    if they are so many and short that finding one costs more than reading it.
    """

    def __init__(self, Py_ssize_t n, center, scale, Py_ssize_t constant, double constant_value):
        self.n, self.p, self.entries = n, len(center), n
        self.center, self.scale, self.centers, self.scales = center, scale, center, scale
        self.constant, self.constant_value = constant, constant_value

    def original_units(self, coef, double offset=0):
        """Turn each row of (m, p) coefficients of these columns into those of exog.

        The constant also raises each fit by `offset`.
        """
        params = np.array(coef, dtype=float, order="C").reshape(-1, self.p)
        cdef double[:, ::1] view = params
        cdef Py_ssize_t k
        for k in range(view.shape[0]):
            self.restore_units(&view[k, 0], offset)
        return params

    def fitted(self, const Py_ssize_t[::1] which, coef):
        """coef @ Z[which]"""
        spread, result = np.zeros(self.p), np.empty(self.n)
        spread[which] = coef
        cdef double[::1] factors = spread, out = result
        with nogil:
            self.combine(&which[0], which.shape[0], &factors[0], &out[0])
        return result

    def correlated(self, const Py_ssize_t[::1] which, const double[::1] vector):
        """Z[which] @ vector"""
        if vector.shape[0] != self.n:
            raise ValueError("vector needs one value per row")
        result = np.empty(self.p)
        cdef double[::1] out = result
        with nogil:
            self.correlate(&which[0], which.shape[0], &vector[0], &out[0])
        return result[which]

    def cross_products(self, const Py_ssize_t[:, ::1] sets, const double[::1] weights):
        """Z[which] @ diag(weights) @ Z[which].T, for each row `which` of `sets`."""
        if weights.shape[0] != self.n:
            raise ValueError("weights needs one value per row")
        cdef Py_ssize_t k, size = sets.shape[1]
        result = np.zeros((sets.shape[0], size, size))
        cdef double[:, :, ::1] lower = result
        with nogil:
            self.reserve_rows()
            for k in range(sets.shape[0]):
                self.add_cross_products(&sets[k, 0], 0, size, &weights[0], lower[k])
        return np.tril(result) + np.tril(result, -1).swapaxes(1, 2)

    cdef void reserve_workspace(self):
        if self.workspace is None:
            self.workspace = aligned_empty(3, self.n)

    cdef int reserve_rows(self) except -1 nogil:
        """Prepare for `read_rows` and `add_cross_products`."""
        return 0

    cdef int allow_rounding(self, bint is_allowed) except -1 nogil:
        """While it is allowed, `correlate` and `combine` may read the columns in single precision.

        Return whether they will.
        """
        return 0

    cdef object packed(self, which, is_idle):
        """If `is_scattered`: a compact copy of these columns, the idle ones last, and their order."""

    cdef void restore_units(self, double* coef, double offset) noexcept nogil:
        """`original_units` in place, for one row."""
        cdef Py_ssize_t j
        for j in range(self.p):
            if coef[j] != 0 and self.scales[j] > 0:
                coef[j] /= self.scales[j]
                offset -= coef[j] * self.centers[j]
        if self.constant >= 0:
            coef[self.constant] += offset / self.constant_value

    cdef void correlate(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* vector, double* out
    ) noexcept nogil:
        """out[which] = Z[which] @ vector"""

    cdef void combine(
        self, const Py_ssize_t* which, Py_ssize_t count, const double* coef, double* out
    ) noexcept nogil:
        """out = coef[which] @ Z[which], skipping zeros"""

    cdef void estimate_squares(self, const double* weights, double* out) noexcept nogil:
        """out = Z**2 @ weights, roughly. Over many rows, that is near the weights' sum."""
        cdef double total = simd.total(self.n, weights)
        cdef Py_ssize_t j
        for j in range(self.p):
            out[j] = total

    cdef void read_rows(
        self, const Py_ssize_t* which, Py_ssize_t count, const Py_ssize_t* rows,
        const double* factors, double[:, ::1] out, Py_ssize_t n_rows,
    ) noexcept nogil:
        """out = factors[:, None] * Z[which][:, rows].T"""

    cdef void add_cross_products(
        self, const Py_ssize_t* which, Py_ssize_t first, Py_ssize_t last, const double* weights,
        double[:, ::1] lower,
    ) noexcept nogil:
        """Add rows `first` to `last` of Z[which] diag(weights) Z[which]', up to the diagonal."""

    cdef double cross_cost(self, double k) noexcept nogil:
        """Measured cycles per column, for the cross-products of k columns."""
        return self.n * (2 + k / 20)

    cdef void add_rows(
        self, const Py_ssize_t* rows, Py_ssize_t count, double sign, const double* weights,
        const double* terms, double[:, ::1] lower, double[:, ::1] sums,
    ) noexcept nogil:
        """With R = Z[:, rows]: lower += sign * R diag(weights) R', and sums += (R @ terms).T

        `terms` is (count, 2), and `weights` are not negative.
        """

    cdef double row_cost(self) noexcept nogil:
        """Measured cycles per row, for that."""
        return self.p * (24 + self.p / 16.0)
