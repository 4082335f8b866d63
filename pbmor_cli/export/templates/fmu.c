/* The FMI 2.0 interface of a reduced model, written by pbmor $version.
 * Compile this file alone, as C99: it includes the others. */

/* The functions' names start with the model's, so that several FMUs can be linked into one program.
 * A shared library needs the plain names. Importers ask for them by one of the first two macros
 * below, and CMake defines the third for any shared library. */
#if !defined FMI2_OVERRIDE_FUNCTION_PREFIX && !defined DISABLE_PREFIX && !defined ${name}_EXPORTS
#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX ${name}_
#endif
#elif defined FMI2_ACTUAL_FUNCTION_PREFIX && !defined FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX FMI2_ACTUAL_FUNCTION_PREFIX
#endif

#include "fmi2.h"
#include "rom.c"

#include <stdio.h>
#include <stdlib.h>

#define ROM_GUID "$guid"
#define ROM_HAS_MODEL_EXCHANGE $has_model_exchange
#define ROM_CONTINUOUS_STATES $continuous_states
#define ROM_HAS_INPUT_DERIVATIVE $has_input_derivative
#define ROM_LEADING_VARIES $leading_varies /* whether the input changes the leading matrix */
#define ROM_IS_IMPLICIT $is_implicit /* whether a nonlinear term holds a highest derivative */
#define ROM_LARGEST_STATE $largest_state /* the most that the inputs are known to cause */
#define ROM_CAN_JUMP $can_jump /* whether a state jumps with the input */
#define ROM_FASTEST $fastest /* the largest modulus of a pole */
#define ROM_INSTANT $instant /* a time in which nothing moves */
#define ROM_TOLERANCE $tolerance

$tables
/* What each input is until it is set. */
static const double rom_input_starts[] = {$starts};

#include "exchange.c"
#include "substeps.c"

/* A variable's value reference is its place in `values`. These are the first of each kind. */
enum {
    ROM_U = ROM_PARAMETERS,
    ROM_Y = ROM_U + ROM_INPUTS,
    ROM_Z = ROM_Y + ROM_OUTPUTS,
    ROM_SLOPE = ROM_Z + ROM_CONTINUOUS_STATES,
    ROM_VARIABLES = ROM_SLOPE + ROM_CONTINUOUS_STATES
};

typedef struct {
    fmi2CallbackFunctions callbacks;
    fmi2Type type;
    int is_running; /* initialisation is over */
    int is_stale;   /* something was set since the outputs were computed */
    int has_states; /* in Co-Simulation, z and its slope are up to date */
    int times_held; /* how many new times the solver has set since an input changed, up to 2 */
    int has_jumped; /* an input that was held has changed, and the solver has not restarted */
    double nominal_factor;
    double time, stop, values[ROM_VARIABLES];
    rom_t model;
    rom_stepper stepper;
    char name[];
} rom_instance;

static fmi2Status rom_log(const rom_instance *fmu, fmi2Status status, const char *message)
{
    if (fmu && fmu->callbacks.logger)
        fmu->callbacks.logger(fmu->callbacks.componentEnvironment, fmu->name, status,
                              "logStatusError", message);
    return status;
}

static fmi2Status rom_refuse(const rom_instance *fmu, const char *message)
{
    return rom_log(fmu, fmi2Error, message);
}

/* Tells the cause with the time and the inputs. The solver of Model Exchange may have tried a state
 * outside a nonlinear term's domain, and fmi2Discard lets it try a shorter step. */
static fmi2Status rom_fail(const rom_instance *fmu, const char *cause)
{
    const int may_retry = ROM_IS_NONLINEAR && fmu->is_running && fmu->type == fmi2ModelExchange;
    char message[256 + 16 * ROM_INPUTS];
    int length = snprintf(message, 256, "%s, from t = %g under the inputs", cause, fmu->time);
    for (int j = 0; j < ROM_INPUTS; j++)
        length += snprintf(message + length, 17, " %g%c", fmu->values[ROM_U + j],
                           j + 1 < ROM_INPUTS ? ',' : '.');
    return rom_log(fmu, may_retry ? fmi2Discard : fmi2Error, message);
}

