/* Newton's method
 *
 * It solves for the stages of a step, or for one derivative of each state at a single point. The
 * factors of one Jacobian serve for as long as the corrections shrink fast. A correction is damped
 * until the next one is smaller, which is a test that does not depend on the equations' units. */

/* The error that may be left, as a share of what the step changes. */
#ifndef ROM_NEWTON_TOLERANCE
#define ROM_NEWTON_TOLERANCE (ROM_STAGES == 2 ? 1e-7 : 1e-10)
#endif
/* The most iterations for one step. From far above its root, an exponential takes dozens. */
#ifndef ROM_NEWTON_ITERATIONS
#define ROM_NEWTON_ITERATIONS 50
#endif
/* How often a step on which the iteration fails is halved. */
#ifndef ROM_HALVINGS
#define ROM_HALVINGS 8
#endif

#define ROM_GROWTH $growth /* rounding in a constraint's force grows as this power of 1 / step */
#define ROM_RATE $rate /* the model's usual rate of change */
#define ROM_SMALL_STATE $small_state /* sets the level of rounding while the state is near zero */
#define ROM_SLOW 0.25     /* corrections that shrink less than this call for new factors */
#define ROM_ROUNDING 1e-14 /* a correction below this share of the state changes nothing */
#define ROM_STALL 1e-8    /* up to this share, rounding may be why corrections do not shrink */
#define ROM_FALL 1e-3     /* what may be left of the residual: too stiff factors hardly correct */

/* A steady state of the model, from which the search for another can start. */
$steady_guess

typedef struct {
    int count, iterations; /* of points, which is ROM_STAGES for a step and else 1 */
    double h, tolerance;
    const int *orders; /* the derivative of each state that counts as its unknown */
    const rom_point *start;
    rom_point (*past)[ROM_DELAYS + 1];
} rom_problem;

/* Factorises the Jacobian at the mean of the points. */
static int rom_linearize(const rom_t *model, const rom_problem *problem, const rom_point *points,
                         rom_lu *lu)
{
    double (*const J[2])[ROM_STATES] = {lu->re, lu->im};
    rom_point mean;
    memset(&mean, 0, sizeof mean);
    for (int i = 0; i < problem->count; i++)
        for (int k = 0; k <= ROM_ORDER; k++)
            rom_add(ROM_SIGNALS, problem->start ? rom_integral[ROM_STAGES - 1][i] : 1,
                    points[i].d[k], mean.d[k]);
    memset(lu, 0, sizeof *lu);
    rom_add_jacobians(model, &mean, J);
    if (!problem->start) {
        for (int j = 0; j < ROM_STATES; j++)
            for (int i = 0; i < ROM_STATES; i++) {
                lu->re[j][i] = problem->orders[j] < 2 ? -J[problem->orders[j]][j][i] : 0;
                lu->im[j][i] = 0;
            }
        return rom_factorize_at_point(model, problem->orders, mean.d[0] + ROM_STATES, 1e-14, lu);
    }
    for (int pair = ROM_STAGES / 2 - 1; pair >= 0; pair--) { /* the first holds J until last */
        double re[2] = {-1, -1}, im[2] = {0, 0};
        for (int k = 0; k < 2; k++)
            rom_integration_factor(pair, problem->h, k, &re[k], &im[k]);
        for (int j = 0; j < ROM_STATES; j++)
            for (int i = 0; i < ROM_STATES; i++) {
                const double by_state = J[0][j][i], by_velocity = J[1][j][i];
                lu[pair].re[j][i] = re[0] * by_state + re[1] * by_velocity;
                lu[pair].im[j][i] = im[0] * by_state + im[1] * by_velocity;
            }
    }
    return rom_factorize_stages(model, problem->h, mean.d[0] + ROM_STATES, lu);
}

/* `to` is `from` after one correction. Returns the size of the residual at `from`. */
static double rom_corrected(const rom_t *model, const rom_problem *problem, const rom_lu *lu,
                            const rom_point *from, rom_point *to)
{
    double residuals[ROM_STAGES][ROM_STATES], imaginary[ROM_STATES] = {0}, size = 0;
    memcpy(to, from, problem->count * sizeof *to);
    for (int i = 0; i < problem->count; i++) {
        if (i && !problem->past && !memcmp(&from[i], from, sizeof *from)) /* as in a first guess */
            memcpy(residuals[i], residuals[0], sizeof residuals[i]);
        else
            rom_residual(model, &from[i], problem->past ? problem->past[i] : NULL, residuals[i]);
        for (int j = 0; j < ROM_STATES; j++)
            size += fabs(residuals[i][j]);
    }
    if (problem->start) {
        rom_correct_stages(problem->start, problem->h, lu, residuals, to);
        return size;
    }
    rom_solve(lu, residuals[0], imaginary);
    for (int j = 0; j < ROM_STATES; j++)
        to->d[problem->orders[j]][j] += residuals[0][j];
    return size;
}

