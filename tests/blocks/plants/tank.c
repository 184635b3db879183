/* A plant for the tests, for both versions of FMI: J lags behind (u1 - 1)^2 + 2 (u2 + 1)^2 with time constant tau.
 * The value references are u1, u2, tau, J, steps. It fails once u1 is above 100. */
#include <math.h>
#include <stdlib.h>

typedef void Log2(void *, const char *, int, const char *, const char *, ...);
typedef void Log3(void *, int, const char *, const char *);
typedef struct { double v[4], t; int steps; Log2 *log2; Log3 *log3; } Tank;
#define ARGUMENTS Tank *p, const unsigned *references, size_t n

static double cost(Tank *p) { return pow(p->v[0] - 1, 2) + 2 * pow(p->v[1] + 1, 2); }
static Tank *create(Log2 *log2, Log3 *log3) {
  Tank *p = calloc(1, sizeof *p);
  p->v[2] = 0.02, p->log2 = log2, p->log3 = log3;
  return p;
}
static int step(Tank *p, double t, double h) {
  const char *fault = p->v[0] > 100 ? "the tank has burst" : fabs(t - p->t) > 1e-9 ? "time has jumped" : 0;
  if (fault && p->log2) p->log2(0, "tank", 3, "error", "%s", fault);
  if (fault && p->log3) p->log3(0, 3, "error", fault);
  p->v[3] += -expm1(-h / p->v[2]) * (cost(p) - p->v[3]), p->t += h, p->steps++;
  return fault ? 3 : 0;
}

void *fmi2Instantiate(char *a, int b, char *c, char *d, Log2 **callbacks) { return create(callbacks[0], 0); }
void *fmi3InstantiateCoSimulation(
    char *a, char *b, char *c, _Bool d, _Bool e, _Bool f, _Bool g, void *h, size_t i, void *j, Log3 *log) {
  return create(0, log);
}
int fmi2DoStep(Tank *p, double t, double h) { return step(p, t, h); }
int fmi3DoStep(Tank *p, double t, double h) { return step(p, t, h); }
int fmi2SetupExperiment(void) { return 0; }

#define COMMON(V, Real, Integer) \
  int fmi##V##EnterInitializationMode(void) { return 0; } \
  int fmi##V##ExitInitializationMode(Tank *p) { p->v[3] = cost(p); return 0; } \
  int fmi##V##Terminate(void) { return 0; } \
  void fmi##V##FreeInstance(Tank *p) { free(p); } \
  int fmi##V##Get##Real(ARGUMENTS, double *x) { while (n--) x[n] = p->v[references[n]]; return 0; } \
  int fmi##V##Set##Real(ARGUMENTS, double *x) { while (n--) p->v[references[n]] = x[n]; return 0; } \
  int fmi##V##Get##Integer(ARGUMENTS, int *x) { *x = p->steps; return 0; }
COMMON(2, Real, Integer)
COMMON(3, Float64, Int32)
