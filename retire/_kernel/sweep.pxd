from retire._kernel.iterate cimport Iterate

cdef void sweep(Iterate point) noexcept nogil