/* How far the unknowns differ, counted by what that does to the states in the time h. */
static double rom_distance(const rom_problem *problem, const rom_point *a, const rom_point *b)
{
    double weights[ROM_ORDER + 1] = {1}, sum = 0;
    for (int k = 1; k <= ROM_ORDER; k++)
        weights[k] = weights[k - 1] * problem->h;
    for (int n = 0; n < ROM_GROWTH; n++)
        weights[0] *= fmin(problem->h * ROM_RATE, 1);
    for (int i = 0; i < problem->count; i++)
        for (int j = 0; j < ROM_STATES; j++) {
            const int k = problem->orders[j];
            sum += weights[k] * fabs(a[i].d[k][j] - b[i].d[k][j]);
        }
    return sum;
}

static double rom_state_size(const rom_problem *problem, const rom_point *points)
{
    double sum = 0;
    for (int j = 0; j < ROM_STATES; j++)
        sum += fabs(points[problem->count - 1].d[0][j]);
    return sum * problem->count;
}

/* The error that may be left in `points`. Far up an exponential, rounding can make a derivative
 * huge, and so the change since the guess alone is no measure. */
static double rom_allowed(const rom_problem *problem, const rom_point *guess,
                          const rom_point *points)
{
    const double state = rom_state_size(problem, points);
    return ROM_ROUNDING * state + fmin(problem->tolerance * rom_distance(problem, guess, points),
                                       fmax(problem->tolerance, 1e-6) * (state + ROM_SMALL_STATE));
}

/* `points` come as a guess, and leave as the solution. `lu` is work space. */
static int rom_newton(const rom_t *model, const rom_problem *problem, rom_lu *lu, rom_point *points)
{
    const size_t bytes = problem->count * sizeof *points;
    rom_point guess[ROM_STAGES], next[ROM_STAGES], trial[ROM_STAGES], after[ROM_STAGES];
    double first_residual = 0, residual = 0, last_residual = 0, size = 0, share = 1;
    int needs_factors = 1, are_fresh = 0;
    memcpy(guess, points, bytes);
    for (int n = 0; n < problem->iterations; n++) {
        if (needs_factors) {
            if (rom_linearize(model, problem, points, lu) != ROM_OK)
                return ROM_NO_CONVERGENCE;
            if (!isfinite(residual = rom_corrected(model, problem, lu, points, next)))
                return ROM_NOT_FINITE;
            first_residual = n ? first_residual : residual;
            needs_factors = 0, are_fresh = 1;
            size = rom_distance(problem, points, next);
            if (size <= rom_allowed(problem, guess, points)) {
                memcpy(points, next, bytes);
                return ROM_OK;
            }
        }
        memcpy(trial, next, bytes);
        for (int i = 0; share < 1 && i < problem->count; i++)
            for (int k = 0; k <= ROM_ORDER; k++)
                for (int j = 0; j < ROM_STATES; j++)
                    trial[i].d[k][j] =
                        points[i].d[k][j] + share * (next[i].d[k][j] - points[i].d[k][j]);
        last_residual = rom_corrected(model, problem, lu, trial, after);
        const double later = rom_distance(problem, trial, after), rate = later / size;
        if (!(rate <= ROM_SLOW) && are_fresh && isfinite(rate) && share == 1 &&
            fmax(size, later) <= ROM_STALL * (rom_state_size(problem, points) + ROM_SMALL_STATE)) {
            memcpy(points, next, bytes);
            return ROM_OK;
        }
        if (!(rate <= 1 - share / 4)) {
            needs_factors = !are_fresh;
            share /= are_fresh ? 4 : 1;
            continue;
        }
        /* A first rate flatters, and so does one after a correction that was mostly rounding. */
        const double error = 4 * fmax(rate, fmin(last_residual / residual, 1)) * later;
        const int is_small = share == 1 && error <= rom_allowed(problem, guess, trial);
        residual = last_residual;
        if (is_small && residual <= ROM_FALL * first_residual) {
            memcpy(points, after, bytes);
            return ROM_OK;
        }
        memcpy(points, trial, bytes);
        memcpy(next, after, bytes);
        needs_factors = is_small || rate > ROM_SLOW;
        size = later, share = fmin(4 * share, 1), are_fresh = 0;
    }
    return isfinite(last_residual) ? ROM_NO_CONVERGENCE : ROM_NOT_FINITE;
}

