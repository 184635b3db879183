/* An extremum-seeking controller, exported by bdseek. C99; link with -lm. Do not compile with -ffast-math,
 * which removes the tests for NaN.
 *
 *   ${name}_t controller;
 *   ${name}_init(&controller);
 *   every ${NAME}_DT seconds:
 *     apply(${name}_theta(&controller));
 *     ${name}_step(&controller, measure());
 *
 * Blocks:
${blocks}
 */
#ifndef ${NAME}_BDSEEK_H
#define ${NAME}_BDSEEK_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_N ${n} /* parameters */
#define ${NAME}_DT ${dt} /* seconds between steps */
#define ${NAME}_HAS_GAMMA ${has_gamma}

/* All of the controller's memory. A copy of it is a checkpoint. */
typedef struct {
  double state[${size}];
} ${name}_t;

/* Starts, or starts again. */
void ${name}_init(${name}_t *controller);

/* Takes the cost measured at the present theta and returns the next theta. NaN or infinity holds theta. */
const double *${name}_step(${name}_t *controller, double cost);

/* The ${NAME}_N parameters to apply, and the same without their ripple. Both point into the controller. */
const double *${name}_theta(const ${name}_t *controller);
const double *${name}_estimate(const ${name}_t *controller);

/* Keeps theta still and ignores measurements, until resumed. */
void ${name}_hold(${name}_t *controller);
void ${name}_resume(${name}_t *controller);

/* How many measurements were not numbers or were set aside, and how often an overflow restarted the filters. */
unsigned long long ${name}_missing(const ${name}_t *controller);
unsigned long long ${name}_outliers(const ${name}_t *controller);
unsigned long long ${name}_restarts(const ${name}_t *controller);

#if ${NAME}_HAS_GAMMA
/* Writes the estimate of the inverse Hessian, row by row. */
void ${name}_gamma(const ${name}_t *controller, double gamma[${NAME}_N * ${NAME}_N]);
#endif

#ifdef __cplusplus
}
#endif

#endif
