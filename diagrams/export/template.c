/* Exported by bdseek; see ${name}.h. Change the diagram and export again rather than edit this file. */
#undef ${NAME}_HAS_T
#define ${NAME}_HAS_T 0
#include "${name}.h"
@needs_nan
@needs_nan #include <math.h>

#ifdef __GNUC__ /* the generated functions share one signature, and come with helpers that not all need */
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-function"
#pragma GCC diagnostic ignored "-Wunused-variable"
#pragma GCC diagnostic ignored "-Wunused-const-variable"
#endif

${text}

static const ${real} core_start[${size}] = {
${start}
};

@single /* What follows from the count of steps, in integers: phases, remainders and random numbers. A phase is kept
@single  * in turns times 2^64, so that the product's overflow drops the whole turns and nothing is rounded. */
@single static void core_clock(unsigned long long steps, float *clock) {
@single ${clock}
@single }
@single
/* Calls a generated function on the state and the measurement. */
static void core_call(
    int (*function)(const ${real} **, ${real} **, long *, ${real} *, int),
    struct bdseek_${name} *controller, ${real} cost, const ${real} *margins, const ${real} *conditions,
    const ${real} *delivery, ${real} *result) {
@work_in_struct   ${real} *work = controller->work;
@work_in_struct   long *indices = controller->indices;
@!work_in_struct   ${real} work[${work}];
@!work_in_struct   long indices[${integers} + 1];
  const ${real} *inputs[${pointers}] = {0};
  ${real} *outputs[${pointers}] = {0};
  long i;
  for (i = 0; i < ${size}; ++i) work[i] = controller->state[i];
  for (i = 1; i < ${inputs}; ++i) work[${size} + i] = 0;
  work[${size}] = cost;
@m   for (i = 0; margins && i < ${NAME}_MARGINS; ++i) work[${size} + 1 + i] = margins[i];
@c   for (i = 0; i < ${NAME}_CONDITIONS; ++i) work[${size} + 1 + ${NAME}_MARGINS + i] = conditions ? conditions[i] : NAN;
@delivery   for (i = 0; delivery && i < ${delivery}; ++i) work[${size} + ${inputs} - ${delivery} + i] = delivery[i];
@single   core_clock(controller->steps, work + ${size} + ${inputs});
  inputs[0] = work;
  outputs[0] = result;
  function(inputs, outputs, indices, work + ${variables}, 0);
}

@single /* Moves what a step has counted out of the state, where it would stop growing at 2^24. */
@single static void core_count(float *counted, unsigned long long *total) {
@single   *total += (unsigned long)*counted;
@single   *counted = 0;
@single }
@single
void ${name}_init(struct bdseek_${name} *controller) {
  long i;
  for (i = 0; i < ${size}; ++i) controller->state[i] = core_start[i];
@single   controller->steps = controller->missing = controller->outliers = controller->restarts = 0;
}

static const ${real} *core_tick(
    struct bdseek_${name} *controller, ${real} cost, const ${real} *margins, const ${real} *conditions,
    const ${real} *delivery) {
  core_call(core_next, controller, cost, margins, conditions, delivery, controller->state);
@single   core_count(controller->state + ${steps}, &controller->steps);
@single   core_count(controller->state + ${missing}, &controller->missing);
@single   core_count(controller->state + ${outliers}, &controller->outliers);
@single   core_count(controller->state + ${restarts}, &controller->restarts);
  return ${name}_theta(controller);
}

const ${real} *${name}_step(struct bdseek_${name} *controller, ${real} cost${parameters}) {
  return core_tick(controller, cost, ${arrays}, 0);
}
@delivery
@delivery /* A delivery is: no reading, no move, age, has theta, has coming, theta, and the coming conditions. */
@delivery void ${name}_learn(
@delivery     struct bdseek_${name} *controller, ${real} cost${parameters}, const ${real} theta[${NAME}_N], ${real} age) {
@delivery   ${real} delivery[${delivery}] = {0, 1};
@delivery   long i;
@delivery   delivery[2] = age;
@delivery   delivery[3] = theta != 0;
@delivery   for (i = 0; theta && i < ${NAME}_N; ++i) delivery[5 + i] = theta[i];
@delivery   core_tick(controller, cost, ${arrays}, delivery);
@delivery }
@delivery
@delivery const ${real} *${name}_advance(struct bdseek_${name} *controller${coming}) {
@delivery   ${real} delivery[${delivery}] = {1};
@planned   static const long places[${planned}] = {${planned_places}};
@planned   long i;
@planned   delivery[4] = coming != 0;
@planned   for (i = 0; coming && i < ${planned}; ++i) delivery[5 + ${NAME}_N + i] = coming[places[i]];
@delivery   return core_tick(controller, NAN, 0, 0, delivery);
@delivery }

const ${real} *${name}_theta(const struct bdseek_${name} *controller) { return controller->state + ${theta}; }
const ${real} *${name}_estimate(const struct bdseek_${name} *controller) { return controller->state + ${estimate}; }

void ${name}_hold(struct bdseek_${name} *controller) { controller->state[${holding}] = 1; }
void ${name}_resume(struct bdseek_${name} *controller) { controller->state[${holding}] = 0; }

unsigned long long ${name}_missing(const struct bdseek_${name} *controller) {
@single   return controller->missing;
@!single   return (unsigned long long)controller->state[${missing}];
}

unsigned long long ${name}_outliers(const struct bdseek_${name} *controller) {
@single   return controller->outliers;
@!single   return (unsigned long long)controller->state[${outliers}];
}

unsigned long long ${name}_restarts(const struct bdseek_${name} *controller) {
@single   return controller->restarts;
@!single   return (unsigned long long)controller->state[${restarts}];
}

/* A report writes no state, so it takes a constant controller. */
#define CORE_REPORT(function, result) core_call(function, (struct bdseek_${name} *)controller, 0, 0, 0, 0, result)
@matrix
@matrix void ${name}_${matrix}(const struct bdseek_${name} *controller, ${real} matrix[${NAME}_N * ${NAME}_N]) {
@matrix   CORE_REPORT(core_${matrix}_value, matrix);
@matrix }
@has_uncertainty
@has_uncertainty void ${name}_uncertainty(const struct bdseek_${name} *controller, ${real} uncertainty[${NAME}_N]) {
@has_uncertainty   CORE_REPORT(core_uncertainty_value, uncertainty);
@has_uncertainty }
@has_noise
@has_noise ${real} ${name}_noise(const struct bdseek_${name} *controller) {
@has_noise   ${real} noise;
@has_noise   CORE_REPORT(core_noise_value, &noise);
@has_noise   return noise;
@has_noise }
@has_schedule
@has_schedule void ${name}_schedule(const struct bdseek_${name} *controller, ${real} schedule[${NAME}_N * ${planned}]) {
@has_schedule   CORE_REPORT(core_schedule_value, schedule);
@has_schedule }
@has_status
@has_status int ${name}_status(const struct bdseek_${name} *controller) {
@has_status   ${real} status;
@has_status   CORE_REPORT(core_status_value, &status);
@has_status   return (int)status;
@has_status }
