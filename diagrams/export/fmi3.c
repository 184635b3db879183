/* FMI 3.0 for co-simulation, around a controller exported by bdseek. */
#include <stdbool.h>
#include <stdint.h>

#include "fmu_instance.h"

/* As source, the functions have the model's prefix, so that several FMUs can be linked together. A shared library
 * has none: define FMI3_OVERRIDE_FUNCTION_PREFIX to build one. CMake says so by a macro of its own. */
#if !defined(FMI3_FUNCTION_PREFIX) && !defined(FMI3_OVERRIDE_FUNCTION_PREFIX) && !defined(${identifier}_EXPORTS)
#define FMI3_FUNCTION_PREFIX ${identifier}_
#endif

#ifdef __has_include
#if __has_include("fmi3Functions.h")
#include "fmi3Functions.h"
#endif
#endif

#ifndef fmi3Version /* Without the importer's headers: the few types that are not plain C. */
typedef enum { fmi3OK, fmi3Warning, fmi3Discard, fmi3Error } fmi3Status;
typedef int fmi3DependencyKind, fmi3IntervalQualifier;
typedef void (*fmi3LogMessageCallback)(void *, fmi3Status, const char *, const char *);
typedef void (*fmi3IntermediateUpdateCallback)(void), (*fmi3ClockUpdateCallback)(void);
typedef void (*fmi3LockPreemptionCallback)(void), (*fmi3UnlockPreemptionCallback)(void);
#ifndef FMI3_Export
#ifdef _WIN32
#define FMI3_Export __declspec(dllexport)
#else
#define FMI3_Export
#endif
#endif
#include "fmu_prefix.h"
#endif

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
  Memory memory;
  fmi3LogMessageCallback log;
  void *environment;
} Instance;

#define STATUS FMI3_Export fmi3Status
#define MEMORY (&((Instance *)self)->memory)
#define REFERENCES const uint32_t references[], size_t count
#define IDENTITY const char *name, const char *token, const char *resources, bool is_visible, bool is_logging
#define UNSUPPORTED { return report(self, "this controller does not support the function that was called"); }
#define NO_SUCH_TYPE { return report(self, count ? "no variable has this type" : 0); }

static const char *const not_scalars = "every variable is a scalar, so it takes one value";

static fmi3Status report(void *self, const char *fault) {
  const Instance *instance = (const Instance *)self;
  if (fault && instance->log) instance->log(instance->environment, fmi3Error, "logStatusError", fault);
  return fault ? fmi3Error : fmi3OK;
}

FMI3_Export const char *fmi3GetVersion(void) { return "3.0"; }
STATUS fmi3SetDebugLogging(void *self, bool is_on, size_t count, const char *const categories[]) { return fmi3OK; }

FMI3_Export void *fmi3InstantiateCoSimulation(
    IDENTITY, bool uses_events, bool may_return_early, REFERENCES, void *environment, fmi3LogMessageCallback log,
    fmi3IntermediateUpdateCallback update) {
  Instance *self = (Instance *)calloc(1, sizeof(Instance));
  if (!self) return 0;
  self->log = log;
  self->environment = environment;
  if (uses_events || !token || strcmp(token, TOKEN)) {
    report(self, "this binary has no event mode, and needs the modelDescription.xml that it came with");
    free(self);
    return 0;
  }
  restart(MEMORY);
  return self;
}

FMI3_Export void fmi3FreeInstance(void *self) { free(self); }

STATUS fmi3EnterInitializationMode(
    void *self, bool has_tolerance, double tolerance, double start, bool has_stop, double stop) {
  MEMORY->values[REF_TIME] = start;
  return fmi3OK;
}

STATUS fmi3ExitInitializationMode(void *self) { MEMORY->is_stepping = 1; return fmi3OK; }
STATUS fmi3Terminate(void *self) { MEMORY->is_stepping = 0; return fmi3OK; }
STATUS fmi3Reset(void *self) { restart(MEMORY); return fmi3OK; }

