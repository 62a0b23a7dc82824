/* The kernel's inner loops, in plain C that compilers vectorise.
 *
 * On x86-64 with glibc each loop is built for AVX-512, AVX2 and SSE2, and the loader picks one for
 * the processor at hand. Elsewhere it is built for the platform's baseline, which on ARM is NEON.
 * `make simd` shows both.
 */
#ifndef RETIRE_SIMD_H
#define RETIRE_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef RT_LINKAGE
#if defined(__GNUC__)
#define RT_LINKAGE static __attribute__((unused))
#else
#define RT_LINKAGE static
#endif
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define RT_LOOP \
    RT_LINKAGE __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define RT_LOOP RT_LINKAGE __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#else
#define RT_LOOP RT_LINKAGE
#endif

#if defined(__GNUC__)
#define RT_PREFETCH(address) __builtin_prefetch(address)
#else
#define RT_PREFETCH(address) ((void)0)
#endif

typedef const double *rt_in;
typedef const float *rt_single;

/* sum(x) */
RT_LOOP double rt_total(ptrdiff_t n, rt_in x) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) sum += x[i];
    return sum;
}

/* sum(x * y) */
RT_LOOP double rt_dot(ptrdiff_t n, rt_in x, rt_in y) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) sum += x[i] * y[i];
    return sum;
}

/* sum(x * y * z) */
RT_LOOP double rt_dot3(ptrdiff_t n, rt_in x, rt_in y, rt_in z) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) sum += x[i] * y[i] * z[i];
    return sum;
}

/* out = x * y */
RT_LOOP void rt_multiply(ptrdiff_t n, rt_in x, rt_in y, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] * y[i];
}

/* out = y + a * x */
RT_LOOP void rt_add_scaled(ptrdiff_t n, rt_in y, double a, rt_in x, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = y[i] + a * x[i];
}

/* out = a * x + b * y */
RT_LOOP void rt_mix(ptrdiff_t n, double a, rt_in x, double b, rt_in y, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = a * x[i] + b * y[i];
}

/* x = (x - shift) * factor */
RT_LOOP void rt_shift_scale(ptrdiff_t n, double *x, double shift, double factor) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) x[i] = (x[i] - shift) * factor;
}

/* out = abs(x - center) */
RT_LOOP void rt_distance(ptrdiff_t n, rt_in x, double center, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = fabs(x[i] - center);
}

/* x = sqrt(x) */
RT_LOOP void rt_take_roots(ptrdiff_t n, double *x) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) x[i] = sqrt(x[i]);
}

/* sum(x < bound) */
RT_LOOP double rt_count_below(ptrdiff_t n, rt_in x, double bound) {
    double count = 0;
#pragma omp simd reduction(+ : count)
    for (ptrdiff_t i = 0; i < n; i++) count += x[i] < bound ? 1.0 : 0.0;
    return count;
}

/* out = abs(tau - (r < 0)) * clip(r, -gamma, gamma) */
RT_LOOP void rt_huber_score(ptrdiff_t n, rt_in r, double tau, double gamma, double *out) {
    const double below = 1 - tau, lowest = -gamma;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double clipped = r[i] < gamma ? r[i] : gamma;
        clipped = clipped > lowest ? clipped : lowest;
        out[i] = clipped * (r[i] < 0 ? below : tau);
    }
}

/* sum(w * d * score(r - t * d)), for that score */
RT_LOOP double rt_huber_pull(
    ptrdiff_t n, rt_in r, rt_in d, rt_in w, double t, double tau, double gamma
) {
    const double below = 1 - tau, lowest = -gamma;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double moved = r[i] - t * d[i], clipped = moved < gamma ? moved : gamma;
        clipped = clipped > lowest ? clipped : lowest;
        sum += clipped * (moved < 0 ? below : tau) * w[i] * d[i];
    }
    return sum;
}