static fmi2Status rom_report(const rom_instance *fmu, int status)
{
    switch (status) {
    case ROM_OK:
        return fmi2OK;
    case ROM_BAD_PARAMETER:
        return rom_refuse(fmu, "The parameters make a coefficient or a delay invalid.");
    case ROM_LONG_DELAY:
        return rom_refuse(fmu, "A delay spans more substeps than the history holds. "
                               "Take longer steps, or loosen the tolerance.");
    case ROM_SINGULAR:
        return rom_refuse(fmu, "The model is singular at these parameters and inputs.");
    case ROM_NO_PROGRESS:
        return rom_refuse(fmu, "The step needs too many substeps. "
                               "Take shorter steps, or loosen the tolerance.");
    case ROM_NO_CONVERGENCE:
        return rom_fail(fmu, "Newton's iteration finds no solution");
    default:
        return rom_fail(fmu, ROM_IS_NONLINEAR ? "The nonlinear term or the state is not finite"
                                              : "The model has blown up");
    }
}

/* Brings the calculated variables up to date. During initialisation, that is all of the model. */
static fmi2Status rom_update(rom_instance *fmu)
{
    double *values = fmu->values, *u = values + ROM_U, *y = values + ROM_Y;
    rom_t *model = &fmu->model;
    rom_lu *leading = model->lu;
    const int is_exchange = fmu->type == fmi2ModelExchange;
    int status = ROM_OK;
    if (!fmu->is_stale)
        return fmi2OK;
    fmu->has_states = 0;
    if (!fmu->is_running) {
        status = rom_load(model, values);
        if (status == ROM_OK && ROM_STARTS_STEADY)
            status = rom_settle(model, u, model->lu);
        model->has_started = 0;
        rom_start_stepper(model, &fmu->stepper);
    }
    if (status != ROM_OK)
        return rom_report(fmu, status);
    if (is_exchange && !ROM_IS_IMPLICIT && (ROM_LEADING_VARIES || !fmu->is_running) &&
        rom_factorize_leading(model, u, leading) != ROM_OK)
        return rom_refuse(fmu, "E or M loses rank at these parameters. Use Co-Simulation.");
    if (is_exchange && !fmu->is_running)
        rom_get_z(model, leading, values + ROM_Z);
    if (is_exchange)
        status = rom_evaluate(model, leading, values + ROM_Z, u, values + ROM_SLOPE, y);
    else
        status = rom_output_now(model, &fmu->stepper, u, y);
    fmu->is_stale = status != ROM_OK;
    return rom_report(fmu, status);
}

/* Co-Simulation needs neither z nor its slope, so it finds them only when they are read. */
static fmi2Status rom_update_states(rom_instance *fmu)
{
    rom_t *model = &fmu->model;
    double *values = fmu->values, y[ROM_OUTPUTS];
    if (fmu->has_states || fmu->type == fmi2ModelExchange)
        return fmi2OK;
    if (!ROM_IS_IMPLICIT && rom_factorize_leading(model, values + ROM_U, model->lu) != ROM_OK)
        return rom_refuse(fmu, "E or M loses rank at these parameters, so z has no value.");
    const rom_point now = model->now;
    rom_get_z(model, model->lu, values + ROM_Z);
    const int status =
        rom_evaluate(model, model->lu, values + ROM_Z, values + ROM_U, values + ROM_SLOPE, y);
    model->now = now;
    fmu->has_states = status == ROM_OK;
    return rom_report(fmu, status);
}

static fmi2Status rom_get_continuous(rom_instance *fmu, int first, double *values, size_t count)
{
    if (!fmu || count != ROM_CONTINUOUS_STATES)
        return rom_refuse(fmu, "The number of states is wrong.");
    const fmi2Status status = first == ROM_SLOPE || !fmu->is_running ? rom_update(fmu) : fmi2OK;
    if (status != fmi2OK)
        return status;
    for (size_t i = 0; i < count; i++)
        values[i] = fmu->values[first + i];
    return fmi2OK;
}

/* Raises the nominal values towards the initial state, or what the inputs now cause, and says if
 * it did. A solver with too small ones follows every fast mode of a transient in vain. They stay
 * at a tenth of it, since bilinear terms can saturate. */
static int rom_raise_nominals(rom_instance *fmu)
{
    const double before = fmu->nominal_factor;
    double size = 0;
    for (int i = 0; i < ROM_STATES; i++)
        size = fmax(size, fabs(fmu->model.now.d[0][i]));
    for (int j = 0; j < ROM_INPUTS; j++)
        size = fmax(size, fmin(fabs(fmu->values[ROM_U + j]) * rom_responses[j], ROM_LARGEST_STATE));
    fmu->nominal_factor = fmax(before, size / 10 / rom_nominals[0]);
    return fmu->nominal_factor > before;
}

