/* The nonlinear term
 *
 * It is the sum of weight F g(z[0], z[1], ...) over the summands. Each argument z[a] is a matrix
 * times the states, their velocities or the inputs, and the formula g is taken in each row. Rows go
 * in batches, which keeps the stack small and lets the compiler use vector instructions. */

#define ROM_SUMMANDS $summands
#define ROM_MOST_ARGUMENTS $most_arguments
#define ROM_BATCH $batch
#define ROM_FACTORS $factors /* the place in `entries` of the parameters, and then of the weights */

typedef struct {
    int first, count; /* of the signals that it multiplies: none for a constant */
    int derivative;
    const double *values; /* by batches, and in each by columns */
    const int *picks;     /* if no row has a second entry: the column of each row's value */
} rom_argument;

typedef struct {
    long rows;
    int first, count; /* of its arguments */
    const double *F;  /* by columns */
} rom_summand;

typedef double rom_batch[ROM_BATCH];

$matrices

static const rom_argument rom_arguments[] = {
$argument_rows
};

static const rom_summand rom_summands[ROM_SUMMANDS] = {
$summand_rows
};

/* Unlike fmin and fmax, these pass on a value that is not a number. */
static double rom_min(double a, double b) { return a < b || a != a ? a : b; }
static double rom_max(double a, double b) { return a > b || a != a ? a : b; }
static double rom_sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }
static double rom_heaviside(double a) { return a >= 0 ? 1 : a < 0 ? 0 : a; }

static void rom_formulas(int summand, const double *p, rom_batch *z, double *ROM_RESTRICT g)
{
    (void)p, (void)z, (void)rom_min, (void)rom_max, (void)rom_sign, (void)rom_heaviside;
    switch (summand) {
$formulas
    }
}

/* The derivative of g by each argument that holds states. */
static void rom_slopes(int summand, const double *p, rom_batch *z, rom_batch *ROM_RESTRICT slope)
{
    (void)p, (void)z, (void)slope;
    switch (summand) {
$slopes
    }
}

/* The arguments of the batch that starts at `row`. */
static void rom_gather(const rom_summand *summand, long row, const rom_point *point, rom_batch *z)
{
    for (int a = 0; a < summand->count; a++) {
        const rom_argument *G = &rom_arguments[summand->first + a];
        const double *signals = point->d[G->derivative] + G->first;
        rom_batch sums = {0};
        if (G->picks)
            for (int i = 0; i < ROM_BATCH; i++)
                sums[i] = G->values[row + i] * signals[G->picks[row + i]];
        else if (G->count)
            for (long j = 0; j < G->count; j++)
                rom_add(ROM_BATCH, signals[j], G->values + row * G->count + j * ROM_BATCH, sums);
        else
            memcpy(sums, G->values + row, sizeof sums);
        memcpy(z[a], sums, sizeof sums);
    }
}

static void rom_add_term(const rom_t *model, const rom_point *point, double *r)
{
    const double *p = model->entries + ROM_FACTORS, *weights = p + ROM_PARAMETERS;
    for (int s = 0; s < ROM_SUMMANDS; s++) {
        const rom_summand *summand = &rom_summands[s];
        double sum[ROM_STATES] = {0};
        for (long row = 0; row < summand->rows; row += ROM_BATCH) {
            const long count = summand->rows - row < ROM_BATCH ? summand->rows - row : ROM_BATCH;
            rom_batch z[ROM_MOST_ARGUMENTS], g = {0};
            rom_gather(summand, row, point, z);
            rom_formulas(s, p, z, g);
            for (long i = 0; i < count; i++)
                rom_add(ROM_STATES, g[i], summand->F + (row + i) * ROM_STATES, sum);
        }
        rom_add(ROM_STATES, weights[s], sum, r);
    }
}

/* Adds `slope` times a row of the argument's matrix to the gradient. A slope that is not finite,
 * as that of a root at 0, counts as zero, so that Newton's method can go on. */
static void rom_add_gradient(const rom_argument *G, long row, double slope, double *gradient)
{
    const long i = row % ROM_BATCH;
    if (!isfinite(slope))
        return;
    if (G->picks)
        gradient[G->picks[row]] += slope * G->values[row];
    else
        for (long j = 0; j < ROM_STATES; j++)
            gradient[j] += slope * G->values[(row - i) * ROM_STATES + j * ROM_BATCH + i];
}

/* Adds the term's Jacobians by the states and by their velocities to J[0] and J[1], by columns. */
static void rom_add_jacobians(const rom_t *model, const rom_point *point,
                              double (*const J[2])[ROM_STATES])
{
    const double *p = model->entries + ROM_FACTORS, *weights = p + ROM_PARAMETERS;
    for (int s = 0; s < ROM_SUMMANDS; s++) {
        const rom_summand *summand = &rom_summands[s];
        rom_batch z[ROM_MOST_ARGUMENTS], slopes[ROM_MOST_ARGUMENTS] = {{0}};
        for (long row = 0; row < summand->rows; row++) {
            double gradient[2][ROM_STATES] = {{0}};
            if (row % ROM_BATCH == 0) {
                rom_gather(summand, row, point, z);
                rom_slopes(s, p, z, slopes);
            }
            for (int a = 0; a < summand->count; a++) {
                const rom_argument *G = &rom_arguments[summand->first + a];
                if (G->count && G->first == 0)
                    rom_add_gradient(G, row, weights[s] * slopes[a][row % ROM_BATCH],
                                     gradient[G->derivative]);
            }
            for (int k = 0; k < (ROM_ORDER > 1 ? 2 : 1); k++)
                for (int j = 0; j < ROM_STATES; j++)
                    if (gradient[k][j] != 0)
                        rom_add(ROM_STATES, gradient[k][j], summand->F + row * ROM_STATES, J[k][j]);
        }
    }
}
