/* Appended to CasADi's C for a step, a fit, a sample and the ticks. It does what `Interpreted` in drivers.py does. */
static int (*const ticks[])(const double **, double **, long long *, double *, int) = {TICKS};
static const long long clock_ends[] = {CLOCK_ENDS};

CASADI_SYMBOL_EXPORT long long run_steps(
    long long steps, long long time_count, const double *times, double *rows,
    double *carry, const double *constants, const double *limits,
    double *variables, const double *tick_constants, const long long *shown,
    double *trail, double *spare, double *piece, double *terms, double *fresh,
    const double **arg, double **res, long long *iw, double *w) {
  double *held = carry + STATE + STATES;
  const double *due = held + SHOWN;
  long long filled = 0, i, k;
  for (; steps > 0; --steps) {
    arg[0] = carry; arg[1] = constants; arg[2] = limits;
    res[0] = spare; res[1] = piece;
    bdseek_step(arg, res, iw, w, 0);
    for (i = 0; i < CARRY_SIZE; ++i) carry[i] = spare[i];
    for (i = 0; i < STATE + STATES + SHOWN; ++i) *trail++ = spare[i];
    if (filled < time_count && times[filled] <= piece[0]) {
      arg[0] = piece; arg[1] = constants;
      res[0] = terms;
      bdseek_fit(arg, res, iw, w, 0);
    }
    for (; filled < time_count && times[filled] <= piece[0]; ++filled) {
      arg[0] = times + filled; arg[1] = piece; arg[2] = terms; arg[3] = constants;
      res[0] = rows + filled * WIDTH;
      bdseek_sample(arg, res, iw, w, 0);
    }
    if (!carry[STATUS]) continue;
    if (carry[STATUS] != TICKED) break;
    variables[0] = carry[0];
    for (i = 0; i < STATES; ++i) variables[2 + i] = carry[STATE + i];
    for (k = 0; k < CLOCKS; ++k) {
      arg[0] = variables; arg[1] = tick_constants;
      res[0] = fresh + clock_ends[k];
      if (due[k]) ticks[k](arg, res, iw, w, 0);
    }
    for (k = 0; k < CLOCKS; ++k)
      if (due[k]) for (i = clock_ends[k]; i < clock_ends[k + 1]; ++i) variables[i] = fresh[i];
    for (i = 0; i < SHOWN; ++i) held[i] = variables[shown[i]];
    carry[STATUS] = 0;
  }
  return filled;
}
