/* A plant for the tests, for both versions of FMI: J lags behind (u1 - 1)^2 + 2 (u2 + 1)^2 with time constant tau.
 * It fails once u1 is above 100, and on any call that the standard forbids in its mode. It ends the run at time `last`. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { U1, U2, TAU, J, STEPS, CLOCK, STOP, LAST, N, W }; /* the value references. w[i] = i u1, for i < n */
enum { INSTANTIATED = 1, CONFIGURING = 2, INITIALISING = 4, STEPPING = 8, ENDED = 16, TERMINATED = 32 };
typedef void Log2(void *, const char *, int, const char *, const char *, ...);
typedef void Log3(void *, int, const char *, const char *);
typedef struct { double v[W]; int mode; Log2 *log2; Log3 *log3; } Tank;
#define ARGUMENTS Tank *p, const unsigned *references, size_t n

static int say(Tank *p, int status, const char *text) {
  if (p->log2) p->log2(0, "tank", status, "log", "%s", text);
  if (p->log3) p->log3(0, status, "log", text);
  return status;
}
#define ONLY(modes) if (!(p->mode & (modes))) return say(p, 3, __func__)
#define MOVE(from, to) ONLY(from); p->mode = to

static double cost(Tank *p) { return pow(p->v[U1] - 1, 2) + 2 * pow(p->v[U2] + 1, 2); }
static Tank *create(Log2 *log2, Log3 *log3) {
  Tank *p = calloc(1, sizeof *p);
  p->v[TAU] = 0.02, p->v[LAST] = 1e99, p->v[N] = 2, p->mode = INSTANTIATED, p->log2 = log2, p->log3 = log3;
  return p;
}
static int set_up(Tank *p, double start, int has_stop, double stop) {
  p->v[CLOCK] = start, p->v[STOP] = has_stop ? stop : 1e99;
  return 0;
}
static int step(Tank *p, double t, double h) {
  ONLY(STEPPING);
  if (p->v[U1] > 100) return say(p, 3, "the tank has burst");
  if (fabs(t - p->v[CLOCK]) > 1e-9 || t + h > p->v[STOP] + 1e-9) return say(p, 3, "the time is wrong");
  p->v[J] += -expm1(-h / p->v[TAU]) * (cost(p) - p->v[J]), p->v[CLOCK] += h, p->v[STEPS]++;
  if (p->v[CLOCK] >= p->v[LAST]) p->mode = ENDED, say(p, 0, "the tank is full");
  return 0;
}
static int get(ARGUMENTS, double *x) {
  ONLY(INITIALISING | STEPPING | ENDED);
  for (size_t k = 0; k < n; k++)
    if (references[k] != W) *x++ = p->v[references[k]];
    else for (int i = 0; i < p->v[N]; i++) *x++ = i * p->v[U1];
  return 0;
}
static int set(ARGUMENTS, double *x) {
  while (n--) {
    ONLY(references[n] <= U2 ? INITIALISING | STEPPING : INSTANTIATED | INITIALISING);
    p->v[references[n]] = x[n];
  }
  return 0;
}

void *fmi2Instantiate(char *a, int b, char *c, char *d, Log2 **callbacks) { return create(callbacks[0], 0); }
int fmi2SetupExperiment(Tank *p, int a, double b, double start, int has_stop, double stop) {
  ONLY(INSTANTIATED);
  return set_up(p, start, has_stop, stop);
}
int fmi2EnterInitializationMode(Tank *p) { MOVE(INSTANTIATED, INITIALISING); return 0; }
int fmi2DoStep(Tank *p, double t, double h) { return step(p, t, h) ? 3 : 2 * (p->mode == ENDED); }
int fmi2GetBooleanStatus(Tank *p, int kind, int *value) { *value = p->mode == ENDED; return 0; }
int fmi2GetRealStatus(Tank *p, int kind, double *value) { *value = p->v[CLOCK]; return 0; }

void *fmi3InstantiateCoSimulation(
    char *a, char *b, char *c, _Bool d, _Bool e, _Bool f, _Bool g, void *h, size_t i, void *j, Log3 *log) {
  return create(0, log);
}
int fmi3EnterConfigurationMode(Tank *p) { MOVE(INSTANTIATED, CONFIGURING); return 0; }
int fmi3SetUInt64(ARGUMENTS, uint64_t *x) { ONLY(CONFIGURING); p->v[N] = *x; return 0; }
int fmi3ExitConfigurationMode(Tank *p) { MOVE(CONFIGURING, INSTANTIATED); return 0; }
int fmi3EnterInitializationMode(Tank *p, _Bool a, double b, double start, _Bool has_stop, double stop) {
  MOVE(INSTANTIATED, INITIALISING);
  return set_up(p, start, has_stop, stop);
}
int fmi3DoStep(Tank *p, double t, double h, _Bool a, _Bool *b, _Bool *ends, _Bool *c, double *reached) {
  int status = step(p, t, h);
  *ends = p->mode == ENDED, *reached = p->v[CLOCK];
  return status;
}

#define COMMON(V, Real, Integer) \
  int fmi##V##ExitInitializationMode(Tank *p) { \
    MOVE(INITIALISING, STEPPING); \
    p->v[J] = cost(p); \
    return p->v[U1] > 100 ? say(p, 3, "the tank has burst") : 0; \
  } \
  int fmi##V##Terminate(Tank *p) { MOVE(STEPPING | ENDED, TERMINATED); return 0; } \
  void fmi##V##FreeInstance(Tank *p) { free(p); } \
  int fmi##V##Get##Real(ARGUMENTS, double *x) { return get(p, references, n, x); } \
  int fmi##V##Set##Real(ARGUMENTS, double *x) { return set(p, references, n, x); } \
  int fmi##V##Get##Integer(ARGUMENTS, int *x) { *x = p->v[STEPS]; return 0; }
COMMON(2, Real, Integer)
COMMON(3, Float64, Int32)
