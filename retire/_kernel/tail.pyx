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

# The rows whose score depends on gamma, the outliers last.
cdef struct Tail:
    Loss loss
    Py_ssize_t size
    Py_ssize_t n_genuine
    double* resid
    double* weights
    double* score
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


cdef Py_ssize_t lowest_gap(const double* sizes, Py_ssize_t last) noexcept nogil:
    """The largest j <= last with a gap after the first j of the descending `sizes`, or 0."""
    cdef Py_ssize_t j
    for j in range(last, 0, -1):
        if sizes[j - 1] > MIN_GAP * sizes[j] and sizes[j - 1] > exp(GAP_RARITY / j) * sizes[j]:
            return j
    return 0


cdef Shift shift_at(Tail* tail, double gamma) noexcept nogil:
    cdef double lost = 0, pull = 0, squares = tail.rest, outlying = 0
    cdef double term, loss, losses = 0, error
    cdef Py_ssize_t i
    fill_score(Loss(tail.loss.kind, tail.loss.tau, gamma), tail.size, tail.resid, tail.score)
    for i in range(tail.size):
        term = tail.weights[i] * tail.score[i]
        if i < tail.n_genuine:
            loss = tail.weights[i] * side(tail.loss.tau, tail.resid[i]) * tail.resid[i] - term
            lost += loss
            losses += loss * loss
            squares += term * term
        else:
            pull += term
            outlying += term * term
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


cdef void gather(
    Tail* tail, Py_ssize_t n, const double* resid, const double* weights, double bend
) noexcept nogil:
    """Copy the rows beyond `bend`, for which `tail` has room, and sum up the others."""
    cdef double size, term, rest = 0, tilt = tail.loss.tau - 0.5
    cdef Py_ssize_t i, count = 0
    for i in range(n):
        size = fabs(resid[i])
        if size > bend:
            tail.resid[count], tail.weights[count] = resid[i], weights[i]
            count += 1
        else:
            term = weights[i] * (resid[i] / 2 + tilt * size)  # side * resid, without a branch
            rest += term * term
    tail.size, tail.rest = count, rest


cdef void set_outliers_apart(Tail* tail, double bound, double cut) noexcept nogil:
    cdef Py_ssize_t i, at = 0
    for i in range(tail.size):
        if fabs(tail.resid[i]) <= bound:
            tail.resid[i] = copysign(min(fabs(tail.resid[i]), cut), tail.resid[i])
            tail.resid[at], tail.resid[i] = tail.resid[i], tail.resid[at]
            tail.weights[at], tail.weights[i] = tail.weights[i], tail.weights[at]
            at += 1
    tail.n_genuine = at


cdef double find_outliers(Tail* tail, Py_ssize_t n, Clipping* found) noexcept nogil:
    """Fill in what the clipped rows' ranks tell. Return the size at which residuals are cut."""
    cdef double* sizes = tail.score
    cdef Py_ssize_t i, clipped = 0, gap
    for i in range(tail.size):
        if fabs(tail.resid[i]) > tail.loss.gamma:
            sizes[clipped] = fabs(tail.resid[i])
            found.clipped_share += tail.weights[i]
            clipped += 1
    qsort(sizes, clipped, sizeof(double), descending)
    sizes[clipped] = tail.loss.gamma
    gap = found.n_outliers = lowest_gap(sizes, min(clipped, <Py_ssize_t>(MOST_OUTLIERS * n)))
    if gap > 0:
        found.bound = sqrt(sizes[gap - 1]) * sqrt(sizes[gap])
    found.is_firm = clipped - gap >= ENOUGH_ROWS
    if clipped - gap > max(MOST_CLIPPED * n, FEW):
        found.wanted_gamma = sizes[gap + max(<Py_ssize_t>(MOST_CLIPPED * n / 4), 1)]
    # One row alone cannot show that a tail is genuine.
    return sizes[min(max(gap, 1), clipped)]


cdef int assess(
    Loss loss, Py_ssize_t n, const double* resid, const double* weights, Clipping* found
) except -1 nogil:
    """Judge the fit that left these residuals."""
    cdef double bend = loss.gamma if loss.kind == HUBER else -1, cut
    cdef Tail tail = Tail(loss, 0, 0, NULL, NULL, NULL, 0)
    cdef Shift shift
    found[0] = Clipping(0, 0, 0, INFINITY, loss.gamma, 0, False)
    tail.size = n
    if loss.kind == HUBER:
        tail.size -= <Py_ssize_t>simd.count_below(n, resid, nextafter(bend, INFINITY))
        tail.size += <Py_ssize_t>simd.count_below(n, resid, -bend)
    if tail.size == 0:
        return 0
    tail.resid = <double*>malloc((3 * tail.size + 1) * sizeof(double))
    if tail.resid == NULL:
        with gil:
            raise MemoryError()
    tail.weights, tail.score = tail.resid + tail.size, tail.resid + 2 * tail.size
    gather(&tail, n, resid, weights, bend)
    cut = find_outliers(&tail, n, found)
    set_outliers_apart(&tail, found.bound, cut)
    shift = shift_at(&tail, loss.gamma)
    found.bias, found.drag = fabs(shift.bias), shift.drag
    found.is_firm |= shift.breadth >= ENOUGH_BREADTH
    if found.is_firm and found.bias > max(HARMLESS, CLEAR_GAIN * found.drag):
        found.wanted_gamma = max(found.wanted_gamma, raised_gamma(&tail, shift.bias))
    free(tail.resid)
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
