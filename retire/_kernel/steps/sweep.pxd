from retire._kernel.steps.iterate cimport Iterate

cdef void sweep(Iterate point) noexcept nogil
