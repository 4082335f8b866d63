/* A reduced model of order $states, written by pbmor $version. C99; link with libm.
 *
 *     static rom_t model;
 *     double u[ROM_INPUTS] = {0}, y[ROM_OUTPUTS];
 *
 *     if (rom_init(&model, parameters, step) != ROM_OK) ...
 *     for (;;) {
 *         u[0] = ...;
 *         if (rom_step(&model, u, y) != ROM_OK) ...
 *     }
 *
 * The caller owns the rom_t, and nothing else is allocated or stored. Any number of models can
 * run side by side, and a copy of one is a snapshot. It can be too large for a small stack.
 *
$summary
 *
 * The steps are Radau IIA, which is stable for any step however stiff the model is. Each costs the
 * same, unless the model is nonlinear: a step then takes a bounded number of Newton iterations, and
 * one that fails leaves the model as it was. Check the accuracy by halving the step.
 */
#ifndef ROM_H_INCLUDED
#define ROM_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#define ROM_PARAMETERS $parameters
#define ROM_INPUTS $inputs
#define ROM_OUTPUTS $outputs
#define ROM_STATES $states

/* The two settings below change rom_t, so define them alike for every file that sees it. */

/* 2 stages give order 3, and 4 stages give order 7 at about twice the cost. */
#ifndef ROM_STAGES
#define ROM_STAGES $stages
#endif

/* The ring buffer of a model with delays. The longest delay can span ROM_HISTORY - 4 steps. */
#ifndef ROM_HISTORY
#define ROM_HISTORY $history
#endif

/* Places in the arrays of parameters, inputs and outputs. */
$places

/* What the functions return. */
enum {
    ROM_OK = 0,
    ROM_BAD_PARAMETER, /* outside its range, or it makes a term invalid, or it moves a delay */
    ROM_BAD_STEP,      /* not above zero, or over 1000 times the shortest delay */
    ROM_LONG_DELAY,    /* the ring buffer is too short: raise the step or ROM_HISTORY */
    ROM_SINGULAR,      /* the equations of a step, or of the steady state, have no solution */
    ROM_NOT_FINITE,    /* an input or the nonlinear term is not finite, or the model has blown up */
    ROM_NOT_READY,     /* rom_init has not succeeded */
    ROM_NO_CONVERGENCE, /* Newton's iteration fails on a step, or finds no steady state */
    ROM_BAD_STATE       /* that of another model, or of other delays, or too long for ROM_HISTORY */
};

typedef struct rom_model rom_t;

/* Sets the parameters and the step, and puts the model in its initial state at t = 0.
 * NULL stands for rom_parameter_defaults. Call it again to restart. */
int rom_init(rom_t *model, const double *parameters, double step);

/* Holds u for one step. y is the output at its end.
 * For a smooth input, give its value at the middle of the step. */
int rom_step(rom_t *model, const double *u, double *y);

/* The same for an input that is known ahead: it follows the parabola through its values at the
 * start, the middle and the end of the step. This allows longer steps. In a bilinear model, they
 * must stay short enough for the input to change little in each. */
int rom_step_smooth(rom_t *model, const double *start, const double *middle, const double *end,
                    double *y);

/* Changes the parameters between two steps, and keeps the state. It costs a linear model one
 * factorisation. A parameter in a delay must keep its value. A failure changes nothing. */
int rom_set_parameters(rom_t *model, const double *parameters);

/* Writes all that the model remembers, and returns how many numbers that is: at most
 * ROM_STATE_SIZE, and 0 before rom_init. With NULL, it only counts. The list starts with the
 * ROM_STATES states and, in a second-order model, their velocities. An observer may correct those,
 * and must leave the rest as it is. */
long rom_get_state(const rom_t *model, double *state);

/* Goes on from such a list. The model keeps its own step and parameters, and must have the same
 * delays. A failure changes nothing. */
int rom_set_state(rom_t *model, const double *state);

#define ROM_STATE_SIZE                                                                             \
    (ROM_DERIVATIVES * ROM_SIGNALS + 3 +                                                           \
     (ROM_DELAYS ? 3 * ROM_DELAYS + (long)ROM_HISTORY * ROM_RECORD_SIZE : 0))

/* Names and units in UTF-8, and the parameters' ranges. Each list ends with one spare entry. */
$declarations

/* All that follows is private. */

#define ROM_DIGEST $digest /* of the model, which the source checks */
#define ROM_ORDER $order /* the highest derivative of the state */
#define ROM_DERIVATIVES $derivatives /* how many are kept, from the 0th on */
#define ROM_SIGNALS (ROM_STATES + ROM_INPUTS)
#define ROM_ENTRIES $entries
#define ROM_TERMS $terms
#define ROM_DELAYS $delays
#define ROM_DELAYED_DERIVATIVES $delayed_derivatives
#define ROM_FIRST_DELAYED $first_delayed
#define ROM_DELAYED_SIGNALS $delayed_signals
#define ROM_RECORD_SIZE (2 + ROM_STAGES * ROM_DELAYED_DERIVATIVES * ROM_DELAYED_SIGNALS)

/* The states and then the inputs at one time: d[k] is their k-th derivative. */
typedef struct {
    double d[ROM_DERIVATIVES][ROM_SIGNALS];
} rom_point;

/* The LU factors of a complex matrix, by columns, with the reciprocals of the pivots. */
typedef struct {
    double re[ROM_STATES][ROM_STATES], im[ROM_STATES][ROM_STATES];
    int pivot[ROM_STATES];
} rom_lu;

/* A past step: the signals that some delay needs, at its stages. */
typedef struct {
    double length;
    int starts_with_jump;
    double d[ROM_STAGES][ROM_DELAYED_DERIVATIVES][ROM_DELAYED_SIGNALS];
} rom_record;

/* The time t - length lies `offset` after the start of a record. */
typedef struct {
    double length, offset;
    long record;
} rom_delay;

struct rom_model {
    int substeps, has_started;
    double substep, parameters[ROM_PARAMETERS + 1];
    double entries[ROM_ENTRIES]; /* every matrix, at the given parameters */
    double weights[ROM_TERMS];   /* of their terms */
    rom_point now;
    rom_lu lu[ROM_STAGES / 2];
#if ROM_DELAYS
    rom_delay delay[ROM_DELAYS];
    long newest;
    rom_record history[ROM_HISTORY];
#endif
};

#ifdef __cplusplus
}
#endif

#endif
