// The changing settlement rate model with alpha and beta integrated out.
//
// Given the speeds and the variances, the model is a normal regression. Integrating over its coefficients
// removes the funnel at the last ages and changes no posterior. A normal posterior is held as its precision
// and its information vector, the precision times the mean. The functions share these arguments:
//   y         the log loss ratios less alpha's prior mean, origins by ages, and 0 where a cell is not used
//   used      1 where a cell is used, and otherwise 0
//   speed     (1 - gamma)^years, by origin
//   variance  sigma^2, by age

// The precision of beta / sigma^2, once alpha is integrated out. On that scale it is cheapest to compute.
// `used` and `variance` are those of the ages that have a beta.
matrix beta_precision(data matrix used, vector variance, vector speed, vector alpha_precision,
                      data real beta_sd) {
  return diag_matrix(variance .* (used' * square(speed) + variance / square(beta_sd)))
         - used' * diag_pre_multiply(square(speed) ./ alpha_precision, used);
}

// Its information vector, over the same ages. `alpha_estimate` is alpha's posterior mean where beta is 0.
vector beta_information(data matrix used, data matrix y, vector variance, vector speed,
                        vector alpha_estimate, data real beta_mean, data real beta_sd) {
  return y' * speed - used' * (speed .* alpha_estimate) + variance * (beta_mean / square(beta_sd));
}

// Adds the log likelihood of y[i, d] ~ normal(alpha[i] + beta[d] * speed[i], sqrt(variance[d])), averaged over
// alpha ~ normal(0, alpha_sd) and beta ~ normal(beta_mean, beta_sd), with beta 0 at the last age.
void observe_settlement_lp(data matrix y, data matrix used, vector speed, vector variance,
                           data real alpha_sd, data real beta_mean, data real beta_sd) {
  int beta_count = cols(y) - 1;
  vector[rows(y)] alpha_precision = used * inv(variance) + inv_square(alpha_sd);
  vector[rows(y)] alpha_estimate = (y * inv(variance)) ./ alpha_precision;
  vector[beta_count] beta_variance = variance[1 : beta_count];
  matrix[beta_count, beta_count] root = cholesky_decompose(
    beta_precision(used[ : , 1 : beta_count], beta_variance, speed, alpha_precision, beta_sd));
  vector[beta_count] information = beta_information(
    used[ : , 1 : beta_count], y[ : , 1 : beta_count], beta_variance, speed, alpha_estimate,
    beta_mean, beta_sd);

  // The likelihood where alpha and beta are 0, then what integrating over each of them adds.
  target += -0.5 * (dot_product(used' * rep_vector(1, rows(y)), log(variance))
                    + dot_product(square(y)' * rep_vector(1, rows(y)), inv(variance)));
  target += 0.5 * (dot_product(alpha_precision, square(alpha_estimate)) - sum(log(alpha_precision)));
  target += 0.5 * dot_self(mdivide_left_tri_low(root, information)) - sum(log(diagonal(root) ./ beta_variance));
}

// One exact draw of alpha, followed by beta at every age but the last, given the speeds and the variances.
vector alpha_and_beta_rng(data matrix y, data matrix used, vector speed, vector variance, data real alpha_mean,
                          data real alpha_sd, data real beta_mean, data real beta_sd) {
  int beta_count = cols(y) - 1;
  vector[rows(y)] alpha_precision = used * inv(variance) + inv_square(alpha_sd);
  vector[rows(y)] alpha_estimate = (y * inv(variance)) ./ alpha_precision;
  vector[beta_count] beta_variance = variance[1 : beta_count];
  matrix[beta_count, beta_count] root = cholesky_decompose(
    beta_precision(used[ : , 1 : beta_count], beta_variance, speed, alpha_precision, beta_sd));
  vector[beta_count] information = beta_information(
    used[ : , 1 : beta_count], y[ : , 1 : beta_count], beta_variance, speed, alpha_estimate,
    beta_mean, beta_sd);

  vector[beta_count] z = to_vector(normal_rng(mdivide_left_tri_low(root, information), 1));
  vector[beta_count] scaled = mdivide_right_tri_low(z', root)';
  vector[rows(y)] alpha_location = alpha_mean + alpha_estimate
                                   - speed .* (used[ : , 1 : beta_count] * scaled) ./ alpha_precision;
  return append_row(to_vector(normal_rng(alpha_location, inv_sqrt(alpha_precision))), scaled .* beta_variance);
}
