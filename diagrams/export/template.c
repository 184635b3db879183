/* Exported by bdseek; see ${name}.h. Change the diagram and export again rather than edit this file. */
#include "${name}.h"

#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter" /* the generated functions share one signature */
#endif

${core}
static const ${name}_t ${name}_start = {{
${start}
}};

void ${name}_init(${name}_t *controller) { *controller = ${name}_start; }

const double *${name}_step(${name}_t *controller, double cost) {
  const ${name}_t before = *controller;
  const double *inputs[2] = {before.state, &cost};
  double *outputs[1] = {controller->state};
  ${name}_core_step(inputs, outputs, 0, 0, 0);
  return ${name}_theta(controller);
}

const double *${name}_theta(const ${name}_t *controller) { return controller->state + ${theta}; }
const double *${name}_estimate(const ${name}_t *controller) { return controller->state + ${estimate}; }

void ${name}_hold(${name}_t *controller) { controller->state[${holding}] = 1; }
void ${name}_resume(${name}_t *controller) { controller->state[${holding}] = 0; }

unsigned long long ${name}_missing(const ${name}_t *controller) { return (unsigned long long)controller->state[${missing}]; }
unsigned long long ${name}_outliers(const ${name}_t *controller) { return (unsigned long long)controller->state[${outliers}]; }
unsigned long long ${name}_restarts(const ${name}_t *controller) { return (unsigned long long)controller->state[${restarts}]; }

#if ${NAME}_HAS_GAMMA
void ${name}_gamma(const ${name}_t *controller, double gamma[${NAME}_N * ${NAME}_N]) {
  const double *inputs[2] = {controller->state, 0};
  double *outputs[1] = {gamma};
  ${name}_core_gamma(inputs, outputs, 0, 0, 0);
}
#endif
