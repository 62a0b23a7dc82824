"""What clipping does to a fit: which rows are outliers, and how far the others' tail is cut short.

docs/method.md defines each quantity.
"""

from libc.math cimport INFINITY, copysign, exp, fabs, nextafter, sqrt
from libc.stdlib cimport free, malloc, qsort

from retire._kernel cimport simd
from retire._kernel.loss cimport HUBER, fill_score

# Under a power tail of index a, j log(a_j / a_(j+1)) is exponential with mean 1 / a. So with a
# finite variance it passes GAP_RARITY once in 3,000 times, at the most.
cdef double GAP_RARITY = 4
cdef double MIN_GAP = 2  # wealth data has genuine ratios of 1.5
cdef double MOST_OUTLIERS = 0.25  # a larger group is a mode of the response
cdef double HARMLESS = 1  # standard errors
cdef double GOAL = 0.1  # standard errors, which cost no coverage worth the name
cdef double RAMP = 9  # the goal falls from HARMLESS this fast, so gamma is continuous in the data
cdef double CLEAR_GAIN = 1.2  # of the bias over the outliers' drag, without which gamma stays
# Both tails can be cut short with no shift of the level. The slopes still suffer, if the rows
# clipped are over this share and count. Gamma then rises until a quarter as many are.
cdef double MOST_CLIPPED = 0.2
cdef Py_ssize_t FEW = 5
# In a small sample two or three extreme rows can make up the whole bias, and they cannot show that
# a tail is genuine. Below this many clipped rows, the bias must be as broad as five equal rows'.
cdef Py_ssize_t ENOUGH_ROWS = 20
cdef double ENOUGH_BREADTH = 5
cdef int MAX_DOUBLINGS = 200  # more than any residuals span
cdef int HALVINGS = 34  # to ten digits

HARMLESS_BIAS, MAX_OUTLIER_SHARE = HARMLESS, MOST_OUTLIERS
MAX_CLIPPED_SHARE, FEW_ROWS = MOST_CLIPPED, FEW

# A row may stand for several: `square` is then the sum of their squared weights.
cdef struct Row:
    double resid
    double weight
    double square
    double count

cdef struct Size:
    double value
    double count  # of the rows of this size, and once sorted of those at least as large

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
    outlying = max(outlying, 0.0)
    error = sqrt(max(squares, 0.0) + outlying)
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


cdef void gather(
    Tail* tail, Py_ssize_t n, const double* resid, const double* weights, const double* squares,
    const double* counts, double bend,
) noexcept nogil:
    """Copy the rows beyond `bend`, for which `tail` has room, and sum up the others."""
    cdef double size, square, term, rest = 0, tilt = tail.loss.tau - 0.5
    cdef Py_ssize_t i, count = 0
    for i in range(n):
        size, square = fabs(resid[i]), squares[i] if squares else weights[i] * weights[i]
        if size > bend:
            tail.rows[count] = Row(resid[i], weights[i], square, counts[i] if counts else 1)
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
    return assess_rows(loss, n, resid, weights, NULL, NULL, found)


cdef int assess_rows(
    Loss loss, Py_ssize_t n, const double* resid, const double* weights, const double* squares,
    const double* counts, Clipping* found,
) except -1 nogil:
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
    gather(&tail, n, resid, weights, squares, counts, bend)
    cut = find_outliers(&tail, simd.total(n, counts) if counts else n, found)
    set_outliers_apart(&tail, found.bound, cut)
    shift = shift_at(&tail, loss.gamma)
    found.bias, found.drag = fabs(shift.bias), shift.drag
    found.is_firm |= shift.breadth >= ENOUGH_BREADTH
    if found.is_firm and found.bias > max(HARMLESS, CLEAR_GAIN * found.drag):
        found.wanted_gamma = max(found.wanted_gamma, raised_gamma(&tail, shift.bias))
    free(tail.rows)
    return 0


def assess_tail(
    int kind, double tau, double gamma, const double[::1] resid, const double[::1] weights,
    const double[::1] squares=None, const double[::1] counts=None,
):
    """Return the fields of a `Clipping`. Give both `squares` and `counts`, or neither."""
    cdef Clipping found
    cdef const double* each_square = NULL
    cdef const double* each_count = NULL
    if weights.shape[0] != resid.shape[0]:
        raise ValueError("weights needs one value per residual")
    if counts is not None:
        if not len(squares) == len(counts) == len(resid):
            raise ValueError("squares and counts need one value per residual")
        each_square, each_count = &squares[0], &counts[0]
    with nogil:
        assess_rows(
            Loss(kind, tau, gamma), resid.shape[0], &resid[0], &weights[0], each_square,
            each_count, &found,
        )
    return found
