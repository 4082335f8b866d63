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
#if ROM_FIELDS
    rom_find_maxima(model, now->d[0], now->d[0], y);
#endif
    return rom_are_finite(ROM_OUTPUTS, y) ? ROM_OK : ROM_NOT_FINITE;
}

/* Evaluates the matrices, and leaves the weights and the delays in c. Unless the model `is_new`,
 * only matrices with a changed weight are summed again. A failure changes nothing. */
static int rom_assemble(rom_t *model, const double *parameters, int is_new, double *c)
{
    for (int i = 0; i < ROM_PARAMETERS; i++)
        if (!(parameters[i] >= rom_parameter_low[i] && parameters[i] <= rom_parameter_high[i]))
            return ROM_BAD_PARAMETER;
    rom_coefficients(parameters, c);
    if (!rom_are_finite(ROM_TERMS + ROM_DELAYS, c))
        return ROM_BAD_PARAMETER;
    memcpy(model->parameters, parameters, ROM_PARAMETERS * sizeof *parameters);
    if (is_new)
        memset(model->entries, 0, sizeof model->entries);
    for (int first = 0, end = 0; first < ROM_TERMS; first = end) {
        const long place = rom_terms[first].place, size = rom_terms[first].size;
        int has_changed = is_new;
        for (; end < ROM_TERMS && rom_terms[end].place == place; end++)
            has_changed = has_changed || c[end] != model->weights[end];
        if (!has_changed)
            continue;
        for (long i = 0; i < size; i++)
            model->entries[place + i] = c[first] * rom_terms[first].values[i];
        for (int t = first + 1; t < end; t++)
            rom_add(size, c[t], rom_terms[t].values, model->entries + place);
    }
    memcpy(model->weights, c, sizeof model->weights);
    return ROM_OK;
}

static int rom_has_parameters(const rom_t *model, const double *parameters)
{
    for (int i = 0; i < ROM_PARAMETERS; i++)
        if (parameters[i] != model->parameters[i])
            return 0;
    return 1;
}

/* Changes the parameters in a run. The coordinates do not depend on them, so the state stays. */
static int rom_retune(rom_t *model, const double *parameters)
{
    double c[ROM_TERMS + ROM_DELAYS];
    for (int i = 0; i < ROM_PARAMETERS; i++)
        if (rom_is_in_delay[i] && parameters[i] != model->parameters[i])
            return ROM_BAD_PARAMETER;
    return rom_assemble(model, parameters, 0, c);
}

/* Evaluates the matrices and the delays, and sets the declared initial state. */
static int rom_load(rom_t *model, const double *parameters)
{
    double c[ROM_TERMS + ROM_DELAYS];
    if (rom_assemble(model, parameters, 1, c) != ROM_OK)
        return ROM_BAD_PARAMETER;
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
