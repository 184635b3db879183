/* FMI 2.0 for co-simulation, around a controller exported by bdseek. */
#include "fmu_instance.h"

/* As source, the functions have the model's prefix, so that several FMUs can be linked together. A shared library
 * has none: define FMI2_OVERRIDE_FUNCTION_PREFIX to build one. CMake says so by a macro of its own. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX) && !defined(${identifier}_EXPORTS)
#define FMI2_FUNCTION_PREFIX ${identifier}_
#endif

#ifdef __has_include
#if __has_include("fmi2Functions.h")
#include "fmi2Functions.h"
#endif
#endif

#ifndef fmi2Version /* Without the importer's headers: the few types that are not plain C. */
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus, fmi2PendingStatus, fmi2LastSuccessfulTime, fmi2Terminated } fmi2StatusKind;
typedef struct {
  void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
  void (*unused[3])(void);
  void *componentEnvironment;
} fmi2CallbackFunctions;
#ifndef FMI2_Export
#ifdef _WIN32
#define FMI2_Export __declspec(dllexport)
#else
#define FMI2_Export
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
  fmi2CallbackFunctions callbacks;
  char name[64];
} Instance;

#define STATUS FMI2_Export fmi2Status
#define MEMORY (&((Instance *)self)->memory)
#define REFERENCES const unsigned int references[], size_t count
#define UNSUPPORTED { return report(self, "this controller does not support the function that was called"); }
#define NO_SUCH_TYPE { return report(self, count ? "no variable has this type" : 0); }

static fmi2Status report(void *self, const char *fault) {
  const Instance *instance = (const Instance *)self;
  if (fault && instance->callbacks.logger)
    instance->callbacks.logger(
        instance->callbacks.componentEnvironment, instance->name, fmi2Error, "logStatusError", fault);
  return fault ? fmi2Error : fmi2OK;
}

FMI2_Export const char *fmi2GetTypesPlatform(void) { return "default"; }
FMI2_Export const char *fmi2GetVersion(void) { return "2.0"; }
STATUS fmi2SetDebugLogging(void *self, int is_on, size_t count, const char *const categories[]) { return fmi2OK; }

FMI2_Export void *fmi2Instantiate(
    const char *name, fmi2Type type, const char *token, const char *resources,
    const fmi2CallbackFunctions *callbacks, int is_visible, int is_logging) {
  Instance *self = (Instance *)calloc(1, sizeof(Instance));
  if (!self) return 0;
  if (callbacks) self->callbacks = *callbacks;
  if (name) strncpy(self->name, name, sizeof self->name - 1);
  if (type != fmi2CoSimulation || !token || strcmp(token, TOKEN)) {
    report(self, "this binary is for co-simulation only, with the modelDescription.xml that it came with");
    free(self);
    return 0;
  }
  restart(MEMORY);
  return self;
}

FMI2_Export void fmi2FreeInstance(void *self) { free(self); }

STATUS fmi2SetupExperiment(void *self, int has_tolerance, double tolerance, double start, int has_stop, double stop) {
  MEMORY->values[REF_TIME] = start;
  return fmi2OK;
}

STATUS fmi2EnterInitializationMode(void *self) { return fmi2OK; }
STATUS fmi2ExitInitializationMode(void *self) { MEMORY->is_stepping = 1; return fmi2OK; }
STATUS fmi2Terminate(void *self) { MEMORY->is_stepping = 0; return fmi2OK; }
STATUS fmi2Reset(void *self) { restart(MEMORY); return fmi2OK; }

STATUS fmi2DoStep(void *self, double time, double length, int is_final) {
  return report(self, advance(MEMORY, time, length));
}

STATUS fmi2GetReal(void *self, REFERENCES, double values[]) {
  return report(self, get_reals(MEMORY, references, count, values));
}

STATUS fmi2SetReal(void *self, REFERENCES, const double values[]) {
  return report(self, set_reals(MEMORY, references, count, values));
}

STATUS fmi2GetBoolean(void *self, REFERENCES, int values[]) {
  const char *fault = check_booleans(references, count);
  while (!fault && count--) values[count] = MEMORY->values[references[count]] != 0;
  return report(self, fault);
}

STATUS fmi2SetBoolean(void *self, REFERENCES, const int values[]) {
  const char *fault = check_booleans(references, count);
  size_t i;
  for (i = 0; !fault && i < count; ++i) MEMORY->values[references[i]] = values[i] != 0;
  return report(self, fault);
}

STATUS fmi2GetFMUstate(void *self, void **state) { return report(self, copy_out(MEMORY, state)); }
STATUS fmi2SetFMUstate(void *self, void *state) { return report(self, copy_in(MEMORY, state)); }
STATUS fmi2SerializedFMUstateSize(void *self, void *state, size_t *size) { *size = sizeof(Memory); return fmi2OK; }

STATUS fmi2FreeFMUstate(void *self, void **state) {
  if (state) { free(*state); *state = 0; }
  return fmi2OK;
}

STATUS fmi2SerializeFMUstate(void *self, void *state, char bytes[], size_t size) {
  return report(self, serialise(state, bytes, size));
}

STATUS fmi2DeSerializeFMUstate(void *self, const char bytes[], size_t size, void **state) {
  return report(self, deserialise(bytes, size, state));
}

STATUS fmi2GetRealStatus(void *self, const fmi2StatusKind kind, double *value) {
  *value = MEMORY->values[REF_TIME];
  return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

STATUS fmi2GetBooleanStatus(void *self, const fmi2StatusKind kind, int *value) {
  *value = 0;
  return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* The standard wants every function to exist. */
STATUS fmi2GetStatus(void *self, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
STATUS fmi2GetIntegerStatus(void *self, const fmi2StatusKind kind, int *value) { return fmi2Discard; }
STATUS fmi2GetStringStatus(void *self, const fmi2StatusKind kind, const char **value) { return fmi2Discard; }
STATUS fmi2GetInteger(void *self, REFERENCES, int values[]) NO_SUCH_TYPE
STATUS fmi2SetInteger(void *self, REFERENCES, const int values[]) NO_SUCH_TYPE
STATUS fmi2GetString(void *self, REFERENCES, const char *values[]) NO_SUCH_TYPE
STATUS fmi2SetString(void *self, REFERENCES, const char *const values[]) NO_SUCH_TYPE
STATUS fmi2SetRealInputDerivatives(void *self, REFERENCES, const int orders[], const double values[]) UNSUPPORTED
STATUS fmi2GetRealOutputDerivatives(void *self, REFERENCES, const int orders[], double values[]) UNSUPPORTED
STATUS fmi2CancelStep(void *self) UNSUPPORTED
STATUS fmi2GetDirectionalDerivative(
    void *self, REFERENCES, const unsigned int knowns[], size_t known_count, const double seed[], double slopes[])
    UNSUPPORTED

#ifdef __cplusplus
}
#endif
