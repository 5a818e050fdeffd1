// The likelihood of the product inflation models. For one product with level a and inflation b:
//   claim ~ multi_normal(a (1 + b t), sigma^2 S)
//   S[t, u] = ((1 - lam) rho^|t - u| + lam) / (weight(t) weight(u))
// Matrices have a row for each product: its observed years, then zeros. See docs/reference/inflation.md.

// The prior is for sigma^2, or for the sd of one person's claims, sigma x per_person.
real compute_noise_log_prior(real variance, data vector prior, data real per_person) {
  return per_person > 0 ? prior_lpdf(sqrt(variance) * per_person | prior) : prior_lpdf(variance | prior);
}

// The log Jacobian from that sd to sigma^2, which is the sampled parameter.
real compute_noise_adjustment(real variance, data real per_person) {
  return per_person > 0 ? -0.5 * log(variance) : 0;
}

matrix compute_error_covariance(vector time, vector weight, real rho, real lam) {
  int n = rows(time);
  matrix[n, n] S;
  for (t in 1:n) {
    for (u in 1:n) {
      S[t, u] = (t == u ? 1 : (1 - lam) * pow(rho, abs(time[t] - time[u])) + lam) / (weight[t] * weight[u]);
    }
  }
  return S;
}

// Each product's value in its previous observed year, and 0 in its first.
matrix lag_columns(matrix x) {
  return append_col(rep_vector(0, rows(x)), x[:, 1:(cols(x) - 1)]);
}

// The sufficient statistics of each product, in the inner product that the inverse of S gives:
//   1 total weight, 2 mean time, 3 mean claim; about those means: 4 time squared, 5 time x claim,
//   6 claim squared; and 7 the log determinant of S, less the contribution of the weights.
// The rho part of S is Markov, so differences whiten it. The lam part has rank one (Sherman-Morrison).
matrix compute_statistics(data matrix observed, data matrix time, data matrix weight, data matrix claim,
                          real rho, real lam) {
  int P = rows(time);
  int T = cols(time);
  matrix[P, T] has_previous = observed .* lag_columns(observed);
  matrix[P, T] decay = has_previous .* pow(rho, has_previous .* (time - lag_columns(time)) + 1 - has_previous);
  matrix[P, T] innovation_sd = sqrt(1 - square(decay));

  matrix[P, T] shift = (observed - decay) ./ innovation_sd;
  matrix[P, T] one = (weight - decay .* lag_columns(weight)) ./ innovation_sd;
  matrix[P, T] t = (weight .* time - decay .* lag_columns(weight .* time)) ./ innovation_sd;
  matrix[P, T] y = (weight .* claim - decay .* lag_columns(weight .* claim)) ./ innovation_sd;

  vector[T] ones = rep_vector(1, T);
  vector[P] permanent_scale = 1 - lam + lam * (square(shift) * ones);
  vector[P] k = lam ./ permanent_scale;
  vector[P] shift_one = (shift .* one) * ones;
  vector[P] shift_t = (shift .* t) * ones;
  vector[P] shift_y = (shift .* y) * ones;

  vector[P] total = (square(one) * ones - k .* square(shift_one)) / (1 - lam);
  vector[P] one_t = ((one .* t) * ones - k .* shift_one .* shift_t) / (1 - lam);
  vector[P] one_y = ((one .* y) * ones - k .* shift_one .* shift_y) / (1 - lam);

  matrix[P, 7] s;
  s[:, 1] = total;
  s[:, 2] = one_t ./ total;
  s[:, 3] = one_y ./ total;
  s[:, 4] = (square(t) * ones - k .* square(shift_t)) / (1 - lam) - square(one_t) ./ total;
  s[:, 5] = ((t .* y) * ones - k .* shift_t .* shift_y) / (1 - lam) - one_t .* one_y ./ total;
  s[:, 6] = (square(y) * ones - k .* square(shift_y)) / (1 - lam) - square(one_y) ./ total;
  s[:, 7] = (observed * ones - 1) * log1m(lam) + 2 * log(innovation_sd) * ones + log(permanent_scale);
  return s;
}

// The log likelihood, up to a constant, of lines with these levels and yearly increases a b.
real compute_log_likelihood(vector level, vector increase, real variance, matrix s, data int N) {
  real squares = dot_product(s[:, 1], square(s[:, 3] - level - increase .* s[:, 2]))
                 + dot_product(increase, increase .* s[:, 4] - 2 * s[:, 5]) + sum(s[:, 6]);
  return -0.5 * (squares / variance + N * log(variance) + sum(s[:, 7]));
}

// As b moves by d from beta, a product's sum of squares changes by d^2 curvature - 2 d score.
vector compute_score(vector level, real beta, matrix s) {
  return level .* (s[:, 1] .* s[:, 2] .* s[:, 3] + s[:, 5]
                   - level .* (s[:, 1] .* s[:, 2] + beta * (s[:, 1] .* square(s[:, 2]) + s[:, 4])));
}

vector compute_curvature(vector level, matrix s) {
  return square(level) .* (s[:, 1] .* square(s[:, 2]) + s[:, 4]);
}

// The change in the log likelihood, from b = beta, when each b ~ normal(beta, sigma_b) is integrated out.
// The posterior then has no funnel, however small sigma_b is.
real integrate_product_rates(vector level, real beta, real sigma_b, real variance, matrix s) {
  real ratio = square(sigma_b) / variance;
  vector[rows(level)] precision_ratio = 1 + ratio * compute_curvature(level, s);
  return 0.5 * (ratio / variance * sum(square(compute_score(level, beta, s)) ./ precision_ratio)
                - sum(log(precision_ratio)));
}

// Each b given everything else. With `use_data` 0 the claims are ignored.
vector product_rates_rng(vector level, real beta, real sigma_b, real variance, matrix s, data int use_data) {
  real ratio = use_data * square(sigma_b) / variance;
  vector[rows(level)] precision_ratio = 1 + ratio * compute_curvature(level, s);
  return to_vector(normal_rng(beta + ratio * compute_score(level, beta, s) ./ precision_ratio,
                              sigma_b ./ sqrt(precision_ratio)));
}

// The log density of each claim given the product's other claims, as leave-one-out needs where errors are
// correlated (Buerkner, Gabry and Vehtari 2021). `unit` converts it to the user's currency.
vector compute_loo_densities(vector level, vector inflation, real variance, real rho, real lam,
                             data array[] int years, data matrix time, data matrix weight, data matrix claim,
                             data real unit) {
  vector[sum(years)] densities;
  int row_count = 0;
  for (p in 1:rows(level)) {
    int n = years[p];
    vector[n] t = time[p, 1:n]';
    matrix[n, n] inverse_S = inverse(compute_error_covariance(t, weight[p, 1:n]', rho, lam));
    vector[n] scaled_error = inverse_S * (claim[p, 1:n]' - level[p] * (1 + inflation[p] * t));
    vector[n] precision = diagonal(inverse_S);
    densities[(row_count + 1):(row_count + n)] = 0.5 * (log(precision / (2 * pi() * variance))
                                              - square(scaled_error) ./ precision / variance) - log(unit);
    row_count += n;
  }
  return densities;
}
