/* Euler's method for the diagrams of random_diagrams.py, from t = 0 to 1. It shares no code with bdseek. */
#include <math.h>
#include <stdlib.h>

enum { LAG, AREA, LIMITED, ENABLED, FIRING, HOLD, DELAY, PULSES, SQUARE, PEAKS, BELL, LOG,
       CLIP, MAXIMUM, RELAY, WINDOW, STAIRS, MODULO, TABLE, SUM, PRODUCT };
enum { MOST = 32 };

/* Three triangles of height 1, at 0.2, 0.5 and 0.8. */
static double spikes(double x) {
  return fmax(0, 1 - fmin(fabs(x - 0.2), fmin(fabs(x - 0.5), fabs(x - 0.8))) / 0.004);
}

static double fraction(double x) { return x - floor(x); }

/* A node is its kind, two inputs, and the numbers p, q and r. `rows` gets every node's output at `samples` times. */
void solve(int count, const int (*nodes)[3], const double (*numbers)[3], long steps, long samples, double *rows) {
  double y[MOST], x[MOST], ticks[MOST] = {0}, *past[MOST], h = 1.0 / steps;
  for (int i = 0; i < count; ++i) {
    x[i] = y[i] = numbers[i][2];
    past[i] = nodes[i][0] == DELAY ? malloc((steps + 1) * sizeof(double)) : NULL;
  }
  for (long k = 0; k <= steps; ++k) {
    double t = k * h;
    for (int i = 0; i < count; ++i) {
      double a = y[nodes[i][1]], b = y[nodes[i][2]], p = numbers[i][0], q = numbers[i][1], r = numbers[i][2];
      long back = k - 1 - (long)(0.3 * p * steps);
      switch (nodes[i][0]) {
        case DELAY: y[i] = back < 0 ? r : past[i][back]; break;
        case PULSES: y[i] = fraction(t / (0.3 * p) + r) < 0.03 * q ? 20 : 0; break;
        case SQUARE: y[i] = fraction(t * 6 * p - r) < 0.8 * q ? 1 : -1; break;
        case PEAKS: y[i] = sin(30 * p * t + r) > 1 - 0.005 * q ? 20 : 0; break;
        case BELL: y[i] = fabs(t - 0.9 * p) < 0.1 ? 100 * exp(-pow((t - 0.9 * p) / (0.003 * q), 2)) : 0; break;
        case LOG: y[i] = 50 * spikes(p * t + 0.1 * r); break;
        case CLIP: y[i] = fmin(fmax(a, -p), q); break;
        case MAXIMUM: y[i] = fmax(a, p * b); break;
        case RELAY: y[i] = a > r ? -p : q; break;
        case WINDOW: y[i] = fabs(a - r) < 0.02 * p ? 10 : 0; break;
        case STAIRS: y[i] = p * floor(a / p + r); break;
        case MODULO: y[i] = p * fraction((a + r) / p); break;
        case TABLE: y[i] = 20 * spikes(p * a + 0.1 * r); break;
        case SUM: y[i] = a - p * b; break;
        case PRODUCT: y[i] = tanh(a) * b; break;
        default: y[i] = x[i];
      }
    }
    if (k % (steps / samples) == 0)
      for (int i = 0; i < count; ++i) *rows++ = y[i];
    for (int i = 0; i < count; ++i) {
      double a = y[nodes[i][1]], b = y[nodes[i][2]], p = numbers[i][0], q = numbers[i][1], r = numbers[i][2];
      switch (nodes[i][0]) {
        case LAG: x[i] += h * 20 * p * (a - x[i]); break;
        case AREA: x[i] += h * p * a; break;
        case LIMITED: x[i] = fmin(fmax(x[i] + h * 5 * p * a, r - 0.3 * q), r + 0.3 * q); break;
        case ENABLED: x[i] = b > q - 0.5 ? x[i] + h * 5 * p * a : 0; break;
        case FIRING: if ((x[i] += h * 5 * p * (1 + tanh(a))) > r + q) x[i] = r; break;
        case HOLD: if (t + h >= (ticks[i] + 1) * 0.1 * p) x[i] = a, ++ticks[i]; break;
        case DELAY: past[i][k] = a; break;
      }
    }
  }
  for (int i = 0; i < count; ++i) free(past[i]);
}
