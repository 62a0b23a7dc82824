"""The gap that sets outliers apart, and how far clipping shifts the height of a penalised fit.

docs/method.md defines each quantity. `solvers/clipping.py` judges an unpenalised fit term by term.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, nextafter, sqrt
from libc.stdlib cimport free, malloc, qsort

from retire._kernel.linalg cimport simd
from retire._kernel.loss cimport HUBER, fill_score

import numpy as np

# Under a power tail of index a, j log(a_j / a_(j+1)) is exponential with mean 1 / a. So with a
# finite variance it passes GAP_RARITY once in 3,000 times, at the most.
cdef double GAP_RARITY = 4
cdef double MIN_GAP = 2  # wealth data has genuine ratios of 1.5
cdef double MOST_OUTLIERS = 0.25  # a larger group is a mode of the response
cdef double HARMLESS = 1  # standard errors
cdef double GOAL = 0.1  # standard errors, which cost no coverage worth the name
cdef double RAMP = 9  # the goal falls from HARMLESS this fast, so gamma is continuous in the data
cdef double CLEAR_GAIN = 1.2  # of the bias over the outliers' drag, without which gamma stays
# Both tails can be cut short with no shift of the height. The slopes still suffer, if the rows
# clipped are over this share and count. Gamma then rises until a quarter as many are.
cdef double MOST_CLIPPED = 0.2
cdef Py_ssize_t FEW = 5
# In a small sample two or three extreme rows can make up the whole bias, and they cannot show that
# a tail is genuine. Below this many clipped rows, the bias must be as broad as five equal rows'.
cdef Py_ssize_t ENOUGH_ROWS = 20
cdef double ENOUGH_BREADTH = 5
cdef int MAX_DOUBLINGS = 200  # more than any residuals span
cdef int HALVINGS = 34  # to ten digits

HARMLESS_BIAS, MAX_OUTLIER_SHARE, GAP_RATIO = HARMLESS, MOST_OUTLIERS, MIN_GAP
MAX_CLIPPED_SHARE, FEW_ROWS = MOST_CLIPPED, FEW
FIRM_ROWS, FIRM_BREADTH = ENOUGH_ROWS, ENOUGH_BREADTH

cdef struct Row:
    double resid
    double weight
    double square  # of the weight
    double count

# Residuals that may each stand for several rows. Without `counts`, each is one.
cdef struct Sample:
    Py_ssize_t size
    const double* resid
    const double* weights
    const double* squares
    const double* counts
    double n_rows

cdef struct Size:
    double value
    double count  # of the rows that are at least as large

# The rows whose score depends on gamma, the outliers last.
cdef struct Tail:
    Loss loss
    Py_ssize_t size
    Py_ssize_t n_genuine
    Row* rows
    double* score
    Size* sizes
    double rest  # the other rows' sum of squared scores

cdef struct Shift:
    double bias  # in standard errors, like the drag
    double drag
    double breadth  # the number of equal rows that would give so certain a bias


cdef inline double side(double tau, double r) noexcept nogil:
    return 1 - tau if r < 0 else tau


cdef int descending(const void* first, const void* second) noexcept nogil:
    cdef double a = (<const double*>first)[0], b = (<const double*>second)[0]
    return (a < b) - (a > b)


cdef Py_ssize_t lowest_gap(const Size* sizes, Py_ssize_t last, double most) noexcept nogil:
    """The largest j <= last with a gap after the first j sizes and up to `most` rows, or 0."""
    cdef Py_ssize_t j
    cdef Size above
    for j in range(last, 0, -1):
        above = sizes[j - 1]
        if above.count <= most and above.value > MIN_GAP * sizes[j].value:
            if above.value > exp(GAP_RARITY / above.count) * sizes[j].value:
                return j
    return 0


cdef Shift shift_at(Tail* tail, double gamma) noexcept nogil:
    cdef double lost = 0, pull = 0, squares = tail.rest, outlying = 0
    cdef double score, loss, losses = 0, error
    cdef Row* row
    cdef Py_ssize_t i
    for i in range(tail.size):
        tail.score[i] = tail.rows[i].resid
    fill_score(Loss(tail.loss.kind, tail.loss.tau, gamma), tail.size, tail.score, tail.score)
    for i in range(tail.size):
        row, score = tail.rows + i, tail.score[i]
        if i < tail.n_genuine:
            loss = side(tail.loss.tau, row.resid) * row.resid - score
            lost += row.weight * loss
            losses += row.square * loss * loss
            squares += row.square * score * score
        else:
            pull += row.weight * score
            outlying += row.square * score * score
    error = sqrt(squares + outlying)
    if error == 0:
        return Shift(0, 0, 0)
    # Outliers on both sides cancel in the mean, but still shake the slopes.
    pull = max(fabs(pull), sqrt(outlying))
    return Shift(lost / error, pull / error, lost * lost / losses if losses > 0 else 0)


cdef inline bint suffices(Tail* tail, double gamma, double sign, double goal) noexcept nogil:
    """Whether the bias has fallen to its goal, or to the outliers' drag, which grows with gamma."""
    cdef Shift shift = shift_at(tail, gamma)
    return sign * shift.bias <= max(goal, shift.drag)


