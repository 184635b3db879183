/* An extremum-seeking controller, exported by bdseek. C99; link with -lm. Do not compile with -ffast-math,
 * which removes the tests for NaN.
 *
 *   static struct bdseek_${name} controller;
 *   ${name}_init(&controller);
 *   every ${NAME}_DT seconds:
 *     apply(${name}_theta(&controller));
 *     ${name}_step(&controller, measure()${arguments});
 *
 * Blocks:
${blocks}
@left_out  * Left out:
@left_out ${left_out}
 */
@hides_header /* On the include path this file hides the C library's <${name}.h>, so it passes that on. */
@hides_header #ifdef __has_include_next
@hides_header #pragma GCC system_header
@hides_header #if __has_include_next(<${name}.h>)
@hides_header #include_next <${name}.h>
@hides_header #endif
@hides_header #endif
@hides_header
#ifndef ${NAME}_BDSEEK_H
#define ${NAME}_BDSEEK_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_N ${n} /* parameters */
@names #define ${NAME}_NAMES {${names}} /* in the order of theta, as UTF-8 */
#define ${NAME}_MARGINS ${m}
#define ${NAME}_CONDITIONS ${c}
@c #define ${NAME}_CONDITION_NAMES {${condition_names}} /* in the order in which they are passed */
#define ${NAME}_DT ${dt} /* seconds between steps */
#define ${NAME}_HAS_GAMMA ${has_gamma}
#define ${NAME}_HAS_HESSIAN ${has_hessian}
#define ${NAME}_HAS_UNCERTAINTY ${has_uncertainty}
#define ${NAME}_HAS_NOISE ${has_noise}
#define ${NAME}_HAS_STATUS ${has_status}
#define ${NAME}_HAS_SCHEDULE ${has_schedule}

/* All of the controller's memory. A copy of it is a checkpoint. */
struct bdseek_${name} {
@single   unsigned long long steps, missing, outliers, restarts;
  ${real} state[${size}];
@work_in_struct   /* Scratch space, which is too large for a small stack. */
@work_in_struct   ${real} work[${work}];
@work_in_struct   long indices[${integers} + 1];
};

/* A shorter name for it, unless the C library has that name. Define ${NAME}_HAS_T as 0 or 1 to choose. */
#if defined(${NAME}_HAS_T) ? ${NAME}_HAS_T + 0 : !${library_has_type}
typedef struct bdseek_${name} ${name}_t;
#endif

/* Starts, or starts again. */
void ${name}_init(struct bdseek_${name} *controller);

/* Takes the cost measured at the present theta and returns the next theta. Pass NaN if the cost is missing. */
@m /* The margins are measured with the cost, and must stay at or above 0. */
@c /* So are the conditions. Pass NaN for one that is missing: it keeps its last value, and is counted. */
const ${real} *${name}_step(struct bdseek_${name} *controller, ${real} cost${parameters});

@delivery /* The two halves of a step. The first takes in a reading from `age` seconds ago, and from the theta that the machine
@delivery  * really had then. If age is 0, theta may be NULL for the commanded one. Otherwise a reading without it is left out. */
@delivery void ${name}_learn(
@delivery     struct bdseek_${name} *controller, ${real} cost${parameters}, const ${real} theta[${NAME}_N], ${real} age);
@delivery /* The second lets ${NAME}_DT seconds pass, and returns the next theta. */
@planned /* `coming` is the next sample's conditions, or NULL if they are not known. */
@delivery const ${real} *${name}_advance(struct bdseek_${name} *controller${coming});
@delivery
/* The ${NAME}_N parameters to apply, and the same without their ripple. Both point into the controller. */
const ${real} *${name}_theta(const struct bdseek_${name} *controller);
const ${real} *${name}_estimate(const struct bdseek_${name} *controller);

/* Keeps theta still and ignores measurements, until resumed. */
void ${name}_hold(struct bdseek_${name} *controller);
void ${name}_resume(struct bdseek_${name} *controller);

/* How many measurements were not numbers or were set aside, and how often an overflow restarted the filters. */
unsigned long long ${name}_missing(const struct bdseek_${name} *controller);
unsigned long long ${name}_outliers(const struct bdseek_${name} *controller);
unsigned long long ${name}_restarts(const struct bdseek_${name} *controller);

@has_gamma /* Writes the estimate of the inverse Hessian, row by row. */
@has_hessian /* Writes the estimate of the Hessian, row by row. */
@matrix void ${name}_${matrix}(const struct bdseek_${name} *controller, ${real} matrix[${NAME}_N * ${NAME}_N]);
@matrix
@has_uncertainty /* Writes one standard deviation of each entry of the estimate. */
@has_uncertainty void ${name}_uncertainty(const struct bdseek_${name} *controller, ${real} uncertainty[${NAME}_N]);
@has_uncertainty
@has_noise /* The standard deviation of one measurement of the cost. */
@has_noise ${real} ${name}_noise(const struct bdseek_${name} *controller);
@has_noise
@has_schedule /* Writes how far the optimum moves for one unit of each of the scheme's conditions, with a row for each parameter. */
@has_schedule void ${name}_schedule(const struct bdseek_${name} *controller, ${real} schedule[${NAME}_N * ${planned}]);
@has_schedule
@has_status /* 0 searching, 1 settled, 2 held by a bound or a margin, 3 retreating, 4 the cost is frozen, 5 a margin is negative. */
@has_status int ${name}_status(const struct bdseek_${name} *controller);
@has_status
#ifdef __cplusplus
}
#endif

#endif