/* sum(w * score(r)**2) */
RT_LOOP double rt_huber_square(ptrdiff_t n, rt_in r, rt_in w, double tau, double gamma) {
    const double below = 1 - tau;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double size = (fabs(r[i]) < gamma ? fabs(r[i]) : gamma) * (r[i] < 0 ? below : tau);
        sum += size * size * w[i];
    }
    return sum;
}

/* out = (r < 0) + 2 * (abs(r) > gamma) */
RT_LOOP void rt_huber_regions(ptrdiff_t n, rt_in r, double gamma, unsigned char *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i] = (unsigned char)(int)((r[i] < 0 ? 1.0 : 0.0) + (fabs(r[i]) > gamma ? 2.0 : 0.0));
    }
}

/* out = (low <= x) & (x < high) */
RT_LOOP void rt_mark_within(ptrdiff_t n, rt_in x, double low, double high, unsigned char *out) {
    const double mark = low < high; /* with a constant, GCC makes logic that SSE2 cannot pack */
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double if_below_high = x[i] < high ? mark : 0.0;
        out[i] = (unsigned char)(int)(x[i] < low ? 0.0 : if_below_high);
    }
}

/* List the i where marks[i] is 1, and count them. `marks` needs room for 64 more. */
static inline ptrdiff_t rt_list_marked(ptrdiff_t n, unsigned char *marks, ptrdiff_t *out) {
    ptrdiff_t count = 0;
#if defined(__GNUC__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    memset(marks + n, 0, 64);
    for (ptrdiff_t start = 0; start < n; start += 64) {
        uint64_t bits = 0, eight;
        for (int shift = 0; shift < 64; shift += 8) {
            memcpy(&eight, marks + start + shift, 8);
            bits |= (eight * 0x0102040810204080ULL >> 56) << shift; /* a bit for each byte */
        }
        for (; bits; bits &= bits - 1) out[count++] = start + __builtin_ctzll(bits);
    }
#else
    for (ptrdiff_t i = 0; i < n; i++) out[count] = i, count += marks[i];
#endif
    return count;
}

/* out = abs(tau - (r < 0)) * (abs(r) <= gamma) */
RT_LOOP void rt_huber_curvature(ptrdiff_t n, rt_in r, double tau, double gamma, double *out) {
    const double below = 1 - tau;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double side = r[i] < 0 ? below : tau;
        out[i] = fabs(r[i]) <= gamma ? side : 0.0;
    }
}

/* out = x @ v for four vectors x, reading v once */
RT_LOOP void rt_dot_4(ptrdiff_t n, const rt_in *x, rt_in v, double *out) {
    rt_in x0 = x[0], x1 = x[1], x2 = x[2], x3 = x[3];
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
    for (ptrdiff_t i = 0; i < n; i++) {
        s0 += x0[i] * v[i], s1 += x1[i] * v[i], s2 += x2[i] * v[i], s3 += x3[i] * v[i];
    }
    out[0] = s0, out[1] = s1, out[2] = s2, out[3] = s3;
}

/* out[4 a + b] = v[a] @ x[b] for three vectors v and four x: twelve sums fit AVX2's registers */
RT_LOOP void rt_dot_3x4(ptrdiff_t n, const rt_in *v, const rt_in *x, double *out) {
    rt_in u = v[0], w = v[1], z = v[2], x0 = x[0], x1 = x[1], x2 = x[2], x3 = x[3];
    double u0 = 0, u1 = 0, u2 = 0, u3 = 0, w0 = 0, w1 = 0, w2 = 0, w3 = 0;
    double z0 = 0, z1 = 0, z2 = 0, z3 = 0;
#pragma omp simd reduction(+ : u0, u1, u2, u3, w0, w1, w2, w3, z0, z1, z2, z3)
    for (ptrdiff_t i = 0; i < n; i++) {
        u0 += u[i] * x0[i], u1 += u[i] * x1[i], u2 += u[i] * x2[i], u3 += u[i] * x3[i];
        w0 += w[i] * x0[i], w1 += w[i] * x1[i], w2 += w[i] * x2[i], w3 += w[i] * x3[i];
        z0 += z[i] * x0[i], z1 += z[i] * x1[i], z2 += z[i] * x2[i], z3 += z[i] * x3[i];
    }
    out[0] = u0, out[1] = u1, out[2] = u2, out[3] = u3, out[4] = w0, out[5] = w1;
    out[6] = w2, out[7] = w3, out[8] = z0, out[9] = z1, out[10] = z2, out[11] = z3;
}

