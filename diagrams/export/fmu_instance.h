/* One running controller, as both versions of FMI see it. A function returns 0, or else why it failed. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "${name}.h"

#define TOKEN "${token}"

/* The value references of modelDescription.xml. */
enum {
  REF_TIME,
  REF_COST,
  REF_HOLD,
  REF_MEASURED, /* the margins, and then the conditions */
  REF_THETA = REF_MEASURED + ${NAME}_MARGINS + ${NAME}_CONDITIONS,
  REF_ESTIMATE = REF_THETA + ${NAME}_N,
  REF_SCHEDULE = REF_ESTIMATE + ${NAME}_N,
  REF_DELIVERY = REF_SCHEDULE + ${schedule}, /* the age, the readback, and the coming conditions */
  REF_NEW_READING = REF_DELIVERY + ${delivery},
  REF_USE_READBACK,
  REF_USE_COMING,
  REF_END = REF_NEW_READING + ${switches}
};

/* Everything that a saved state holds. */
typedef struct {
  char token[sizeof TOKEN];
  int is_stepping;
  double values[REF_END]; /* the time and the inputs, by their value references. A Boolean is 0 or 1 */
  double since_step; /* the time since the controller's last step, in units of dt */
  struct bdseek_${name} controller;
} Memory;

static void restart(Memory *memory) {
  static const double first[REF_END] = {${first}};
  memset(memory, 0, sizeof *memory);
  memcpy(memory->values, first, sizeof first);
  memcpy(memory->token, TOKEN, sizeof TOKEN);
  ${name}_init(&memory->controller);
}

static int is_boolean(long long reference) {
  return reference == REF_HOLD || (reference >= REF_NEW_READING && reference < REF_END);
}

static const char *get_reals(Memory *memory, const unsigned int *references, size_t count, double *values) {
  size_t i;
  memcpy(memory->values + REF_THETA, ${name}_theta(&memory->controller), ${NAME}_N * sizeof(double));
  memcpy(memory->values + REF_ESTIMATE, ${name}_estimate(&memory->controller), ${NAME}_N * sizeof(double));
@schedule   ${name}_schedule(&memory->controller, memory->values + REF_SCHEDULE);
  for (i = 0; i < count; ++i) {
    if (is_boolean(references[i]) || references[i] >= REF_END) return "no real variable has this value reference";
    values[i] = memory->values[references[i]];
  }
  return 0;
}

static const char *set_reals(Memory *memory, const unsigned int *references, size_t count, const double *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    const unsigned int reference = references[i];
    const int is_output = reference >= REF_THETA && reference < REF_DELIVERY;
    if (reference == REF_TIME || is_output || is_boolean(reference) || reference >= REF_END)
      return "no real input has this value reference";
    memory->values[reference] = values[i];
  }
  return 0;
}

static const char *check_booleans(const unsigned int *references, size_t count) {
  size_t i;
  for (i = 0; i < count; ++i)
    if (!is_boolean(references[i])) return "no Boolean variable has this value reference";
  return 0;
}

static void step(Memory *memory) {
  const double *const in = memory->values;
@!delivery   ${name}_step(&memory->controller, in[REF_COST]${arguments});
@delivery   const double *const readback = in + REF_DELIVERY + 1;
@delivery   if (in[REF_NEW_READING])
@delivery     ${name}_learn(
@delivery         &memory->controller, in[REF_COST]${arguments}, in[REF_USE_READBACK] ? readback : 0, in[REF_DELIVERY]);
@delivery   ${name}_advance(&memory->controller${coming});
}

/* The controller steps once for each multiple of dt that the communication step reaches. */
static const char *advance(Memory *memory, double time, double length) {
  const double rounding = 1e-6 + 1e-15 * fabs(time) / ${NAME}_DT;
  const double reached = memory->since_step + length / ${NAME}_DT;
  long steps;
  if (!memory->is_stepping) return "a step needs an instance that is initialised and not terminated";
  if (!(length >= 0 && reached < 1e9 && rounding < 0.5))
    return "a communication step must be from 0 to 1e9 times dt = ${dt} s, at a finite time";
@delivery   if (!(memory->values[REF_DELIVERY] >= 0)) return "the age of a reading must be 0 or more seconds";
  steps = (long)(reached + rounding);
  memory->since_step = reached - steps;
  if (steps && memory->since_step < rounding) memory->since_step = 0;
  memory->values[REF_TIME] = time + length;
  if (memory->values[REF_HOLD]) ${name}_hold(&memory->controller);
  else ${name}_resume(&memory->controller);
  while (steps--) step(memory);
  return 0;
}

static const char *copy_out(const void *memory, void **state) {
  if (!*state) *state = malloc(sizeof(Memory));
  if (!*state) return "there is no memory for a saved state";
  memcpy(*state, memory, sizeof(Memory));
  return 0;
}

static const char *copy_in(Memory *memory, const void *state) {
  if (!state) return "there is no saved state to set";
  memcpy(memory, state, sizeof(Memory));
  return 0;
}

static const char *serialise(const void *state, void *bytes, size_t size) {
  if (!state || size < sizeof(Memory)) return "there is no saved state, or too little room for it";
  memcpy(bytes, state, sizeof(Memory));
  return 0;
}

static const char *deserialise(const void *bytes, size_t size, void **state) {
  if (size != sizeof(Memory) || memcmp(bytes, TOKEN, sizeof TOKEN))
    return "this saved state is from another FMU or another platform";
  *state = 0; /* an importer need not have set it */
  return copy_out(bytes, state);
}
