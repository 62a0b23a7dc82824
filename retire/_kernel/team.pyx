"""The threads that share one fit's passes over the design.

No answer depends on their number: parts either write separate results, or are cut by size alone
and added in order.
"""

cdef extern from "team.h" nogil:
    int rt_team_size
    void rt_share_out(Task task, void* context, Py_ssize_t parts, int threads)

cdef double LEAST_SHARE = 150_000  # entries, which take a few times as long as starting a thread


def resize(int size):
    """Set the size of this thread's team, at first 1, and return the old one."""
    global rt_team_size
    before, rt_team_size = rt_team_size, min(max(size, 1), MAX_PARTS)
    return before


cdef Py_ssize_t parts_for(double entries) noexcept nogil:
    """A power of two, which the usual teams share evenly."""
    cdef Py_ssize_t parts = 1
    while parts < MAX_PARTS and entries >= 2 * parts * LEAST_SHARE:
        parts *= 2
    return parts


cdef Py_ssize_t threads_for(double entries) noexcept nogil:
    return min(parts_for(entries), rt_team_size)


cdef void share_out(Task task, void* context, Py_ssize_t parts) noexcept nogil:
    rt_share_out(task, context, parts, min(parts, rt_team_size))
