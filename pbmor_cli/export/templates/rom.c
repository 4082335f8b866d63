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

#include <float.h>
#include <math.h>
#include <string.h>

#if DBL_MANT_DIG < 53
#error "This code needs a double of 64 bits. For single precision, export matrices with --step."
#endif
/* Nor can a macro turn double into float. */
typedef char rom_needs_a_double_of_64_bits[sizeof(double) > sizeof(float) ? 1 : -1];

#define ROM_IS_BILINEAR $is_bilinear
#define ROM_IS_NONLINEAR $is_nonlinear
#define ROM_FIELDS $fields /* the last outputs are their largest values */
#define ROM_STARTS_STEADY $starts_steady
#define ROM_IMPULSES $impulses /* each impulse that a jump of u can cause in y takes one substep */
#define ROM_DYNAMICS $dynamics
#define ROM_BLOCKS $blocks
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

/* Whether each parameter is part of a delay, and so cannot change in a run. */
$in_delay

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

$parts
/* What the header declares */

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
    if (rom_prepare_steps(model) != ROM_OK)
        return ROM_SINGULAR;
    model->substeps = (int)substeps;
    return ROM_OK;
}

int rom_set_parameters(rom_t *model, const double *parameters)
{
    double before[ROM_PARAMETERS + 1];
    if (!model->substeps)
        return ROM_NOT_READY;
    parameters = parameters ? parameters : rom_parameter_defaults;
    if (rom_has_parameters(model, parameters))
        return ROM_OK;
    memcpy(before, model->parameters, ROM_PARAMETERS * sizeof *before);
    int status = rom_retune(model, parameters);
    if (status == ROM_OK && (status = rom_prepare_steps(model)) != ROM_OK) {
        rom_retune(model, before);
        rom_prepare_steps(model);
    }
    return status;
}

long rom_get_state(const rom_t *model, double *state)
{
    if (model->substeps && state)
        rom_write_state(model, state);
    return model->substeps ? rom_state_length(model) : 0;
}

int rom_set_state(rom_t *model, const double *state)
{
    return model->substeps ? rom_read_state(model, state) : ROM_NOT_READY;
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
