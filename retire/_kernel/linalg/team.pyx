"""The threads that share one fit's passes over the design.

No answer depends on their number: parts either write separate results, or are cut by size alone
and added in order.
"""

cdef extern from "team.h" nogil:
    int rt_team_size
    int rt_helpers()
    void rt_share_out(Task task, void* context, Py_ssize_t parts, int threads)
    void rt_dismiss()
    void rt_forget()

# Entries that take a few times as long as starting a helper, and as handing it a part.
cdef double LEAST_SHARE = 150_000, SMALL_SHARE = 15_000


def size():
    return rt_team_size


def forget():
    """After a fork, whose child has none of the helpers."""
    rt_forget()


def resize(int size):
    """Set the size of this thread's team, at first 1, and return the old one. Its helpers end."""
    global rt_team_size
    with nogil:
        rt_dismiss()
    before, rt_team_size = rt_team_size, min(max(size, 1), MAX_PARTS)
    return before


cdef Py_ssize_t parts_for(double entries) noexcept nogil:
    """A power of two, which the usual teams share evenly."""
    cdef Py_ssize_t parts = 1
    while parts < MAX_PARTS and entries >= 2 * parts * LEAST_SHARE:
        parts *= 2
    return parts


cdef Py_ssize_t threads_for(double entries) noexcept nogil:
    cdef Py_ssize_t at_hand = min(<Py_ssize_t>(entries / SMALL_SHARE), rt_helpers() + 1)
    return max(min(parts_for(entries), rt_team_size), at_hand)


cdef void share_out(Task task, void* context, Py_ssize_t parts) noexcept nogil:
    if parts == 1:
        task(context, 0)
    else:
        rt_share_out(task, context, parts, min(parts, rt_team_size))
