"""Counts, extremes and weighted moments of the values between given edges."""

N_FIELDS = 6


def add_to_bins(
    const double[::1] edges, const double[::1] values, const double[::1] weights,
    double[:, ::1] table,
):
    """Row k of `table` is for edges[k] <= value < edges[k + 1], and the first also for any below.

    It has the count, the least and the greatest, and then the sums of w, w u and w u^2, where
    u = value - edges[k].
    """
    cdef Py_ssize_t i, k, size, half
    cdef double value, weight, u
    cdef double* row
    if weights.shape[0] != values.shape[0] or table.shape[0] != edges.shape[0]:
        raise ValueError("weights needs one value per value, and table a row per edge")
    with nogil:
        for i in range(values.shape[0]):
            value, weight, k, size = values[i], weights[i], 0, edges.shape[0]
            while size > 1:  # bisection, with no branch to mispredict
                half = size // 2
                k += half * (edges[k + half] <= value)
                size -= half
            row, u = &table[k, 0], value - edges[k]
            row[1] = min(row[1], value) if row[0] else value
            row[2] = max(row[2], value) if row[0] else value
            row[0] += 1
            row[3] += weight
            row[4] += weight * u
            row[5] += weight * u * u
