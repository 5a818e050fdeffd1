/**
 * Log density of a prior that is passed as data.
 *
 * The bounds of a parameter truncate its prior. The normalising constant that this omits changes no posterior.
 *
 * @param x Value of the parameter
 * @param prior Family code (1 normal, 2 lognormal, 3 Cauchy, 4 Student-t, 5 beta, 6 uniform), then the
 *   family's parameters in the order of its Python class
 */
real prior_lpdf(real x, data vector prior) {
  if (prior[1] == 1) {
    return normal_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 2) {
    return lognormal_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 3) {
    return cauchy_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 4) {
    return student_t_lpdf(x | prior[2], prior[3], prior[4]);
  } else if (prior[1] == 5) {
    return beta_lpdf(x | prior[2], prior[3]);
  }
  return uniform_lpdf(x | prior[2], prior[3]);
}