/* out += a @ x for four vectors x, writing out once */
RT_LOOP void rt_accumulate_4(ptrdiff_t n, const rt_in *x, rt_in a, double *out) {
    rt_in x0 = x[0], x1 = x[1], x2 = x[2], x3 = x[3];
    const double a0 = a[0], a1 = a[1], a2 = a[2], a3 = a[3];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i] += (a0 * x0[i] + a1 * x1[i]) + (a2 * x2[i] + a3 * x3[i]);
    }
}

/* `rt_dot_4` and `rt_accumulate_4` for vectors x in single precision */
RT_LOOP void rt_dot_4_single(ptrdiff_t n, const rt_single *x, rt_in v, double *out) {
    rt_single x0 = x[0], x1 = x[1], x2 = x[2], x3 = x[3];
    out[0] = out[1] = out[2] = out[3] = 0;
    for (ptrdiff_t start = 0; start < n; start += 1024) { /* so that no sum collects much rounding */
        const ptrdiff_t stop = start + 1024 < n ? start + 1024 : n;
        float s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
        for (ptrdiff_t i = start; i < stop; i++) {
            const float own = (float)v[i];
            s0 += x0[i] * own, s1 += x1[i] * own, s2 += x2[i] * own, s3 += x3[i] * own;
        }
        out[0] += s0, out[1] += s1, out[2] += s2, out[3] += s3;
    }
}

RT_LOOP void rt_accumulate_4_single(ptrdiff_t n, const rt_single *x, rt_in a, double *out) {
    rt_single x0 = x[0], x1 = x[1], x2 = x[2], x3 = x[3];
    const float a0 = a[0], a1 = a[1], a2 = a[2], a3 = a[3];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i] += (a0 * x0[i] + a1 * x1[i]) + (a2 * x2[i] + a3 * x3[i]);
    }
}

/* A Givens rotation of the pair (column, x). */
RT_LOOP void rt_rotate(ptrdiff_t n, double *column, double *x, double c, double s) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double before = column[i];
        column[i] = c * before + s * x[i];
        x[i] = c * x[i] - s * before;
    }
}

/* column = c * column + a @ x for four vectors x, and then x -= outer(v, old column + new column) */
RT_LOOP void rt_reflect_4(ptrdiff_t n, double *column, double *const *x, double c, rt_in a, rt_in v) {
    double *x0 = x[0], *x1 = x[1], *x2 = x[2], *x3 = x[3];
    const double a0 = a[0], a1 = a[1], a2 = a[2], a3 = a[3], v0 = v[0], v1 = v[1], v2 = v[2], v3 = v[3];
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double y0 = x0[i], y1 = x1[i], y2 = x2[i], y3 = x3[i], before = column[i];
        double after = (c * before + a0 * y0 + a1 * y1) + (a2 * y2 + a3 * y3), both = before + after;
        column[i] = after;
        x0[i] = y0 - v0 * both, x1[i] = y1 - v1 * both, x2[i] = y2 - v2 * both, x3[i] = y3 - v3 * both;
    }
}

/* A hyperbolic rotation in the stable "mixed" form, where x uses the new column. */
RT_LOOP void rt_rotate_back(ptrdiff_t n, double *column, double *x, double c, double s) {
    const double inverse = 1 / c;
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        column[i] = (column[i] - s * x[i]) * inverse;
        x[i] = c * x[i] - s * column[i];
    }
}

#endif
