cdef extern from "simd.h" nogil:
    ctypedef const double* rt_in
    ctypedef const float* rt_single

    void dot_4_single "rt_dot_4_single"(Py_ssize_t n, rt_single* x, rt_in v, double* out)
    void accumulate_4_single "rt_accumulate_4_single"(
        Py_ssize_t n, rt_single* x, rt_in a, double* out)
    double dot "rt_dot"(Py_ssize_t n, rt_in x, rt_in y)
    double dot3 "rt_dot3"(Py_ssize_t n, rt_in x, rt_in y, rt_in z)
    void multiply "rt_multiply"(Py_ssize_t n, rt_in x, rt_in y, double* out)
    void add_scaled "rt_add_scaled"(Py_ssize_t n, rt_in y, double a, rt_in x, double* out)
    void shift_scale "rt_shift_scale"(Py_ssize_t n, double* x, double shift, double factor)
    void distance "rt_distance"(Py_ssize_t n, rt_in x, double center, double* out)
    void take_roots "rt_take_roots"(Py_ssize_t n, double* x)
    double count_below "rt_count_below"(Py_ssize_t n, rt_in x, double bound)
    void huber_score "rt_huber_score"(Py_ssize_t n, rt_in r, double tau, double gamma, double* out)
    void huber_curvature "rt_huber_curvature"(
        Py_ssize_t n, rt_in r, double tau, double gamma, double* out)
    void dot_4 "rt_dot_4"(Py_ssize_t n, rt_in* x, rt_in v, double* out)
    void dot_3x4 "rt_dot_3x4"(Py_ssize_t n, rt_in* v, rt_in* x, double* out)
    void accumulate_4 "rt_accumulate_4"(Py_ssize_t n, rt_in* x, rt_in a, double* out)
    void rotate "rt_rotate"(Py_ssize_t n, double* column, double* x, double c, double s)
    void rotate_back "rt_rotate_back"(Py_ssize_t n, double* column, double* x, double c, double s)
    void prefetch "RT_PREFETCH"(const void* address)
    double total "rt_total"(Py_ssize_t n, rt_in x)
    void mix "rt_mix"(Py_ssize_t n, double a, rt_in x, double b, rt_in y, double* out)
    double huber_pull "rt_huber_pull"(
        Py_ssize_t n, rt_in r, rt_in d, rt_in w, double t, double tau, double gamma)
    double huber_square "rt_huber_square"(Py_ssize_t n, rt_in r, rt_in w, double tau, double gamma)
    void huber_regions "rt_huber_regions"(Py_ssize_t n, rt_in r, double gamma, unsigned char* out)
    void mark_within "rt_mark_within"(
        Py_ssize_t n, rt_in x, double low, double high, unsigned char* out)
    Py_ssize_t list_marked "rt_list_marked"(Py_ssize_t n, unsigned char* marks, Py_ssize_t* out)
    void reflect_4 "rt_reflect_4"(
        Py_ssize_t n, double* column, double** x, double c, rt_in a, rt_in v)
