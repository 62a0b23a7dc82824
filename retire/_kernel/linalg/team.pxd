ctypedef void (*Task)(void* context, Py_ssize_t part) noexcept nogil

cdef enum:
    MAX_PARTS = 16

cdef Py_ssize_t parts_for(double entries) noexcept nogil
cdef Py_ssize_t threads_for(double entries) noexcept nogil
cdef void share_out(Task task, void* context, Py_ssize_t parts) noexcept nogil


cdef inline Py_ssize_t edge(Py_ssize_t size, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Where a part begins: at a multiple of 64, which leaves vector loops their arithmetic."""
    return size if part == parts else size * part // parts // 64 * 64
