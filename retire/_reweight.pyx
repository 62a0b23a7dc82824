"""Iterative reweighting: a concave penalty at one alpha, as a sequence of weighted-l1 problems.

It is compiled, and takes several alphas a call, because a path's steps are so short that threads
would otherwise spend a third of their time on the GIL.
"""

cimport cython
from libc.math cimport hypot
from libc.string cimport memcmp, memcpy, memset

from retire._solver cimport Solver, Verdict

import numpy as np

cdef enum:
    MAX_ALPHAS = 25  # in one call


cdef inline double slope(
    const double* knots, Py_ssize_t n_knots, double strength, double size
) noexcept nogil:
    """The penalty's derivative p'(size). `knots` are pairs (size, p'), in units of `strength`."""
    cdef const double* low = knots
    cdef Py_ssize_t k
    cdef double share
    if size < low[0] * strength:
        return low[1] * strength
    for k in range(1, n_knots):
        if size < low[2] * strength:
            share = (size - low[0] * strength) / (low[2] - low[0])
            return low[1] * strength + (low[3] - low[1]) * share
        low += 2
    return low[1] * strength


def slopes(const double[:, ::1] knots, const double[::1] strengths, const double[::1] sizes):
    """The penalty's derivative at each size."""
    cdef Py_ssize_t j
    if strengths.shape[0] != sizes.shape[0]:
        raise ValueError("strengths needs one value per size")
    result = np.empty(sizes.shape[0])
    cdef double[::1] out = result
    for j in range(sizes.shape[0]):
        out[j] = slope(&knots[0, 0], knots.shape[0], strengths[j], sizes[j])
    return result


cdef inline Py_ssize_t group_of(Solver solver, Py_ssize_t j) noexcept nogil:
    return j if solver.point.groups is None else solver.point.groups.labels[j]