/* Both kinds */

FMI2_FUNCTION(const char *, fmi2GetTypesPlatform)(void) { return "default"; }

FMI2_FUNCTION(const char *, fmi2GetVersion)(void) { return "2.0"; }

static fmi2Status rom_reset(rom_instance *fmu)
{
    if (!fmu)
        return fmi2Error;
    memset(fmu->values, 0, sizeof fmu->values);
    for (int i = 0; i < ROM_PARAMETERS; i++)
        fmu->values[i] = rom_parameter_defaults[i];
    memcpy(fmu->values + ROM_U, rom_input_starts, sizeof rom_input_starts);
    fmu->is_running = fmu->times_held = fmu->has_jumped = 0;
    fmu->is_stale = 1;
    fmu->time = 0, fmu->stop = HUGE_VAL;
    fmu->nominal_factor = 1;
    fmu->stepper.tolerance = ROM_TOLERANCE;
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2Reset)(fmi2Component c) { return rom_reset(c); }

FMI2_FUNCTION(fmi2Component, fmi2Instantiate)(fmi2String name, fmi2Type type, fmi2String guid,
                                              fmi2String resources,
                                              const fmi2CallbackFunctions *callbacks,
                                              fmi2Boolean is_visible, fmi2Boolean is_logging)
{
    const char *fault = NULL;
    (void)resources, (void)is_visible, (void)is_logging;
    rom_instance *fmu = name && callbacks ? calloc(1, sizeof *fmu + strlen(name) + 1) : NULL;
    if (!fmu)
        return NULL;
    memcpy(fmu->name, name, strlen(name));
    memcpy(&fmu->callbacks, callbacks, sizeof *callbacks);
    fmu->type = type;
    rom_reset(fmu);
    if (!guid || strcmp(guid, ROM_GUID))
        fault = "The GUID is not that of this binary.";
    if (type != fmi2CoSimulation && !ROM_HAS_MODEL_EXCHANGE)
        fault = "This model has Co-Simulation only.";
    if (!fault)
        return fmu;
    rom_refuse(fmu, fault);
    free(fmu);
    return NULL;
}

FMI2_FUNCTION(void, fmi2FreeInstance)(fmi2Component c) { free(c); }

FMI2_FUNCTION(fmi2Status, fmi2SetupExperiment)(fmi2Component c, fmi2Boolean has_tolerance,
                                               fmi2Real tolerance, fmi2Real start,
                                               fmi2Boolean has_stop, fmi2Real stop)
{
    rom_instance *fmu = c;
    if (!fmu)
        return fmi2Error;
    /* Outside these bounds, the error estimate is rounding or means nothing. */
    if (has_tolerance && tolerance > 0)
        fmu->stepper.tolerance = fmin(fmax(tolerance, 1e-11), 1e-2);
    fmu->time = start, fmu->stop = has_stop ? stop : HUGE_VAL;
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2ExitInitializationMode)(fmi2Component c)
{
    rom_instance *fmu = c;
    if (!fmu || rom_update(fmu) != fmi2OK)
        return fmi2Error;
    fmu->is_running = 1;
    rom_raise_nominals(fmu);
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2GetReal)(fmi2Component c, const fmi2ValueReference references[],
                                       size_t count, fmi2Real values[])
{
    rom_instance *fmu = c;
    for (size_t i = 0; i < count; i++) {
        if (!fmu || references[i] >= ROM_VARIABLES)
            return rom_refuse(fmu, "No variable has this value reference.");
        fmi2Status status = references[i] >= ROM_Y ? rom_update(fmu) : fmi2OK;
        if (status == fmi2OK && references[i] >= ROM_Z)
            status = rom_update_states(fmu);
        if (status != fmi2OK)
            return status;
        values[i] = fmu->values[references[i]];
    }
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2SetReal)(fmi2Component c, const fmi2ValueReference references[],
                                       size_t count, const fmi2Real values[])
{
    rom_instance *fmu = c;
    for (size_t i = 0; i < count; i++) {
        if (!fmu || references[i] >= ROM_Y)
            return rom_refuse(fmu, "Only parameters and inputs can be set.");
        const int place = (int)references[i];
        if (!isfinite(values[i]))
            return rom_refuse(fmu, "A parameter or an input is not finite.");
        if (values[i] == fmu->values[place])
            continue;
        if (place < ROM_U && fmu->is_running)
            return rom_refuse(fmu, "A parameter cannot change after initialisation.");
        if (place < ROM_U &&
            (values[i] < rom_parameter_low[place] || values[i] > rom_parameter_high[place])) {
            char message[sizeof rom_parameter_names[0] + 128];
            snprintf(message, sizeof message, "%s = %g is outside its range [%g, %g].",
                     rom_parameter_names[place], values[i], rom_parameter_low[place],
                     rom_parameter_high[place]);
            return rom_refuse(fmu, message);
        }
        fmu->values[place] = values[i];
        fmu->has_jumped |= fmu->times_held > 1;
        fmu->times_held = 0;
        fmu->is_stale = 1;
    }
    return fmi2OK;
}

