/* The types of FMI 2.0, and the naming and visibility of its functions. */
#ifndef FMI2_DECLARATIONS_INCLUDED
#define FMI2_DECLARATIONS_INCLUDED

#ifdef FMI2_STANDARD_HEADERS
#include "fmi2Functions.h"
#define FMI2_FUNCTION(type, name) type name
#else

#include <stddef.h>

typedef void *fmi2Component, *fmi2ComponentEnvironment, *fmi2FMUstate;
typedef unsigned int fmi2ValueReference;
typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef const char *fmi2String;
typedef char fmi2Byte;

typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum {
    fmi2DoStepStatus,
    fmi2PendingStatus,
    fmi2LastSuccessfulTime,
    fmi2Terminated
} fmi2StatusKind;

typedef struct {
    void (*logger)(fmi2ComponentEnvironment, fmi2String instance, fmi2Status, fmi2String category,
                   fmi2String format, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(fmi2ComponentEnvironment, fmi2Status);
    fmi2ComponentEnvironment componentEnvironment;
} fmi2CallbackFunctions;

typedef struct {
    fmi2Boolean newDiscreteStatesNeeded, terminateSimulation;
    fmi2Boolean nominalsOfContinuousStatesChanged, valuesOfContinuousStatesChanged;
    fmi2Boolean nextEventTimeDefined;
    fmi2Real nextEventTime;
} fmi2EventInfo;

/* Names with a prefix are for static linking, and are not exported. */
#if defined FMI2_FUNCTION_PREFIX
#define FMI2_JOIN(prefix, name) prefix##name
#define FMI2_PREFIXED(prefix, name) FMI2_JOIN(prefix, name)
#define FMI2_FUNCTION(type, name) type FMI2_PREFIXED(FMI2_FUNCTION_PREFIX, name)
#elif defined _WIN32
#define FMI2_FUNCTION(type, name) __declspec(dllexport) type name
#elif defined __GNUC__
#define FMI2_FUNCTION(type, name) __attribute__((visibility("default"))) type name
#else
#define FMI2_FUNCTION(type, name) type name
#endif

#endif
#endif