STATUS fmi3DoStep(
    void *self, double time, double length, bool is_final, bool *has_event, bool *has_ended, bool *is_early,
    double *reached) {
  const char *fault = advance(MEMORY, time, length);
  *has_event = *has_ended = *is_early = false;
  *reached = MEMORY->values[REF_TIME];
  return report(self, fault);
}

STATUS fmi3GetFloat64(void *self, REFERENCES, double values[], size_t size) {
  return report(self, size != count ? not_scalars : get_reals(MEMORY, references, count, values));
}

STATUS fmi3SetFloat64(void *self, REFERENCES, const double values[], size_t size) {
  return report(self, size != count ? not_scalars : set_reals(MEMORY, references, count, values));
}

STATUS fmi3GetBoolean(void *self, REFERENCES, bool values[], size_t size) {
  const char *fault = size != count ? not_scalars : check_booleans(references, count);
  while (!fault && count--) values[count] = MEMORY->values[references[count]] != 0;
  return report(self, fault);
}

STATUS fmi3SetBoolean(void *self, REFERENCES, const bool values[], size_t size) {
  const char *fault = size != count ? not_scalars : check_booleans(references, count);
  size_t i;
  for (i = 0; !fault && i < count; ++i) MEMORY->values[references[i]] = values[i];
  return report(self, fault);
}

STATUS fmi3GetFMUState(void *self, void **state) { return report(self, copy_out(MEMORY, state)); }
STATUS fmi3SetFMUState(void *self, void *state) { return report(self, copy_in(MEMORY, state)); }
STATUS fmi3SerializedFMUStateSize(void *self, void *state, size_t *size) { *size = sizeof(Memory); return fmi3OK; }

STATUS fmi3FreeFMUState(void *self, void **state) {
  if (state) { free(*state); *state = 0; }
  return fmi3OK;
}

STATUS fmi3SerializeFMUState(void *self, void *state, uint8_t bytes[], size_t size) {
  return report(self, serialise(state, bytes, size));
}

STATUS fmi3DeserializeFMUState(void *self, const uint8_t bytes[], size_t size, void **state) {
  return report(self, deserialise(bytes, size, state));
}

/* The standard wants every function to exist. */
FMI3_Export void *fmi3InstantiateModelExchange(IDENTITY, void *environment, fmi3LogMessageCallback log) { return 0; }
FMI3_Export void *fmi3InstantiateScheduledExecution(
    IDENTITY, void *environment, fmi3LogMessageCallback log, fmi3ClockUpdateCallback update,
    fmi3LockPreemptionCallback lock, fmi3UnlockPreemptionCallback unlock) { return 0; }

#define UNUSED_TYPE(Name, type) \
  STATUS fmi3Get##Name(void *self, REFERENCES, type values[], size_t size) NO_SUCH_TYPE \
  STATUS fmi3Set##Name(void *self, REFERENCES, type const values[], size_t size) NO_SUCH_TYPE
UNUSED_TYPE(Float32, float)
UNUSED_TYPE(Int8, int8_t)
UNUSED_TYPE(UInt8, uint8_t)
UNUSED_TYPE(Int16, int16_t)
UNUSED_TYPE(UInt16, uint16_t)
UNUSED_TYPE(Int32, int32_t)
UNUSED_TYPE(UInt32, uint32_t)
UNUSED_TYPE(Int64, int64_t)
UNUSED_TYPE(UInt64, uint64_t)
UNUSED_TYPE(String, const char *)
STATUS fmi3GetBinary(void *self, REFERENCES, size_t sizes[], const uint8_t *values[], size_t size) NO_SUCH_TYPE
STATUS fmi3SetBinary(void *self, REFERENCES, const size_t sizes[], const uint8_t *const values[], size_t size)
    NO_SUCH_TYPE