cdef double raised_gamma(Tail* tail, double bias) noexcept nogil:
    cdef double goal = max(GOAL, HARMLESS - RAMP * (fabs(bias) - HARMLESS))
    cdef double low = tail.loss.gamma, sign = copysign(1, bias), high, middle
    cdef int step
    for step in range(MAX_DOUBLINGS):
        if suffices(tail, 2 * low, sign, goal):
            break
        low *= 2
    high = 2 * low
    for step in range(HALVINGS):
        middle = (low + high) / 2
        if suffices(tail, middle, sign, goal):
            high = middle
        else:
            low = middle
    return high


cdef void gather(Tail* tail, Sample sample, double bend) noexcept nogil:
    """Copy the rows beyond `bend`, for which `tail` has room, and sum up the others."""
    cdef double size, square, term, rest = 0, tilt = tail.loss.tau - 0.5
    cdef const double* resid = sample.resid
    cdef bint is_binned = sample.counts != NULL
    cdef Py_ssize_t i, count = 0
    for i in range(sample.size):
        size = fabs(resid[i])
        square = sample.squares[i] if is_binned else sample.weights[i] * sample.weights[i]
        if size > bend:
            tail.rows[count] = Row(
                resid[i], sample.weights[i], square, sample.counts[i] if is_binned else 1
            )
            count += 1
        else:
            term = resid[i] / 2 + tilt * size  # side * resid, without a branch
            rest += square * term * term
    tail.size, tail.rest = count, rest


cdef void set_outliers_apart(Tail* tail, double bound, double cut) noexcept nogil:
    cdef Py_ssize_t i, at = 0
    for i in range(tail.size):
        if fabs(tail.rows[i].resid) <= bound:
            tail.rows[i].resid = copysign(min(fabs(tail.rows[i].resid), cut), tail.rows[i].resid)
            tail.rows[at], tail.rows[i] = tail.rows[i], tail.rows[at]
            at += 1
    tail.n_genuine = at


cdef double find_outliers(Tail* tail, double n_rows, Clipping* found) noexcept nogil:
    """Fill in what the clipped rows' ranks tell. Return the size at which residuals are cut."""
    cdef Size* sizes = tail.sizes
    cdef Py_ssize_t i, last = 0, gap
    cdef double clipped = 0, rank
    for i in range(tail.size):
        if fabs(tail.rows[i].resid) > tail.loss.gamma:
            sizes[last] = Size(fabs(tail.rows[i].resid), tail.rows[i].count)
            found.clipped_share += tail.rows[i].weight
            last += 1
    qsort(sizes, last, sizeof(Size), descending)
    for i in range(last):
        clipped = sizes[i].count = clipped + sizes[i].count
    sizes[last] = Size(tail.loss.gamma, INFINITY)
    gap = lowest_gap(sizes, last, MOST_OUTLIERS * n_rows)
    if gap > 0:
        found.n_outliers = <Py_ssize_t>sizes[gap - 1].count
        found.bound = sqrt(sizes[gap - 1].value) * sqrt(sizes[gap].value)
    found.is_firm = clipped - found.n_outliers >= ENOUGH_ROWS
    if clipped - found.n_outliers > max(MOST_CLIPPED * n_rows, FEW):
        i, rank = gap, found.n_outliers + max(<Py_ssize_t>(MOST_CLIPPED * n_rows / 4), 1)
        while sizes[i].count <= rank:
            i += 1
        found.wanted_gamma = sizes[i].value
    # One row alone cannot show that a tail is genuine.
    return sizes[min(max(gap, 1), last)].value


