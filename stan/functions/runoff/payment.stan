// The distribution of one cell's payment: zero, or a beta prime amount.

// lbeta(a, 1 + 3 a) for a >= 2/3, to within 0.00002: Stirling's formula, with a continued fraction for its
// remainder. Stan's own lbeta would take longer than all the rest of the program.
vector log_beta(vector a) {
  return log(27.0 / 256) * a + log(1.5 * pi() ./ a) / 2 + 13 ./ (144 * a + 4.298 ./ (a + 0.1275 ./ a));
}

// The log density of positive amounts, each of which is 3 times its mean times a beta prime(a, 1 + 3 a).
//   log_relative  the log of each amount over its mean
//   shape         a, at least 2/3
// It is the density of the amount's logarithm, so it does not depend on the currency.
vector amount_log_densities(vector log_relative, vector shape) {
  vector[rows(shape)] log_ratio = log_relative - log(3);
  return shape .* log_ratio - (1 + 4 * shape) .* log(1 + exp(log_ratio)) - log_beta(shape);
}