STATUS fmi3GetClock(void *self, REFERENCES, bool values[]) NO_SUCH_TYPE
STATUS fmi3SetClock(void *self, REFERENCES, const bool values[]) NO_SUCH_TYPE

#define SLOPES const uint32_t knowns[], size_t n, const double seed[], size_t seeds, double slopes[], size_t size
STATUS fmi3GetDirectionalDerivative(void *self, REFERENCES, SLOPES) UNSUPPORTED
STATUS fmi3GetAdjointDerivative(void *self, REFERENCES, SLOPES) UNSUPPORTED
STATUS fmi3GetOutputDerivatives(void *self, REFERENCES, const int32_t orders[], double values[], size_t size)
    UNSUPPORTED
STATUS fmi3GetNumberOfVariableDependencies(void *self, uint32_t reference, size_t *count) UNSUPPORTED
STATUS fmi3GetVariableDependencies(
    void *self, uint32_t reference, size_t elements[], uint32_t knowns[], size_t known_elements[],
    fmi3DependencyKind kinds[], size_t count) UNSUPPORTED
STATUS fmi3EnterConfigurationMode(void *self) UNSUPPORTED
STATUS fmi3ExitConfigurationMode(void *self) UNSUPPORTED
STATUS fmi3EnterEventMode(void *self) UNSUPPORTED
STATUS fmi3EnterStepMode(void *self) UNSUPPORTED
STATUS fmi3EvaluateDiscreteStates(void *self) UNSUPPORTED
STATUS fmi3UpdateDiscreteStates(
    void *self, bool *is_unfinished, bool *has_ended, bool *has_new_nominals, bool *has_new_states, bool *has_event,
    double *event_time) UNSUPPORTED
STATUS fmi3GetIntervalDecimal(void *self, REFERENCES, double values[], fmi3IntervalQualifier kinds[]) UNSUPPORTED
STATUS fmi3GetIntervalFraction(void *self, REFERENCES, uint64_t up[], uint64_t down[], fmi3IntervalQualifier kinds[])
    UNSUPPORTED
STATUS fmi3SetIntervalDecimal(void *self, REFERENCES, const double values[]) UNSUPPORTED
STATUS fmi3SetIntervalFraction(void *self, REFERENCES, const uint64_t up[], const uint64_t down[]) UNSUPPORTED
STATUS fmi3GetShiftDecimal(void *self, REFERENCES, double values[]) UNSUPPORTED
STATUS fmi3GetShiftFraction(void *self, REFERENCES, uint64_t up[], uint64_t down[]) UNSUPPORTED
STATUS fmi3SetShiftDecimal(void *self, REFERENCES, const double values[]) UNSUPPORTED
STATUS fmi3SetShiftFraction(void *self, REFERENCES, const uint64_t up[], const uint64_t down[]) UNSUPPORTED
STATUS fmi3ActivateModelPartition(void *self, uint32_t clock, double time) UNSUPPORTED
STATUS fmi3EnterContinuousTimeMode(void *self) UNSUPPORTED
STATUS fmi3CompletedIntegratorStep(void *self, bool is_final, bool *has_event, bool *has_ended) UNSUPPORTED
STATUS fmi3SetTime(void *self, double time) UNSUPPORTED
STATUS fmi3SetContinuousStates(void *self, const double values[], size_t size) UNSUPPORTED
STATUS fmi3GetContinuousStates(void *self, double values[], size_t size) UNSUPPORTED
STATUS fmi3GetContinuousStateDerivatives(void *self, double values[], size_t size) UNSUPPORTED
STATUS fmi3GetNominalsOfContinuousStates(void *self, double values[], size_t size) UNSUPPORTED
STATUS fmi3GetEventIndicators(void *self, double values[], size_t size) UNSUPPORTED
STATUS fmi3GetNumberOfContinuousStates(void *self, size_t *count) UNSUPPORTED
STATUS fmi3GetNumberOfEventIndicators(void *self, size_t *count) UNSUPPORTED

#ifdef __cplusplus
}
#endif
