/* Appended to CasADi's C for a step, a fit and a sample. Takes up to `steps` steps and fills the rows that they pass. */
#ifdef __cplusplus
extern "C"
#endif
CASADI_SYMBOL_EXPORT long long run_steps(
    double *carry, double *trail, long long *taken, double *piece, double *terms,
    const double *constants, const double *limits,
    long long carry_size, long long steps, const double *times, long long time_count,
    double *rows, long long width, const double **arg, double **res, long long *iw, double *w) {
  long long filled = 0, i;
  for (*taken = 0; *taken < steps && carry[0] < limits[0] && !carry[2]; ++*taken, trail += carry_size) {
    arg[0] = carry; arg[1] = constants; arg[2] = limits;
    res[0] = trail; res[1] = piece;
    bdseek_step(arg, res, iw, w, 0);
    for (i = 0; i < carry_size; ++i) carry[i] = trail[i];
    if (filled == time_count || times[filled] > piece[0]) continue;
    arg[0] = piece; arg[1] = constants;
    res[0] = terms;
    bdseek_fit(arg, res, iw, w, 0);
    for (; filled < time_count && times[filled] <= piece[0]; ++filled) {
      arg[0] = times + filled; arg[1] = piece; arg[2] = terms; arg[3] = constants;
      res[0] = rows + filled * width;
      bdseek_sample(arg, res, iw, w, 0);
    }
  }
  return filled;
}