/* Co-Simulation */

FMI2_FUNCTION(fmi2Status, fmi2DoStep)(fmi2Component c, fmi2Real time, fmi2Real step,
                                      fmi2Boolean is_final)
{
    rom_instance *fmu = c;
    (void)is_final;
    if (!fmu || !fmu->is_running || fmu->type != fmi2CoSimulation)
        return rom_refuse(fmu, "A step needs an initialised Co-Simulation instance.");
    if (!(step >= 0 && isfinite(step)))
        return rom_refuse(fmu, "A step must be finite and not negative.");
    /* An importer's times carry the rounding of all its steps. */
    if (time + step > fmu->stop + 1e-6 * step + 1e-8 * fabs(fmu->stop))
        return rom_refuse(fmu, "The step goes past the stop time of fmi2SetupExperiment.");
    if (step == 0)
        return fmi2OK;
    fmu->has_states = 0;
    int status = rom_hold(&fmu->model, &fmu->stepper, step, fmu->values + ROM_U);
    if (status == ROM_OK)
        status = rom_output(&fmu->model, &fmu->model.now, fmu->values + ROM_Y);
    if (status == ROM_OK)
        fmu->time = time + step, fmu->is_stale = 0;
    return rom_report(fmu, status);
}

FMI2_FUNCTION(fmi2Status, fmi2GetRealStatus)(fmi2Component c, const fmi2StatusKind kind,
                                             fmi2Real *value)
{
    if (!c || kind != fmi2LastSuccessfulTime)
        return fmi2Discard;
    *value = ((rom_instance *)c)->time;
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2GetBooleanStatus)(fmi2Component c, const fmi2StatusKind kind,
                                                fmi2Boolean *value)
{
    if (!c || kind != fmi2Terminated)
        return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

/* Model Exchange */

FMI2_FUNCTION(fmi2Status, fmi2SetTime)(fmi2Component c, fmi2Real time)
{
    rom_instance *fmu = c;
    if (!fmu)
        return fmi2Error;
    fmu->times_held += time != fmu->time && fmu->times_held < 2;
    fmu->time = time;
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2SetContinuousStates)(fmi2Component c, const fmi2Real z[],
                                                   size_t count)
{
    rom_instance *fmu = c;
    if (!fmu || count != ROM_CONTINUOUS_STATES)
        return rom_refuse(fmu, "The number of states is wrong.");
    for (size_t i = 0; i < count; i++)
        fmu->values[ROM_Z + i] = z[i];
    fmu->is_stale = 1;
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2GetContinuousStates)(fmi2Component c, fmi2Real z[], size_t count)
{
    return rom_get_continuous(c, ROM_Z, z, count);
}

FMI2_FUNCTION(fmi2Status, fmi2GetDerivatives)(fmi2Component c, fmi2Real slope[], size_t count)
{
    return rom_get_continuous(c, ROM_SLOPE, slope, count);
}

FMI2_FUNCTION(fmi2Status, fmi2GetNominalsOfContinuousStates)(fmi2Component c, fmi2Real nominals[],
                                                             size_t count)
{
    rom_instance *fmu = c;
    if (!fmu || count != ROM_CONTINUOUS_STATES)
        return rom_refuse(fmu, "The number of states is wrong.");
    for (size_t i = 0; i < count; i++)
        nominals[i] = fmu->nominal_factor * rom_nominals[i];
    return fmi2OK;
}

FMI2_FUNCTION(fmi2Status, fmi2NewDiscreteStates)(fmi2Component c, fmi2EventInfo *events)
{
    rom_instance *fmu = c;
    if (!fmu)
        return fmi2Error;
    memset(events, 0, sizeof *events);
    events->nominalsOfContinuousStatesChanged = rom_raise_nominals(fmu);
    fmu->has_jumped = 0;
    return fmi2OK;
}

/* Some importers, such as FMPy, hold a smooth input from one output to the next. A multistep
 * solver fails at such a jump unless an event restarts it. */
FMI2_FUNCTION(fmi2Status, fmi2CompletedIntegratorStep)(fmi2Component c, fmi2Boolean is_final,
                                                       fmi2Boolean *has_event, fmi2Boolean *stops)
{
    const rom_instance *fmu = c;
    (void)is_final;
    if (!fmu)
        return fmi2Error;
    *has_event = fmu->has_jumped;
    *stops = 0;
    return fmi2OK;
}

/* What the standard requires, and this model has no use for. It has only Real variables, no
 * event indicators, and no dependence on the time itself. */

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define ROM_ANSWER(status, name, ...)                                                              \
    FMI2_FUNCTION(fmi2Status, name)(__VA_ARGS__) { return status; }
#define ROM_NO_VARIABLES(name, values)                                                             \
    ROM_ANSWER(count ? rom_refuse(c, "All variables are Real.") : fmi2OK, name, fmi2Component c,   \
               const fmi2ValueReference references[], size_t count, values)
#define ROM_UNSUPPORTED(name, ...)                                                                 \
    ROM_ANSWER(rom_refuse(c, #name " is not supported."), name, __VA_ARGS__)

ROM_ANSWER(fmi2OK, fmi2SetDebugLogging, fmi2Component c, fmi2Boolean is_on, size_t count,
           const fmi2String categories[])
ROM_ANSWER(fmi2OK, fmi2EnterInitializationMode, fmi2Component c)
ROM_ANSWER(fmi2OK, fmi2Terminate, fmi2Component c)
ROM_ANSWER(fmi2OK, fmi2EnterEventMode, fmi2Component c)
ROM_ANSWER(fmi2OK, fmi2EnterContinuousTimeMode, fmi2Component c)
ROM_ANSWER(fmi2OK, fmi2GetEventIndicators, fmi2Component c, fmi2Real values[], size_t count)
ROM_ANSWER(fmi2Discard, fmi2GetStatus, fmi2Component c, const fmi2StatusKind kind,
           fmi2Status *value)
ROM_ANSWER(fmi2Discard, fmi2GetIntegerStatus, fmi2Component c, const fmi2StatusKind kind,
           fmi2Integer *value)
ROM_ANSWER(fmi2Discard, fmi2GetStringStatus, fmi2Component c, const fmi2StatusKind kind,
           fmi2String *value)
ROM_NO_VARIABLES(fmi2GetInteger, fmi2Integer values[])
ROM_NO_VARIABLES(fmi2GetBoolean, fmi2Boolean values[])
ROM_NO_VARIABLES(fmi2GetString, fmi2String values[])
ROM_NO_VARIABLES(fmi2SetInteger, const fmi2Integer values[])
ROM_NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean values[])
ROM_NO_VARIABLES(fmi2SetString, const fmi2String values[])
ROM_UNSUPPORTED(fmi2CancelStep, fmi2Component c)
ROM_UNSUPPORTED(fmi2GetFMUstate, fmi2Component c, fmi2FMUstate *state)
ROM_UNSUPPORTED(fmi2SetFMUstate, fmi2Component c, fmi2FMUstate state)
ROM_UNSUPPORTED(fmi2FreeFMUstate, fmi2Component c, fmi2FMUstate *state)
ROM_UNSUPPORTED(fmi2SerializedFMUstateSize, fmi2Component c, fmi2FMUstate state, size_t *size)
ROM_UNSUPPORTED(fmi2SerializeFMUstate, fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                size_t size)
ROM_UNSUPPORTED(fmi2DeSerializeFMUstate, fmi2Component c, const fmi2Byte bytes[], size_t size,
                fmi2FMUstate *state)
ROM_UNSUPPORTED(fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference unknowns[],
                size_t unknown_count, const fmi2ValueReference knowns[], size_t known_count,
                const fmi2Real seed[], fmi2Real values[])
ROM_UNSUPPORTED(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference references[],
                size_t count, const fmi2Integer orders[], const fmi2Real values[])
ROM_UNSUPPORTED(fmi2GetRealOutputDerivatives, fmi2Component c,
                const fmi2ValueReference references[], size_t count, const fmi2Integer orders[],
                fmi2Real values[])
