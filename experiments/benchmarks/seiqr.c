// The seiqr sweep by Tsit5, hand-vectorised: eight trajectories in each AVX-512 register.
#include <immintrin.h>

typedef __m512d lanes;
#define ALL _mm512_set1_pd
#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < n; i++)

static inline void field(const lanes *y, lanes h, lanes alpha, lanes *out) {
    lanes infection = h * y[0] * y[2] / (1 + alpha * y[2]);
    out[0] = 10 - infection - 0.0624 * y[0];
    out[1] = infection - 0.077 * y[1];
    out[2] = 0.04 * y[1] - 0.4274 * y[2];
    out[3] = 0.05 * y[0] + 0.0246 * y[1] + 0.015 * y[2] - 0.4124 * y[3];
    out[4] = 0.2 * y[2] + 0.4 * y[3] - 0.0124 * y[4];
}

void sweep(long first, long stride, long rows, const double *hs, const double *alphas, const double *start,
           const double (*a)[6], const double *e, double *finals) {
    for (long row = first; row < rows; row += stride) {
        lanes h = _mm512_loadu_pd(hs + row), alpha = _mm512_loadu_pd(alphas + row);
        lanes y[5], z[5], k[7][5], left = ALL(365), dt = ALL(0.01);
        EACH(i, 5) y[i] = ALL(start[i]);
        field(y, h, alpha, k[0]);
        while (_mm512_cmp_pd_mask(left, ALL(0), _CMP_GT_OQ)) {
            EACH(stage, 6) {
                EACH(i, 5) {
                    lanes change = ALL(0);
                    EACH(j, stage + 1) change += a[stage][j] * k[j][i];
                    z[i] = y[i] + dt * change;
                }
                field(z, h, alpha, k[stage + 1]);
            }
            lanes error = ALL(1e-30);
            EACH(i, 5) {
                lanes estimate = ALL(0), size = _mm512_max_pd(_mm512_abs_pd(y[i]), _mm512_abs_pd(z[i]));
                EACH(j, 7) estimate += e[j] * k[j][i];
                estimate *= dt * _mm512_rcp14_pd(1e-9 + 1e-6 * size);
                error += 0.2 * estimate * estimate;
            }
            __mmask8 accepted = _mm512_cmp_pd_mask(error, ALL(1), _CMP_LE_OQ);
            EACH(i, 5) {
                y[i] = _mm512_mask_blend_pd(accepted, y[i], z[i]);
                k[0][i] = _mm512_mask_blend_pd(accepted, k[0][i], k[6][i]);
            }
            left = _mm512_mask_sub_pd(left, accepted, left, dt);
            // error^(-3/32), which is near enough to the -1/10th power, from reciprocal square roots.
            lanes root = error;
            EACH(i, 4) root = _mm512_rsqrt14_pd(root);
            lanes factor = _mm512_rsqrt14_pd(root);
            factor = 0.9 * factor * factor * factor;
            dt = _mm512_min_pd(dt * _mm512_max_pd(ALL(0.2), _mm512_min_pd(factor, ALL(10))), left);
        }
        EACH(i, 5) _mm512_storeu_pd(finals + i * rows + row, y[i]);
    }
}
