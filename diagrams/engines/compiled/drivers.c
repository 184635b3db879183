/* Appended to CasADi's C for a step, a fit, a sample and the ticks. It does what `Interpreted` in drivers.py does. */
static int (*const ticks[])(const double **, double **, long long *, double *, int) = {TICKS};
static const long long action_ends[] = {ACTION_ENDS};

CASADI_SYMBOL_EXPORT long long run_steps(
    long long steps, long long time_count, const double *times, double *rows, double *table,
    double *carry, const double *constants, const double *limits,
    double *variables, const double *tick_constants, const long long *shown, const long long *places,
    const double *delays, long long *cursors, const long long *owners, const long long *offsets,
    double *trail, double *spare, double *piece, double *terms, double *fresh,
    const double **arg, double **res, long long *iw, double *w) {
  double *held = carry + STATE + STATES;
  long long *count = cursors + DELAYS;
  long long filled = 0, i, j, k;
  for (; steps > 0; --steps) {
    arg[0] = carry; arg[1] = constants; arg[2] = limits;
    res[0] = spare; res[1] = piece;
    bdseek_step(arg, res, iw, w, 0);
    for (i = 0; i < CARRY_SIZE; ++i) carry[i] = spare[i];
    for (i = 0; i < RECORD; ++i) *trail++ = spare[i];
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
    if (!carry[STATUS] && !DELAYS) continue;
    if (carry[STATUS] == TICKED) {
      variables[1] = carry[0];
      for (i = 0; i < STATES; ++i) variables[2 + i] = carry[STATE + i];
      for (j = k = 0; k < ACTIONS; ++k) {
        variables[0] = k < TOGETHER ? carry[0] - limits[NUDGE] : carry[0] + limits[NUDGE];
        if (variables[0] > limits[LATEST]) variables[0] = limits[LATEST];
        arg[0] = variables; arg[1] = tick_constants;
        res[0] = fresh + action_ends[k];
        if (carry[DUE + k]) ticks[k](arg, res, iw, w, 0);
        for (; j <= k && k + 1 >= TOGETHER; ++j)
          if (carry[DUE + j]) for (i = action_ends[j]; i < action_ends[j + 1]; ++i) variables[places[i]] = fresh[i];
      }
      carry[STATUS] = 0;
    }
    if (DELAYS && carry[RECORD] > table[(*count - 1) * ROW_SIZE]) {
      for (i = 0; i < ROW_SIZE; ++i) table[*count * ROW_SIZE + i] = carry[RECORD + i];
      ++*count;
      for (k = 0; k < DELAYS; ++k)
        while (table[(cursors[k] + 1) * ROW_SIZE] <= carry[0] - delays[k] + limits[SHORTEST] / 2) ++cursors[k];
      for (i = 0; i < WINDOWS; ++i) variables[FIRST_WINDOW + i] = table[cursors[owners[i]] * ROW_SIZE + offsets[i]];
    }
    for (i = 0; i < SHOWN; ++i) held[i] = variables[shown[i]];
    if (carry[STATUS]) break;
  }
  return filled;
}