@cython.final
cdef class Reweighter:
    """Each step has its own solver: its solution lies nearer to that step's at the last alpha than
    to the step before.

    Parameters
    ----------
    first_step : Solver
    new_solver : callable
        Makes the solver of a later step.
    knots : (k, 2) array
        The corners of the penalty's derivative, which is linear between them and flat beyond.
    l1_weights, l2_weights, unit, barred : (p,) arrays
        The penalty per unit of alpha acts on coef * unit. `barred` is inf for columns left out.
    fixed_l2 : (p,) array
        A ridge on coef that does not change with alpha.
    offset : float
        What was subtracted from the response.
    first_gamma : float
        Where a collapsed gamma starts again.
    has_second_stage : bool
        Whether the caller acts on a collapsed gamma, and on one that clips too much.

    Attributes
    ----------
    n_nonzero : int
        The non-zero coefficients of the last fit's first step, or the groups of a group lasso.
    doubtful : Solver or None
        The last fit's last step, if its KKT residual may not prove that it is near the optimum.
    """

    cdef list solvers
    cdef size_t[::1] addresses  # of the solvers, since a list needs the GIL
    cdef const double[:, ::1] knots
    cdef double offset, first_gamma, gamma_tol
    cdef bint has_second_stage, in_doubt
    cdef Py_ssize_t n_steps, warm_steps, p, maxiter
    cdef const double[::1] l1_weights, l2_weights, fixed_l2, unit, barred
    cdef double[::1] l1, sizes
    cdef readonly Py_ssize_t n_nonzero

    def __init__(
        self, Solver first_step, new_solver, knots, Py_ssize_t n_steps,
        l1_weights, l2_weights, fixed_l2, unit, barred, double offset, double first_gamma,
        double gamma_tol, Py_ssize_t maxiter, bint has_second_stage,
    ):
        self.solvers = [first_step] + [new_solver() for _ in range(n_steps - 1)]
        self.addresses = np.array([<size_t><void*>each for each in self.solvers], dtype=np.uintp)
        self.knots, self.n_steps, self.warm_steps = knots, n_steps, 1
        self.l1_weights, self.l2_weights, self.fixed_l2 = l1_weights, l2_weights, fixed_l2
        self.unit, self.barred = unit, barred
        self.offset, self.first_gamma, self.p = offset, first_gamma, first_step.point.p
        self.gamma_tol, self.maxiter, self.has_second_stage = gamma_tol, maxiter, has_second_stage
        self.l1, self.sizes = np.empty((2, self.p))

    @property
    def last(self):
        """The solver of the last fit's last step."""
        return self.solvers[self.warm_steps - 1]

    @property
    def doubtful(self):
        return self.last if self.in_doubt else None

    def fit(self, const double[::1] alphas, double capacity, double tol):
        """Return a dict per alpha, up to the first fit that the caller must attend to.

        That is one with over `capacity` terms, a doubtful one, or one due for a second stage.
        """
        cdef Verdict verdicts[MAX_ALPHAS]
        cdef Py_ssize_t k, done = 0
        if alphas.shape[0] > MAX_ALPHAS:
            raise ValueError("too many alphas for one call")
        steps = np.empty((alphas.shape[0], self.n_steps, self.p))
        cdef double[:, :, ::1] params = steps
        with nogil:
            while done < alphas.shape[0]:
                self.fit_one(alphas[done], tol, &params[done, 0, 0], &verdicts[done])
                done += 1
                if self.n_nonzero > capacity or self.needs_attention(&verdicts[done - 1]):
                    break
        if done < alphas.shape[0]:
            steps = steps[:done].copy()  # the answers would keep the unused rows alive
        return [{"alpha": alphas[k], "steps": steps[k], **<dict>verdicts[k]} for k in range(done)]

    def fix_gamma(self, double gamma):
        """Set the gamma of solvers that have no rule."""
        cdef Solver solver
        for solver in self.solvers:
            solver.point.loss.gamma, solver.collapsed = gamma, False

    def start_from(self, Reweighter other):
        """Forget every earlier fit, and go on from where `other` stands."""
        self.warm_steps = other.warm_steps
        for step in range(self.warm_steps):
            (<Solver>self.solvers[step]).take_over(other.solvers[step])

    cdef inline void* solver(self, Py_ssize_t step) noexcept nogil:
        return <void*>self.addresses[step]

    cdef bint needs_attention(self, Verdict* verdict) noexcept nogil:
        return self.in_doubt or (
            self.has_second_stage
            and (verdict.collapsed or verdict.clipping.wanted_gamma > verdict.gamma)
        )

    cdef int fit_one(self, double alpha, double tol, double* params, Verdict* verdict) except -1 nogil:
        """Write each step's coefficients to `params`, in the original units."""
        cdef Py_ssize_t step, j, last = 0
        verdict.converged, verdict.collapsed, verdict.n_iter = True, False, 0
        for step in range(self.n_steps):
            if step <= last + 1 and self.reweigh(alpha, <Solver>self.solver(last), step == 0):
                if step >= self.warm_steps:
                    (<Solver>self.solver(step)).take_over(<Solver>self.solver(last))
                self.solve(<Solver>self.solver(step), alpha, tol, verdict)
                last = step
            self.export(<Solver>self.solver(last), params + step * self.p)
        (<Solver>self.solver(last)).assess_clipping(&verdict.clipping)
        self.in_doubt = (<Solver>self.solver(last)).may_hide_descent()
        self.warm_steps, self.n_nonzero = last + 1, 0
        if self.n_steps == 1:
            self.measure(<Solver>self.solver(0))
        for j in range(self.p):
            self.n_nonzero += (self.sizes[j] if self.n_steps == 1 else params[j]) != 0
        return 0

    cdef void measure(self, Solver solver) noexcept nogil:
        """Set `sizes` to the norm of each group or single coefficient, as the penalty sees it."""
        cdef Py_ssize_t j
        memset(&self.sizes[0], 0, self.p * sizeof(double))
        for j in range(self.p):
            if solver.point.coef[j] != 0:
                self.sizes[group_of(solver, j)] = hypot(
                    self.sizes[group_of(solver, j)], solver.point.coef[j] * self.unit[j]
                )

    cdef bint reweigh(self, double alpha, Solver previous, bint is_first) noexcept nogil:
        """Set the next step's l1 weights, and return whether that step has anything new."""
        cdef Py_ssize_t j
        cdef double size
        if not is_first:
            self.measure(previous)
        for j in range(self.p):
            size = 0 if is_first else self.sizes[group_of(previous, j)]
            self.l1[j] = self.barred[j] + self.unit[j] * slope(
                &self.knots[0, 0], self.knots.shape[0], alpha * self.l1_weights[j], size
            )
        return is_first or memcmp(&self.l1[0], &previous.point.l1[0], self.p * sizeof(double)) != 0

    cdef int solve(self, Solver solver, double alpha, double tol, Verdict* verdict) except -1 nogil:
        cdef Py_ssize_t j
        if solver.collapsed:
            solver.point.loss.gamma = self.first_gamma
        for j in range(self.p):
            solver.point.l1[j] = self.l1[j]
            solver.point.l2[j] = alpha * self.l2_weights[j] + self.fixed_l2[j]
        solver.minimize(tol, self.gamma_tol, self.maxiter)
        solver.report(verdict)
        return 0

    cdef void export(self, Solver solver, double* params) noexcept nogil:
        memcpy(params, &solver.point.coef[0], self.p * sizeof(double))
        solver.point.columns.restore_units(params, self.offset)
