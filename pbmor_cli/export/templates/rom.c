/* A reduced model, written by pbmor $version. The header says how to call it.
 *
 * The model is
 *
 *     0 = source + the sum of the first ROM_DYNAMICS blocks + any nonlinear term,
 *     y = the sum of the other blocks,
 *
 * and a block is a matrix times a derivative of the states or the inputs, perhaps delayed, and
 * perhaps times one input. Every matrix is a sum of constant terms with weights, which depend on
 * the parameters.
 *
 * On a step, each signal is the polynomial through its values at the Radau nodes. The unknowns are
 * those of the highest derivative, and the lower ones follow by integration. The eigenvectors of
 * the Runge-Kutta matrix decouple the stages into one complex system for each conjugate pair.
 * A delayed signal enters by its projection on the step's polynomials, so a delay need not be a
 * multiple of the step.
 */
#include "$header"

#if !defined ROM_DIGEST || ROM_DIGEST != $digest
#error "The header is that of another model. Export the model again."
#endif

#include <math.h>
#include <string.h>

#define ROM_IS_BILINEAR $is_bilinear
#define ROM_IS_NONLINEAR $is_nonlinear
#define ROM_STARTS_STEADY $starts_steady
#define ROM_IMPULSES $impulses /* each impulse that a jump of u can cause in y takes one substep */
#define ROM_DYNAMICS $dynamics
#define ROM_BLOCKS $blocks
#define ROM_TERMS $terms
#define ROM_SOURCE $source /* places in `entries` */
#define ROM_INITIAL $initial
#define ROM_INITIAL_DERIVATIVES $initial_derivatives
#define ROM_NONE (-1)
#define ROM_MOST_SUBSTEPS 1000

#ifdef _MSC_VER /* which knows the plain word only with an option */
#define ROM_RESTRICT __restrict
#else
#define ROM_RESTRICT restrict
#endif

typedef struct {
    int first, count; /* of the signals that it multiplies */
    int derivative, delay, channel;
    long place; /* of its matrix in `entries`, by columns */
} rom_block;

typedef struct {
    long place, size;
    const double *values;
} rom_term;

/* The model */

$definitions

$matrices

static const rom_term rom_terms[ROM_TERMS] = {
$term_rows
};

static const rom_block rom_blocks[ROM_BLOCKS] = {
$block_rows
};

/* The highest derivative of each state in the dynamics, which is 0 if it is algebraic. */
$orders
static const int rom_no_derivatives[ROM_STATES] = {0};

/* The weight of each term, and then the length of each delay. */
static void rom_coefficients(const double *p, double *c)
{
    (void)p;
$coefficients
}

/* The method. `rom_integral` is the Runge-Kutta matrix, and `rom_derivative` its inverse. Of each
 * conjugate pair of its eigenvalues and eigenvectors, one is given, as {real, imaginary}. */

#if ROM_STAGES == 2
$two_stages
#elif ROM_STAGES == 4
$four_stages
#else
#error "ROM_STAGES must be 2 or 4"
#endif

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

/* One step of elimination on a column x, with the multipliers in column k. */
static void rom_eliminate(const rom_lu *lu, int k, double *x_re, double *x_im)
{
    const int row = lu->pivot[k];
    const double re = x_re[row], im = x_im[row];
    x_re[row] = x_re[k], x_im[row] = x_im[k];
    x_re[k] = re, x_im[k] = im;
    rom_subtract(k + 1, ROM_STATES, re, im, lu->re[k], lu->im[k], x_re, x_im);
}

/* Gaussian elimination with partial pivoting. The matrix counts as singular if a pivot is at most
 * `tolerance` times the largest entry of its column. */
static int rom_factorize(rom_lu *lu, double tolerance)
{
    for (int k = 0; k < ROM_STATES; k++) {
        double *re = lu->re[k], *im = lu->im[k], largest = 0, pivot = 0;
        int row = k;
        for (int i = 0; i < ROM_STATES; i++) {
            const double size = fabs(re[i]) + fabs(im[i]);
            if (size > largest)
                largest = size;
            if (i >= k && size > pivot)
                pivot = size, row = i;
        }
        if (!(pivot > tolerance * largest))
            return ROM_SINGULAR;
        const double a = re[row] / pivot, b = im[row] / pivot;
        const double scale = 1 / (pivot * (a * a + b * b));
        lu->pivot[k] = row;
        re[row] = re[k], im[row] = im[k];
        re[k] = scale * a, im[k] = -scale * b;
        for (int i = k + 1; i < ROM_STATES; i++)
            rom_multiply(scale * a, -scale * b, &re[i], &im[i]);
        for (int j = k + 1; j < ROM_STATES; j++)
            rom_eliminate(lu, k, lu->re[j], lu->im[j]);
    }
    return ROM_OK;
}

