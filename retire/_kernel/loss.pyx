"""The five asymmetric losses L, with L' (the score) and L'' (the curvature).

The scalar forms work in the response's units, with u = |r| / gamma, so that they stay exact as
gamma grows to infinity.
"""

from libc.math cimport M_LN2, M_SQRT2, copysign, exp, fabs, log1p, sinh, sqrt, tanh

from retire._kernel.linalg cimport simd

import numpy as np

# Below this u, every loss equals the square to double precision.
cdef double QUADRATIC = 1e-17


cdef inline double side(double tau, double r) noexcept nogil:
    return 1 - tau if r < 0 else tau


cdef inline double symmetric_value(int kind, double gamma, double r) noexcept nogil:
    cdef double size = fabs(r), u = size / gamma
    if u < QUADRATIC:
        return r * r / 2
    if kind == HUBER:
        return r * r / 2 if u <= 1 else gamma * (size - gamma / 2)
    if kind == PSEUDO_HUBER:
        return r * r / (1 + sqrt(1 + u * u))
    if kind == LOG_COSH:
        if u < 1:
            return gamma * gamma * log1p(2 * sinh(u / 2) ** 2)
        return gamma * (size + gamma * (log1p(exp(-2 * u)) - M_LN2))
    if kind == SMOOTH_HUBER3:
        return r * r * (0.5 - u / 6) if u <= 1 else gamma * (size / 2 - gamma / 6)
    if u <= M_SQRT2:
        return r * r * (0.5 - u * u / 24)
    return gamma * (2 * M_SQRT2 / 3 * size - gamma / 2)


cdef inline double smooth_score(int kind, double gamma, double r) noexcept nogil:
    cdef double u = fabs(r) / gamma
    if kind == PSEUDO_HUBER:
        return r / sqrt(1 + u * u)
    if kind == LOG_COSH:
        return r if u < QUADRATIC else copysign(gamma * tanh(u), r)
    if kind == SMOOTH_HUBER3:
        return r * (1 - u / 2) if u <= 1 else copysign(gamma / 2, r)
    return r * (1 - u * u / 6) if u <= M_SQRT2 else copysign(2 * M_SQRT2 / 3 * gamma, r)


cdef inline double smooth_curvature(int kind, double gamma, double r) noexcept nogil:
    cdef double u = fabs(r) / gamma, term
    if kind == PSEUDO_HUBER:
        term = 1 + u * u
        return 1 / (term * sqrt(term))
    if kind == LOG_COSH:
        term = exp(-2 * u)
        return 4 * term / ((1 + term) * (1 + term))
    if kind == SMOOTH_HUBER3:
        return max(1 - u, 0.0)
    return max(1 - u * u / 2, 0.0)


cdef void fill_score(Loss loss, Py_ssize_t n, const double* resid, double* out) noexcept nogil:
    cdef Py_ssize_t i
    if loss.kind == HUBER:
        simd.huber_score(n, resid, loss.tau, loss.gamma, out)
        return
    for i in range(n):
        out[i] = side(loss.tau, resid[i]) * smooth_score(loss.kind, loss.gamma, resid[i])


cdef void fill_curvature(Loss loss, Py_ssize_t n, const double* resid, double* out) noexcept nogil:
    cdef Py_ssize_t i
    if loss.kind == HUBER:
        simd.huber_curvature(n, resid, loss.tau, loss.gamma, out)
        return
    for i in range(n):
        out[i] = side(loss.tau, resid[i]) * smooth_curvature(loss.kind, loss.gamma, resid[i])


def derivative(int order, int kind, double tau, double gamma, const double[::1] resid):
    """Return L (order 0), L' (1) or L'' (2) at each residual."""
    cdef Py_ssize_t i, n = resid.shape[0]
    result = np.empty(n)
    cdef double[::1] out = result
    cdef Loss loss = Loss(kind, tau, gamma)
    if n == 0:
        return result
    with nogil:
        if order == 0:
            for i in range(n):
                out[i] = side(tau, resid[i]) * symmetric_value(kind, gamma, resid[i])
        elif order == 1:
            fill_score(loss, n, &resid[0], &out[0])
        else:
            fill_curvature(loss, n, &resid[0], &out[0])
    return result
