/* Linear algebra */

static void rom_add(long size, double weight, const double *ROM_RESTRICT from,
                    double *ROM_RESTRICT to)
{
    for (long i = 0; i < size; i++)
        to[i] += weight * from[i];
}

/* x -= (re + i im) a, in the rows from `first` to before `last`. */
static void rom_subtract(int first, int last, double re, double im, const double *ROM_RESTRICT a_re,
                         const double *ROM_RESTRICT a_im, double *ROM_RESTRICT x_re,
                         double *ROM_RESTRICT x_im)
{
    for (int i = first; i < last; i++) {
        x_re[i] -= re * a_re[i] - im * a_im[i];
        x_im[i] -= re * a_im[i] + im * a_re[i];
    }
}

static void rom_multiply(double re, double im, double *x_re, double *x_im)
{
    const double product_re = re * *x_re - im * *x_im;
    *x_im = re * *x_im + im * *x_re;
    *x_re = product_re;
}

/* Two steps of elimination on a column x, with the multipliers in the columns k and k + 1. One pass
 * for both halves the loads and stores of x. */
static inline void rom_eliminate(const rom_lu *lu, int k, double *ROM_RESTRICT x_re,
                                 double *ROM_RESTRICT x_im)
{
    const double *a_re = lu->re[k], *a_im = lu->im[k], *b_re = lu->re[k + 1], *b_im = lu->im[k + 1];
    const double p_re = x_re[k], p_im = x_im[k];
    const double q_re = x_re[k + 1] -= p_re * a_re[k + 1] - p_im * a_im[k + 1];
    const double q_im = x_im[k + 1] -= p_re * a_im[k + 1] + p_im * a_re[k + 1];
    for (int i = k + 2; i < ROM_STATES; i++) {
        x_re[i] = x_re[i] - p_re * a_re[i] + p_im * a_im[i] - q_re * b_re[i] + q_im * b_im[i];
        x_im[i] = x_im[i] - p_re * a_im[i] - p_im * a_re[i] - q_re * b_im[i] - q_im * b_re[i];
    }
}

static void rom_swap(int i, int j, double *re, double *im)
{
    const double kept_re = re[i], kept_im = im[i];
    re[i] = re[j], im[i] = im[j];
    re[j] = kept_re, im[j] = kept_im;
}

/* Gaussian elimination with partial pivoting. The matrix counts as singular if a pivot is at most
 * `tolerance` times the largest entry of its column. */
static int rom_factorize(rom_lu *lu, double tolerance)
{
    for (int k = 0; k < ROM_STATES; k++) {
        double *re = lu->re[k], *im = lu->im[k], pivot = 0;
        int row = k;
        if (k % 2)
            rom_subtract(k, ROM_STATES, re[k - 1], im[k - 1], lu->re[k - 1], lu->im[k - 1], re, im);
        for (int i = k; i < ROM_STATES; i++)
            if (fabs(re[i]) + fabs(im[i]) > pivot)
                pivot = fabs(re[i]) + fabs(im[i]), row = i;
        if (!(pivot > 0 && isfinite(pivot)))
            return ROM_SINGULAR;
        for (int i = 0; tolerance > 0 && i < k; i++)
            if (pivot <= tolerance * (fabs(re[i]) + fabs(im[i])))
                return ROM_SINGULAR;
        lu->pivot[k] = row;
        for (int j = 0; row != k && j < ROM_STATES; j++)
            rom_swap(k, row, lu->re[j], lu->im[j]);
        const double a = re[k] / pivot, b = im[k] / pivot, scale = 1 / (pivot * (a * a + b * b));
        re[k] = scale * a, im[k] = -scale * b;
        for (int i = k + 1; i < ROM_STATES; i++)
            rom_multiply(scale * a, -scale * b, &re[i], &im[i]);
        for (int j = k + 1; k % 2 && j < ROM_STATES; j++)
            rom_eliminate(lu, k - 1, lu->re[j], lu->im[j]);
    }
    return ROM_OK;
}

static void rom_solve(const rom_lu *lu, double *re, double *im)
{
    for (int k = 0; k + 1 < ROM_STATES; k++)
        if (lu->pivot[k] != k)
            rom_swap(k, lu->pivot[k], re, im);
    for (int k = 0; k + 1 < ROM_STATES; k += 2)
        rom_eliminate(lu, k, re, im);
    for (int k = ROM_STATES - 1; k >= 0; k--) {
        rom_multiply(lu->re[k][k], lu->im[k][k], &re[k], &im[k]);
        rom_subtract(0, k, re[k], im[k], lu->re[k], lu->im[k], re, im);
    }
}

static int rom_are_finite(long size, const double *values)
{
    for (long i = 0; i < size; i++)
        if (!isfinite(values[i]))
            return 0;
    return 1;
}