static void rom_solve(const rom_lu *lu, double *re, double *im)
{
    for (int k = 0; k < ROM_STATES; k++)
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

/* The past */

#if ROM_DELAYS
#define ROM_NEXT(record) (((record) + 1) % ROM_HISTORY)

/* The weight of each stage in a step's polynomial, at a fraction of the step. */
static void rom_interpolation(double fraction, double *weights)
{
    for (int i = 0; i < ROM_STAGES; i++) {
        weights[i] = 0;
        for (int k = 0; k < ROM_STAGES; k++)
            weights[i] = weights[i] * fraction + rom_lagrange[i][k];
    }
}

static void rom_add_record(const rom_record *record, const double *weights, rom_point *point)
{
    for (int j = 0; j < ROM_STAGES; j++)
        for (int k = 0; k < ROM_DELAYED_DERIVATIVES; k++)
            rom_add(ROM_DELAYED_SIGNALS, weights[j], record->d[j][k],
                    point->d[k] + ROM_FIRST_DELAYED);
}

/* Adds to past[stage][which] the projection of the delayed signals on the coming step. The
 * stages' polynomials are orthogonal, and the Radau rule integrates their products exactly. */
static void rom_project(const rom_t *model, int which, double h, rom_point past[][ROM_DELAYS + 1])
{
    double from = model->delay[which].offset;
    for (long r = model->delay[which].record; from + h > 0; r = ROM_NEXT(r)) {
        const rom_record *record = &model->history[r];
        const double low = from > 0 ? from : 0;
        const double high = from + h < record->length ? from + h : record->length;
        if (high > low) {
            double weights[ROM_STAGES][ROM_STAGES] = {{0}}, here[ROM_STAGES], there[ROM_STAGES];
            const double *quadrature = rom_integral[ROM_STAGES - 1];
            for (int q = 0; q < ROM_STAGES; q++) {
                const double t = low + (high - low) * rom_nodes[q];
                const double share = quadrature[q] * (high - low) / h;
                rom_interpolation((t - from) / h, here);
                rom_interpolation(t / record->length, there);
                for (int i = 0; i < ROM_STAGES; i++)
                    rom_add(ROM_STAGES, share * here[i] / quadrature[i], there, weights[i]);
            }
            for (int i = 0; i < ROM_STAGES; i++)
                rom_add_record(record, weights[i], &past[i][which]);
        }
        if (r == model->newest)
            break;
        from -= record->length;
    }
}

static void rom_write_record(rom_record *record, double h, const rom_point *stages)
{
    record->length = h;
    record->starts_with_jump = 0;
    for (int i = 0; i < ROM_STAGES; i++)
        for (int k = 0; k < ROM_DELAYED_DERIVATIVES; k++)
            memcpy(record->d[i][k], stages[i].d[k] + ROM_FIRST_DELAYED, sizeof record->d[i][k]);
}

/* Before t = 0, every signal keeps its present value. */
static void rom_start_history(rom_t *model)
{
    rom_point stages[ROM_STAGES];
    double longest = 0;
    memset(stages, 0, sizeof stages);
    for (int i = 0; i < ROM_STAGES; i++)
        memcpy(stages[i].d[0], model->now.d[0], sizeof stages[i].d[0]);
    for (int j = 0; j < ROM_DELAYS; j++)
        longest = fmax(longest, model->delay[j].length);
    for (int j = 0; j < ROM_DELAYS; j++) {
        model->delay[j].record = 0;
        model->delay[j].offset = longest - model->delay[j].length;
    }
    model->newest = 0;
    rom_write_record(&model->history[0], longest, stages);
}

static int rom_remember(rom_t *model, double h, const rom_point *stages)
{
    const long newest = ROM_NEXT(model->newest);
    for (int j = 0; j < ROM_DELAYS; j++)
        if (model->delay[j].record == newest)
            return ROM_LONG_DELAY;
    model->newest = newest;
    rom_write_record(&model->history[newest], h, stages);
    for (int j = 0; j < ROM_DELAYS; j++) {
        rom_delay *delay = &model->delay[j];
        delay->offset += h;
        /* At the end of a record, or within rounding of it, the value is that before a jump. */
        while (delay->record != newest &&
               delay->offset > model->history[delay->record].length + 1e-6 * h) {
            delay->offset -= model->history[delay->record].length;
            delay->record = ROM_NEXT(delay->record);
        }
    }
    return ROM_OK;
}

/* The shortest delay above zero, which bounds the length of a step. */
static double rom_shortest_delay(const rom_t *model)
{
    double shortest = HUGE_VAL;
    for (int j = 0; j < ROM_DELAYS; j++)
        if (model->delay[j].length > 0)
            shortest = fmin(shortest, model->delay[j].length);
    return shortest;
}
#endif
$term
/* The equation */

/* A delay that the parameters make zero is none. */
static int rom_is_delayed(const rom_t *model, const rom_block *block)
{
#if ROM_DELAYS
    return block->delay != ROM_NONE && model->delay[block->delay].length > 0;
#else
    (void)model, (void)block;
    return 0;
#endif
}

/* Adds the blocks from `first` to before `last` to `sum`. `past` has a point for each delay, and
 * NULL stands for a past that equals the present. */
static inline void rom_add_blocks(const rom_t *model, int first, int last, int rows,
                                  const rom_point *now, const rom_point *past, double *sum)
{
    for (const rom_block *block = rom_blocks + first; block < rom_blocks + last; block++) {
        const rom_point *point = past && rom_is_delayed(model, block) ? &past[block->delay] : now;
        const double *signals = point->d[block->derivative] + block->first;
        const double u = block->channel == ROM_NONE ? 1 : now->d[0][ROM_STATES + block->channel];
        for (long j = 0; j < block->count; j++)
            rom_add(rows, u * signals[j], model->entries + block->place + j * rows, sum);
    }
}

static void rom_residual(const rom_t *model, const rom_point *now, const rom_point *past, double *r)
{
    memcpy(r, model->entries + ROM_SOURCE, ROM_STATES * sizeof *r);
    rom_add_blocks(model, 0, ROM_DYNAMICS, ROM_STATES, now, past, r);
#if ROM_IS_NONLINEAR
    rom_add_term(model, now, r);
#endif
}

/* The output at `now`, which must be at or just after the model's time. */
static int rom_output(const rom_t *model, const rom_point *now, double *y)
{
    rom_point past[ROM_DELAYS + 1];
    memset(past, 0, sizeof past);
#if ROM_DELAYS
    for (int j = 0; j < ROM_DELAYS; j++)
        if (model->delay[j].length > 0) {
            const rom_record *record = &model->history[model->delay[j].record];
            double weights[ROM_STAGES];
            rom_interpolation(model->delay[j].offset / record->length, weights);
            rom_add_record(record, weights, &past[j]);
        }
#endif
    memset(y, 0, ROM_OUTPUTS * sizeof *y);
    rom_add_blocks(model, ROM_DYNAMICS, ROM_BLOCKS, ROM_OUTPUTS, now, past, y);
    return rom_are_finite(ROM_OUTPUTS, y) ? ROM_OK : ROM_NOT_FINITE;
}

/* Evaluates the matrices and the delays, and sets the declared initial state. */
static int rom_load(rom_t *model, const double *parameters)
{
    double c[ROM_TERMS + ROM_DELAYS];
    for (int i = 0; i < ROM_PARAMETERS; i++)
        if (!(parameters[i] >= rom_parameter_low[i] && parameters[i] <= rom_parameter_high[i]))
            return ROM_BAD_PARAMETER;
    rom_coefficients(parameters, c);
    if (!rom_are_finite(ROM_TERMS + ROM_DELAYS, c))
        return ROM_BAD_PARAMETER;
    memset(model->entries, 0, sizeof model->entries);
    for (int i = 0; i < ROM_TERMS; i++)
        rom_add(rom_terms[i].size, c[i], rom_terms[i].values, model->entries + rom_terms[i].place);
    memset(&model->now, 0, sizeof model->now);
    for (int k = 0; k < ROM_INITIAL_DERIVATIVES; k++)
        rom_add(ROM_STATES, 1, model->entries + ROM_INITIAL + k * ROM_STATES, model->now.d[k]);
#if ROM_DELAYS
    for (int j = 0; j < ROM_DELAYS; j++)
        if ((model->delay[j].length = c[ROM_TERMS + j]) < 0)
            return ROM_BAD_PARAMETER;
    rom_start_history(model);
#endif
    return ROM_OK;
}

/* Adds what multiplies the derivative orders[j] of each state j to `lu`, and factorises it. */
static int rom_factorize_at_point(const rom_t *model, const int *orders, const double *u,
                                  double tolerance, rom_lu *lu)
{
    for (const rom_block *block = rom_blocks; block < rom_blocks + ROM_DYNAMICS; block++)
        for (long j = 0; j < ROM_STATES; j++)
            if (block->first == 0 && block->derivative == orders[j])
                rom_add(ROM_STATES, block->channel == ROM_NONE ? -1 : -u[block->channel],
                        model->entries + block->place + j * ROM_STATES, lu->re[j]);
    return rom_factorize(lu, tolerance);
}

/* A step */

/* Multiplies by what the integration from the highest derivative to the k-th does in a pair. */
static void rom_integration_factor(int pair, double h, int k, double *re, double *im)
{
    for (; k < ROM_ORDER; k++)
        rom_multiply(h * rom_eigenvalues[pair][0], h * rom_eigenvalues[pair][1], re, im);
}

/* Adds the matrices of a step of length h to `lu`, with the bilinear terms at the input u, and
 * factorises them. */
static int rom_factorize_stages(const rom_t *model, double h, const double *u, rom_lu *lu)
{
    for (int pair = 0; pair < ROM_STAGES / 2; pair++, lu++) {
        for (const rom_block *block = rom_blocks; block < rom_blocks + ROM_DYNAMICS; block++) {
            if (block->first != 0 || rom_is_delayed(model, block))
                continue;
            double re = block->channel == ROM_NONE ? -1 : -u[block->channel], im = 0;
            rom_integration_factor(pair, h, block->derivative, &re, &im);
            for (long j = 0; j < ROM_STATES; j++) {
                const double *column = model->entries + block->place + j * ROM_STATES;
                rom_add(ROM_STATES, re, column, lu->re[j]);
                rom_add(ROM_STATES, im, column, lu->im[j]);
            }
        }
        if (rom_factorize(lu, 0) != ROM_OK)
            return ROM_SINGULAR;
    }
    return ROM_OK;
}

/* The states' lower derivatives at the stages, from the highest one. */
static void rom_integrate(const rom_point *start, double h, rom_point *stages)
{
    for (int k = ROM_ORDER - 1; k >= 0; k--)
        for (int i = 0; i < ROM_STAGES; i++) {
            memcpy(stages[i].d[k], start->d[k], ROM_STATES * sizeof(double));
            for (int j = 0; j < ROM_STAGES; j++)
                rom_add(ROM_STATES, h * rom_integral[i][j], stages[j].d[k + 1], stages[i].d[k]);
        }
}

/* The inputs' derivatives at the stages. A jump at the start counts as an impulse. */
static void rom_differentiate(const rom_point *start, double h, rom_point *stages)
{
    for (int k = 1; k < ROM_DERIVATIVES; k++)
        for (int i = 0; i < ROM_STAGES; i++)
            for (int j = 0; j < ROM_STAGES; j++)
                for (int c = ROM_STATES; c < ROM_SIGNALS; c++)
                    stages[i].d[k][c] +=
                        rom_derivative[i][j] * (stages[j].d[k - 1][c] - start->d[k - 1][c]) / h;
}

/* Completes the stages of a step from `start`, which come with the inputs and zeros elsewhere, and
 * finds the delayed signals at each. */
static inline void rom_begin_stages(const rom_t *model, const rom_point *start, double h,
                                    rom_point past[][ROM_DELAYS + 1], rom_point *stages)
{
    (void)model, (void)past;
#if ROM_DELAYS
    memset(past, 0, ROM_STAGES * sizeof *past);
    for (int j = 0; j < ROM_DELAYS; j++)
        if (model->delay[j].length > 0)
            rom_project(model, j, h, past);
#endif
    rom_differentiate(start, h, stages);
    rom_integrate(start, h, stages);
}

/* Corrects the stages for their residuals, which is exact if `lu` holds their Jacobian. */
static inline void rom_correct_stages(const rom_point *start, double h, const rom_lu *lu,
                                      double residuals[][ROM_STATES], rom_point *stages)
{
    for (int pair = 0; pair < ROM_STAGES / 2; pair++) {
        double re[ROM_STATES] = {0}, im[ROM_STATES] = {0};
        for (int i = 0; i < ROM_STAGES; i++) {
            rom_add(ROM_STATES, rom_left_vectors[pair][i][0], residuals[i], re);
            rom_add(ROM_STATES, rom_left_vectors[pair][i][1], residuals[i], im);
        }
        rom_solve(&lu[pair], re, im);
        for (int i = 0; i < ROM_STAGES; i++) {
            rom_add(ROM_STATES, 2 * rom_right_vectors[pair][i][0], re, stages[i].d[ROM_ORDER]);
            rom_add(ROM_STATES, -2 * rom_right_vectors[pair][i][1], im, stages[i].d[ROM_ORDER]);
        }
    }
    rom_integrate(start, h, stages);
}

/* Moves the model to the end of a solved step, which is its last stage. */
static int rom_accept(rom_t *model, double h, const rom_point *stages)
{
    const rom_point *end = &stages[ROM_STAGES - 1];
    if (!rom_are_finite(ROM_SIGNALS, end->d[0]))
        return ROM_NOT_FINITE;
#if ROM_DELAYS
    if (rom_remember(model, h, stages) != ROM_OK)
        return ROM_LONG_DELAY;
#else
    (void)h;
#endif
    /* Motion that has died away must not reach the subnormal numbers, which are slow. */
    for (int k = 0; k < ROM_DERIVATIVES; k++)
        for (int i = 0; i < ROM_SIGNALS; i++)
            model->now.d[k][i] = fabs(end->d[k][i]) < 1e-200 ? 0 : end->d[k][i];
    return ROM_OK;
}

/* The parabola through three values at the fractions 0, 1/2 and 1. */
static void rom_parabola(const double *const u[3], double fraction, double *values)
{
    const double early = (1 - fraction) * (1 - 2 * fraction), late = fraction * (2 * fraction - 1);
    for (int c = 0; c < ROM_INPUTS; c++)
        values[c] = u[1][c] + early * (u[0][c] - u[1][c]) + late * (u[2][c] - u[1][c]);
}

/* All that a step changes, but for the records that it adds to the history. */
typedef struct {
    int has_started;
    rom_point now;
#if ROM_DELAYS
    rom_delay delay[ROM_DELAYS];
    long newest;
#endif
} rom_mark;
$newton
#if !ROM_IS_NONLINEAR
/* The steady state under the inputs of `rest`, whose states come as zeros. */
static int rom_find_rest(const rom_t *model, rom_lu *lu, rom_point *rest)
{
    double x[ROM_STATES], imaginary[ROM_STATES] = {0};
    memset(lu, 0, sizeof *lu);
    /* Rounding leaves a floating model with pivots of about 1e-16 in place of zeros. */
    if (rom_factorize_at_point(model, rom_no_derivatives, rest->d[0] + ROM_STATES, 1e-13, lu))
        return ROM_SINGULAR;
    rom_residual(model, rest, NULL, x);
    rom_solve(lu, x, imaginary);
    memcpy(rest->d[0], x, sizeof x);
    return ROM_OK;
}

static int rom_prepare(const rom_t *model, double h, const double *u, rom_lu *lu)
{
    memset(lu, 0, ROM_STAGES / 2 * sizeof *lu);
    return rom_factorize_stages(model, h, u, lu);
}

/* Solves for the stages of a step from `start`. They come with the inputs, and zeros elsewhere.
 * One sweep is exact if `lu` was prepared with those inputs. Further ones correct for the rest. */
static void rom_solve_stages(const rom_t *model, const rom_point *start, double h, const rom_lu *lu,
                             int sweeps, rom_point *stages)
{
    rom_point past[ROM_STAGES][ROM_DELAYS + 1];
    rom_begin_stages(model, start, h, past, stages);
    while (sweeps--) {
        double residuals[ROM_STAGES][ROM_STATES];
        for (int i = 0; i < ROM_STAGES; i++)
            rom_residual(model, &stages[i], ROM_DELAYS ? past[i] : NULL, residuals[i]);
        rom_correct_stages(start, h, lu, residuals, stages);
    }
}
#endif

/* Puts the model in equilibrium with u, as if u had always acted. `lu` is work space. */
static int rom_settle(rom_t *model, const double *u, rom_lu *lu)
{
    rom_point rest;
    memset(&rest, 0, sizeof rest);
    memcpy(rest.d[0] + ROM_STATES, u, ROM_INPUTS * sizeof *u);
    const int status = rom_find_rest(model, lu, &rest);
    if (status != ROM_OK)
        return status;
    memcpy(model->now.d[0], rest.d[0], sizeof rest.d[0]);
#if ROM_DELAYS
    rom_start_history(model);
#endif
    return ROM_OK;
}

#if ROM_IS_NONLINEAR
static void rom_set_mark(const rom_t *model, rom_mark *mark)
{
    mark->has_started = model->has_started;
    mark->now = model->now;
#if ROM_DELAYS
    memcpy(mark->delay, model->delay, sizeof mark->delay);
    mark->newest = model->newest;
#endif
}

static void rom_go_back(rom_t *model, const rom_mark *mark)
{
    model->has_started = mark->has_started;
    model->now = mark->now;
#if ROM_DELAYS
    memcpy(model->delay, mark->delay, sizeof mark->delay);
    model->newest = mark->newest;
#endif
}

/* A step that fails leaves the model as it was. */
static int rom_take_step(rom_t *model, const double *const u[3], int sweeps)
{
    rom_mark mark;
    int status = ROM_OK;
    (void)sweeps;
    if (ROM_STARTS_STEADY && !model->has_started)
        status = rom_settle(model, u[0], model->lu);
    rom_set_mark(model, &mark);
    model->has_started = 1;
    for (int n = 0; n < model->substeps && status == ROM_OK; n++)
        status = rom_take_substep(model, u, n, &mark);
    if (status != ROM_OK)
        rom_go_back(model, &mark);
    return status;
}
#else
static int rom_take_step(rom_t *model, const double *const u[3], int sweeps)
{
    const double h = model->substep;
    int status = ROM_OK;
    if (ROM_STARTS_STEADY && !model->has_started) {
        status = rom_settle(model, u[0], model->lu);
        if (status == ROM_OK)
            status = rom_prepare(model, h, u[0], model->lu);
        model->has_started = status == ROM_OK;
    }
    for (int n = 0; n < model->substeps && status == ROM_OK; n++) {
        rom_point stages[ROM_STAGES];
        double middle[ROM_INPUTS];
        memset(stages, 0, sizeof stages);
        for (int i = 0; i < ROM_STAGES; i++)
            rom_parabola(u, (n + rom_nodes[i]) / model->substeps, stages[i].d[0] + ROM_STATES);
        rom_parabola(u, (n + 0.5) / model->substeps, middle);
        if (ROM_IS_BILINEAR && (status = rom_prepare(model, h, middle, model->lu)) != ROM_OK)
            break;
        rom_solve_stages(model, &model->now, h, model->lu, sweeps, stages);
        status = rom_accept(model, h, stages);
    }
    return status;
}
#endif

static int rom_advance(rom_t *model, const double *const u[3], int sweeps, double *y)
{
    for (int i = 0; i < 3; i++)
        if (!rom_are_finite(ROM_INPUTS, u[i]))
            return ROM_NOT_FINITE;
    const int status = model->substeps ? rom_take_step(model, u, sweeps) : ROM_NOT_READY;
    return status == ROM_OK ? rom_output(model, &model->now, y) : status;
}

int rom_init(rom_t *model, const double *parameters, double step)
{
    double substeps = 1 + ROM_IMPULSES;
    int status = rom_load(model, parameters ? parameters : rom_parameter_defaults);
    (void)rom_orders;
    model->substeps = model->has_started = 0;
    if (status != ROM_OK)
        return status;
    if (!(step > 0 && isfinite(step)))
        return ROM_BAD_STEP;
#if ROM_DELAYS
    /* A step that equals the delay but for rounding is not split. */
    substeps = fmax(substeps, ceil(step / rom_shortest_delay(model) - 1e-12));
    if (substeps > ROM_MOST_SUBSTEPS)
        return ROM_BAD_STEP;
    /* A nonlinear model also keeps what it needs to go back by one step. */
    if (model->history[0].length / step * substeps + ROM_IS_NONLINEAR * (substeps - 1) >
        ROM_HISTORY - 3)
        return ROM_LONG_DELAY;
#endif
    model->substep = step / substeps;
#if !ROM_IS_BILINEAR && !ROM_IS_NONLINEAR
    const double no_input[ROM_INPUTS] = {0};
    if (rom_prepare(model, model->substep, no_input, model->lu) != ROM_OK)
        return ROM_SINGULAR;
#endif
    model->substeps = (int)substeps;
    return ROM_OK;
}

int rom_step(rom_t *model, const double *u, double *y)
{
    const double *const held[3] = {u, u, u};
    return rom_advance(model, held, 1, y);
}

int rom_step_smooth(rom_t *model, const double *start, const double *middle, const double *end,
                    double *y)
{
    const double *const u[3] = {start, middle, end};
    return rom_advance(model, u, ROM_IS_BILINEAR ? 2 : 1, y);
}
