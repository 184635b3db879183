/* The paper's Newton example by hand, with classical Runge-Kutta: the bar for the compiled engine. */
#include <math.h>

enum { STATES = 6, COLUMNS = 9 }; /* eta, theta (2), Gamma 11, 12, 22; the output adds J and theta' (2) */

static inline double rates(double t, const double *x, double mu, double *dx) {
  const double e1 = x[1] - 2, e2 = x[2] - 4, a = x[3], b = x[4], c = x[5];
  const double cost = 0.5 * (3 * e1 * e1 + 2 * e1 * e2 + 4.5 * e2 * e2), high = cost - x[0];
  const double psi1 = 20 * t + mu * (a + b) * high, psi2 = 30 * t + mu * (b + c) * high;
  const double c1 = cos(psi1), c2 = cos(psi2);
  const double h11 = 3200 * (c1 * c1 - 0.5) * high, h22 = 4800 * (c2 * c2 - 0.5) * high;
  const double h12 = 4 * sqrt(200.0 * 300.0) * c1 * c2 * high;
  const double p = a * h11 + b * h12, q = a * h12 + b * h22, r = b * h11 + c * h12, s = b * h12 + c * h22;
  dx[0] = high;
  dx[1] = sqrt(2.0) * sin(psi1);
  dx[2] = sqrt(3.0) * sin(psi2);
  dx[3] = 0.1 * (a - p * a - q * b);
  dx[4] = 0.1 * (b - p * b - q * c);
  dx[5] = 0.1 * (c - r * b - s * c);
  return cost;
}

/* Writes `rows` rows, `spacing` apart, with `substeps` steps between two rows. */
void run(double mu, long rows, double spacing, long substeps, double *out) {
  double x[STATES] = {2.125, 2.5, 3, 0.1, -0.001, 0.02}, y[STATES], k1[STATES], k2[STATES], k3[STATES], k4[STATES];
  const double h = spacing / substeps;
  for (long step = 0; step <= (rows - 1) * substeps; ++step) {
    const double t = step * h, cost = rates(t, x, mu, k1);
    if (step % substeps == 0) {
      for (int i = 0; i < STATES; ++i) *out++ = x[i];
      *out++ = cost; *out++ = k1[1]; *out++ = k1[2];
    }
    for (int i = 0; i < STATES; ++i) y[i] = x[i] + h / 2 * k1[i];
    rates(t + h / 2, y, mu, k2);
    for (int i = 0; i < STATES; ++i) y[i] = x[i] + h / 2 * k2[i];
    rates(t + h / 2, y, mu, k3);
    for (int i = 0; i < STATES; ++i) y[i] = x[i] + h * k3[i];
    rates(t + h, y, mu, k4);
    for (int i = 0; i < STATES; ++i) x[i] += h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
  }
}
