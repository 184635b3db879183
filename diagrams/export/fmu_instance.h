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
  REF_END = REF_ESTIMATE + ${NAME}_N
};

/* Everything that a saved state holds. */
typedef struct {
  char token[sizeof TOKEN];
  int is_stepping, hold;
  double time, cost, measured[REF_THETA - REF_MEASURED + 1];
  double since_step; /* the time since the controller's last step, in units of dt */
  struct bdseek_${name} controller;
} Memory;

static void restart(Memory *memory) {
  static const double first[] = {${first}};
  memset(memory, 0, sizeof *memory);
  memcpy(memory->measured, first, sizeof first);
  memcpy(memory->token, TOKEN, sizeof TOKEN);
  ${name}_init(&memory->controller);
}

static const char *get_reals(const Memory *memory, const unsigned int *references, size_t count, double *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    const unsigned int reference = references[i];
    if (reference == REF_HOLD || reference >= REF_END) return "no real variable has this value reference";
    values[i] = reference == REF_TIME      ? memory->time
                : reference == REF_COST    ? memory->cost
                : reference < REF_THETA    ? memory->measured[reference - REF_MEASURED]
                : reference < REF_ESTIMATE ? ${name}_theta(&memory->controller)[reference - REF_THETA]
                                           : ${name}_estimate(&memory->controller)[reference - REF_ESTIMATE];
  }
  return 0;
}

static const char *set_reals(Memory *memory, const unsigned int *references, size_t count, const double *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    if (references[i] == REF_COST) memory->cost = values[i];
    else if (references[i] >= REF_MEASURED && references[i] < REF_THETA)
      memory->measured[references[i] - REF_MEASURED] = values[i];
    else return "only the cost J, the margins and the conditions can be set";
  }
  return 0;
}

static const char *check_hold(const unsigned int *references, size_t count) {
  size_t i;
  for (i = 0; i < count; ++i)
    if (references[i] != REF_HOLD) return "the only Boolean variable is hold";
  return 0;
}

/* The controller steps once for each multiple of dt that the communication step reaches. */
static const char *advance(Memory *memory, double time, double length) {
  const double rounding = 1e-6 + 1e-15 * fabs(time) / ${NAME}_DT;
  const double reached = memory->since_step + length / ${NAME}_DT;
  long steps;
  if (!memory->is_stepping) return "a step needs an instance that is initialised and not terminated";
  if (!(length >= 0 && reached < 1e9 && rounding < 0.5))
    return "a communication step must be from 0 to 1e9 times dt = ${dt} s, at a finite time";
  steps = (long)(reached + rounding);
  memory->since_step = reached - steps;
  if (steps && memory->since_step < rounding) memory->since_step = 0;
  memory->time = time + length;
  if (memory->hold) ${name}_hold(&memory->controller);
  else ${name}_resume(&memory->controller);
  while (steps--) ${name}_step(&memory->controller, memory->cost${arguments});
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
