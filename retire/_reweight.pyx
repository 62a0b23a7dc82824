"""Iterative reweighting: a concave penalty at one alpha, as a sequence of weighted-l1 problems.

It is compiled because a path's steps are so short that Python between them would hold the GIL for
a third of the time.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.string cimport memcmp, memcpy

from retire._solver cimport Solver

import numpy as np

# The order is that of retire.penalties.PENALTIES.
cdef enum:
    SCAD
    L1
    MCP
    CAPPED_L1


cdef inline double slope(int kind, double a, double level, double size) noexcept nogil:
    """The penalty's derivative p'(size), where p'(0) = level."""
    if kind == SCAD:
        return level if size <= level else max(a * level - size, 0.0) / (a - 1)
    if kind == MCP:
        return max(level - size / a, 0.0)
    if kind == CAPPED_L1:
        return level if size < a * level else 0
    return level


@cython.final
cdef class Reweighter:
    """Each step has its own solver: its solution lies nearer to that step's at the last alpha than
    to the step before.

    Parameters
    ----------
    first_step : Solver
    new_solver : callable
        Makes the solver of a later step, when that is first needed.
    l1_weights, l2_weights, unit, barred : (p,) arrays
        The penalty per unit of alpha acts on coef * unit. `barred` is inf for columns left out.
    offset : float
        What was subtracted from the response.
    first_gamma : float
        Where a collapsed gamma starts again.
    """

    cdef list solvers
    cdef object new_solver
    cdef int kind
    cdef double concavity, offset, first_gamma
    cdef Py_ssize_t n_steps, warm_steps, p
    cdef const double[::1] l1_weights, l2_weights, unit, barred
    cdef double[::1] l1
    cdef readonly Py_ssize_t n_nonzero  # in the last fit's first step

    def __init__(
        self, Solver first_step, new_solver, int kind, double concavity, Py_ssize_t n_steps,
        l1_weights, l2_weights, unit, barred, double offset, double first_gamma,
    ):
        self.solvers, self.new_solver, self.warm_steps = [first_step], new_solver, 1
        self.kind, self.concavity, self.n_steps = kind, concavity, n_steps
        self.l1_weights, self.l2_weights = l1_weights, l2_weights
        self.unit, self.barred = unit, barred
        self.offset, self.first_gamma, self.p = offset, first_gamma, first_step.point.p
        self.l1 = np.empty(self.p)

    def fit(self, double alpha, double tol, double gamma_tol, Py_ssize_t maxiter):
        """Return each step's coefficients in original units, and the verdict on them."""
        steps = np.empty((self.n_steps, self.p))
        cdef double[:, ::1] params = steps
        cdef Solver solver = None
        cdef Py_ssize_t step, j, solved = 0, n_iter = 0
        cdef bint converged = True, collapsed = False
        for step in range(self.n_steps):
            if solved == step and self.reweigh(alpha, solver):
                PyErr_CheckSignals()
                solver = self.prepare(step, alpha, solver)
                with nogil:
                    solver.minimize(tol, gamma_tol, maxiter)
                solved, n_iter = solved + 1, n_iter + solver.n_iter
                converged, collapsed = converged and solver.converged, collapsed or solver.collapsed
            memcpy(&params[step, 0], &solver.point.coef[0], self.p * sizeof(double))
            solver.point.columns.restore_units(&params[step, 0], self.offset)
        self.warm_steps, self.n_nonzero = solved, 0
        for j in range(self.p):
            self.n_nonzero += params[0, j] != 0
        return {
            "steps": steps, "gamma": solver.point.loss.gamma, "converged": converged,
            "n_iter": n_iter, "kkt_residual": solver.kkt_residual, "collapsed": collapsed,
            "exact": solver.exact,
        }

    def start_from(self, Reweighter other):
        """Forget every earlier fit, and go on from where `other` stands."""
        self.warm_steps = other.warm_steps
        for step in range(self.warm_steps):
            self.solver(step).take_over(other.solvers[step])

    cdef Solver solver(self, Py_ssize_t step):
        if step == len(self.solvers):
            self.solvers.append(self.new_solver())
        return self.solvers[step]

    cdef bint reweigh(self, double alpha, Solver previous) noexcept:
        """Set the next step's l1 weights, and return whether they differ from the last."""
        cdef Py_ssize_t j
        cdef double size
        for j in range(self.p):
            size = 0 if previous is None else fabs(previous.point.coef[j]) * self.unit[j]
            self.l1[j] = self.barred[j] + self.unit[j] * slope(
                self.kind, self.concavity, alpha * self.l1_weights[j], size
            )
        return previous is None or memcmp(
            &self.l1[0], &previous.point.l1[0], self.p * sizeof(double)
        ) != 0

    cdef Solver prepare(self, Py_ssize_t step, double alpha, Solver previous):
        """Return this step's solver, with its weights and its start."""
        cdef Py_ssize_t j
        cdef Solver solver = self.solver(step)
        if step >= self.warm_steps:
            solver.take_over(previous)
        if solver.collapsed:
            solver.point.loss.gamma = self.first_gamma
        for j in range(self.p):
            solver.point.l1[j], solver.point.l2[j] = self.l1[j], alpha * self.l2_weights[j]
        return solver
