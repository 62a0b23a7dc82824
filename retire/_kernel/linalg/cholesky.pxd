cimport cython

@cython.final
cdef class Cholesky:
    cdef Py_ssize_t size, capacity
    cdef double[:, ::1] lower

    cdef int reserve(self, Py_ssize_t size) except -1 nogil
    cdef bint extend(self, Py_ssize_t count) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil
    cdef void absorb(self, Py_ssize_t column, double* vector) noexcept nogil
    cdef bint release(self, Py_ssize_t column, double* vector, double smallest) noexcept nogil
    cdef bint reflect(
        self, Py_ssize_t column, double* vectors, Py_ssize_t stride, double sign, double smallest
    ) noexcept nogil
    cdef void forward(self, double* vectors, Py_ssize_t count, Py_ssize_t stride) noexcept nogil
    cdef void backward(self, double* x) noexcept nogil
    cdef void solve(self, double* vector) noexcept nogil
    cdef double smallest_pivot(self) noexcept nogil