/* Solves for the derivative orders[j] of each state j, from the values that the point has. */
static int rom_solve_point(const rom_t *model, const int *orders, rom_lu *lu, rom_point *point)
{
    /* No shorter step can help here, and a solver's difference quotients need all the digits. */
    const rom_problem problem = {.count = 1, .iterations = 4 * ROM_NEWTON_ITERATIONS,
                                 .h = 1 / ROM_RATE, .tolerance = 1e-13, .orders = orders};
    return rom_newton(model, &problem, lu, point);
}

/* The steady state under the inputs of `rest`. */
static int rom_find_rest(const rom_t *model, rom_lu *lu, rom_point *rest)
{
    const double *const guesses[2] = {model->entries + ROM_INITIAL, rom_steady_guess};
    int status = ROM_NO_CONVERGENCE;
    for (int n = 0; n < 2 && status != ROM_OK; n++) {
        double residual[ROM_STATES];
        int is_exact = 1; /* as zero is for a power, whose Jacobian is singular there */
        memcpy(rest->d[0], guesses[n], sizeof residual);
        rom_residual(model, rest, NULL, residual);
        for (int j = 0; j < ROM_STATES; j++)
            is_exact &= residual[j] == 0;
        status = is_exact ? ROM_OK : rom_solve_point(model, rom_no_derivatives, lu, rest);
    }
    return status;
}

/* Solves for the stages of a step from `now`. They come with the inputs, and zeros elsewhere. */
static int rom_iterate_stages(const rom_t *model, const rom_point *now, double h, double tolerance,
                              rom_lu *lu, rom_point *stages)
{
    rom_point start = *now, past[ROM_STAGES][ROM_DELAYS + 1];
    const rom_problem problem = {.count = ROM_STAGES, .iterations = ROM_NEWTON_ITERATIONS,
                                 .h = h, .tolerance = tolerance, .orders = rom_orders,
                                 .start = &start, .past = ROM_DELAYS ? past : NULL};
    /* A state's derivatives above its own order can hold the impulse of a jump, which would spoil
     * the guess. Only an output that shows impulses needs them. */
    for (int k = 1; !ROM_IMPULSES && k < ROM_ORDER; k++)
        for (int j = 0; j < ROM_STATES; j++)
            if (k >= rom_orders[j])
                start.d[k][j] = 0;
    rom_begin_stages(model, &start, h, past, stages);
    return rom_newton(model, &problem, lu, stages);
}

/* Takes substep n, in halves where the iteration fails. It writes over no record that the delays
 * needed at the `mark`, so that the model can go back there. */
static int rom_take_substep(rom_t *model, const double *const u[3], int n, const rom_mark *mark)
{
    const long whole = 1L << ROM_HALVINGS;
    (void)mark;
    for (long done = 0, size = whole; done < whole;) {
        const double h = model->substep * size / whole;
        rom_point stages[ROM_STAGES];
        memset(stages, 0, sizeof stages);
        for (int i = 0; i < ROM_STAGES; i++)
            rom_parabola(u, (n + (done + size * rom_nodes[i]) / whole) / model->substeps,
                         stages[i].d[0] + ROM_STATES);
        int status =
            rom_iterate_stages(model, &model->now, h, ROM_NEWTON_TOLERANCE, model->lu, stages);
        if (status != ROM_OK && size > 1) {
            size /= 2;
            continue;
        }
#if ROM_DELAYS
        for (int j = 0; j < ROM_DELAYS; j++)
            if (mark->delay[j].record == ROM_NEXT(model->newest))
                return ROM_LONG_DELAY;
#endif
        if (status != ROM_OK || (status = rom_accept(model, h, stages)) != ROM_OK)
            return status;
        for (done += size; size < whole && done % (2 * size) == 0;)
            size *= 2;
    }
    return ROM_OK;
}