cdef int assess(
    Loss loss, Py_ssize_t n, const double* resid, const double* weights, Clipping* found
) except -1 nogil:
    """Judge the fit that left these residuals."""
    return assess_sample(loss, Sample(n, resid, weights, NULL, NULL, n), found)


cdef int assess_sample(Loss loss, Sample sample, Clipping* found) except -1 nogil:
    cdef Py_ssize_t n = sample.size
    cdef const double* resid = sample.resid
    cdef double bend = loss.gamma if loss.kind == HUBER else -1, cut
    cdef Tail tail = Tail(loss, n, 0, NULL, NULL, NULL, 0)
    cdef Shift shift
    found[0] = Clipping(0, 0, 0, INFINITY, loss.gamma, 0, False)
    if loss.kind == HUBER:
        tail.size -= <Py_ssize_t>simd.count_below(n, resid, nextafter(bend, INFINITY))
        tail.size += <Py_ssize_t>simd.count_below(n, resid, -bend)
    if tail.size == 0:
        return 0
    tail.rows = <Row*>malloc((tail.size + 1) * (sizeof(Row) + sizeof(Size)))
    if tail.rows == NULL:
        with gil:
            raise MemoryError()
    tail.sizes = <Size*>(tail.rows + tail.size)
    tail.score = <double*>tail.sizes  # which are done with before any score is needed
    gather(&tail, sample, bend)
    cut = find_outliers(&tail, sample.n_rows, found)
    set_outliers_apart(&tail, found.bound, cut)
    shift = shift_at(&tail, loss.gamma)
    found.bias, found.drag = fabs(shift.bias), shift.drag
    found.is_firm |= shift.breadth >= ENOUGH_BREADTH
    if found.is_firm and found.bias > max(HARMLESS, CLEAR_GAIN * found.drag):
        found.wanted_gamma = max(found.wanted_gamma, raised_gamma(&tail, shift.bias))
    free(tail.rows)
    return 0


def assess_tail(
    int kind, double tau, double gamma, const double[::1] resid, const double[::1] weights
):
    """Return the fields of a `Clipping`."""
    cdef Clipping found
    if weights.shape[0] != resid.shape[0]:
        raise ValueError("weights needs one value per residual")
    with nogil:
        assess(Loss(kind, tau, gamma), resid.shape[0], &resid[0], &weights[0], &found)
    return found


def assess_bins(int kind, double tau, double gamma, const double[:, ::1] bins):
    """The same for bins of residuals: their means, weights, sums of squared weights, and counts."""
    cdef Clipping found
    if bins.shape[0] != 4:
        raise ValueError("bins needs four rows")
    cdef Sample sample = Sample(
        bins.shape[1], &bins[0, 0], &bins[1, 0], &bins[2, 0], &bins[3, 0],
        simd.total(bins.shape[1], &bins[3, 0]),
    )
    assess_sample(Loss(kind, tau, gamma), sample, &found)
    return found


def largest_sizes(const double[::1] values, counts, double center, double least):
    """The distances from `center` that exceed `least`, and then the next, in descending order.

    Beside each is the number of rows that are at least as far. `counts` has the rows that each
    value stands for, or is None for one each.
    """
    cdef Py_ssize_t i, found = 0
    cdef double size, following = 0
    places = np.empty(values.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] place = places
    with nogil:
        for i in range(values.shape[0]):
            size = fabs(values[i] - center)
            if size > least:
                place[found] = i
                found += 1
            elif size > following:
                following = size
    places, result = places[:found], np.empty((found + 1, 2))
    sizes = np.abs(np.asarray(values)[places] - center)
    order = np.argsort(-sizes)
    result[:found, 0] = sizes[order]
    result[:found, 1] = np.arange(1, found + 1) if counts is None else counts[places[order]].cumsum()
    result[found] = following, INFINITY
    return result


def first_ordinary(const double[:, ::1] sizes, double most):
    """The line of `largest_sizes` that follows the lowest gap with up to `most` rows above it, or 0."""
    return lowest_gap(<const Size*>&sizes[0, 0], sizes.shape[0] - 1, most)


def moments(const double[::1] values, const double[::1] shares):
    """The weighted mean and standard deviation, with no temporary."""
    cdef Py_ssize_t n = values.shape[0]
    if shares.shape[0] != n:
        raise ValueError("shares needs one value per value")
    cdef double mean = simd.dot(n, &values[0], &shares[0])
    return mean, sqrt(max(simd.dot3(n, &values[0], &values[0], &shares[0]) - mean * mean, 0.0))
