// The likelihood of medical_trend.stan. Less the shared effects, a product's log claims are normal with mean 0
// and the covariance of `compute_product_covariance`. The other functions compute the same density faster.

// Multiples of a variance: lognormal with mean 1, so usually small and occasionally very large.
vector to_tail_weights(vector raw, data real tail) {
  return exp(tail * raw - 0.5 * square(tail));
}

// The observations' values by product and period, with 0 where there is none.
matrix to_grid(vector values, data array[] int cell_index, data int P, data int T) {
  return to_matrix(append_row(values, 0)[cell_index], P, T);
}

// `loading` is the sd of the correlated error at each time, and `independent` the variance of the other.
matrix compute_product_covariance(vector loading, vector independent, real sigma_a, real sigma_b,
                                  real sigma_walk, real rho, real lam, data vector time) {
  int n = rows(time);
  matrix[n, n] row_time = rep_matrix(time, n);
  matrix[n, n] correlation = (1 - lam) * pow(rho, abs(row_time - row_time')) + lam;
  matrix[n, n] level = square(sigma_a) + square(sigma_b) * (time * time')
                       + square(sigma_walk) * fmin(row_time, row_time');
  return add_diag(level + quad_form_diag(correlation, loading), independent);
}

// A Kalman filter over the periods, for all products at once. Its two states are the level with its random walk,
// and the transient part of the correlated error. It whitens J + 3 columns: the basis of the shared effects,
// the log claim, and the loadings of the product's rate and permanent error, which are integrated out.
// Returns matrices with a row for each product: 1 and 2, the rows of its Cholesky factor for those two effects;
// 3 and 4, the last states' means; 5, their variances and covariance, and the log of the density's scale; and
// then each period's whitened columns.
array[] matrix filter_products(
    matrix log_claim, matrix loading, matrix independent, real sigma_a, real sigma_b, real sigma_walk, real rho,
    real lam, data matrix is_observed, data vector time, data array[] matrix basis) {
  int P = rows(is_observed);
  int C = cols(basis[1]) + 3;
  real decay = pow(rho, time[2] - time[1]);
  real step = square(sigma_walk) * (time[2] - time[1]);

  matrix[P, C] level = rep_matrix(0, P, C);      // the states' means, for each column
  matrix[P, C] transient = level;
  vector[P] level_variance = rep_vector(square(sigma_a), P);
  vector[P] covariance = rep_vector(0, P);
  vector[P] transient_variance = rep_vector(1 - lam, P);

  array[5 + rows(time)] matrix[P, C] filtered;
  matrix[P, C] rate_cross = level;                // each product's cross products with the last two columns
  matrix[P, C] permanent_cross = level;
  vector[P] log_scale = rep_vector(0, P);
  for (t in 1:rows(time)) {
    if (t > 1) {
      transient *= decay;
      level_variance += step;
      covariance *= decay;
      transient_variance = square(decay) * transient_variance + (1 - square(decay)) * (1 - lam);
    }
    vector[P] load = loading[:, t];
    vector[P] level_gain = level_variance + load .* covariance;
    vector[P] transient_gain = covariance + load .* transient_variance;
    vector[P] total_variance = level_gain + load .* transient_gain + independent[:, t];
    vector[P] weight = is_observed[:, t] .* inv_sqrt(total_variance);
    matrix[P, C] columns = append_col(append_col(basis[t], log_claim[:, t]),
                                      append_col(rep_vector(sigma_b * time[t], P), sqrt(lam) * load));
    matrix[P, C] whitened = (columns - level - rep_matrix(load, C) .* transient) .* rep_matrix(weight, C);

    level_gain .*= weight;
    transient_gain .*= weight;
    level += rep_matrix(level_gain, C) .* whitened;
    transient += rep_matrix(transient_gain, C) .* whitened;
    level_variance -= square(level_gain);
    covariance -= level_gain .* transient_gain;
    transient_variance -= square(transient_gain);

    filtered[5 + t] = whitened;
    rate_cross += rep_matrix(whitened[:, C - 1], C) .* whitened;
    permanent_cross += rep_matrix(whitened[:, C], C) .* whitened;
    log_scale -= 0.5 * is_observed[:, t] .* log(total_variance);
  }

  // Two steps of a Cholesky factorisation, in every product, remove its two standard normal effects.
  rate_cross[:, C - 1] += 1;
  permanent_cross[:, C] += 1;
  filtered[1] = rate_cross ./ rep_matrix(sqrt(rate_cross[:, C - 1]), C);
  permanent_cross -= rep_matrix(filtered[1][:, C], C) .* filtered[1];
  filtered[2] = permanent_cross ./ rep_matrix(sqrt(permanent_cross[:, C]), C);
  log_scale -= 0.5 * log(rate_cross[:, C - 1] .* permanent_cross[:, C]);

  filtered[3] = level;
  filtered[4] = transient;
  filtered[5] = append_col(append_col(append_col(level_variance, covariance), transient_variance),
                           rep_matrix(log_scale, C - 3));
  return filtered;
}

// The cross products of the basis and the log claims, under the inverse of `compute_product_covariance`.
matrix sum_cross_products(array[] matrix filtered, data int T, data int J) {
  int C = J + 3;
  matrix[C, C] cross = -(filtered[1]' * filtered[1] + filtered[2]' * filtered[2]);
  for (t in 6:(5 + T)) {
    cross += filtered[t]' * filtered[t];
  }
  return cross[1:(C - 2), 1:(C - 2)];
}

// A Cholesky factor whose first K rows are that of the standardised shared effects' posterior precision. Its
// last row gives their mean, and its last entry squared is 1 plus the sum of squares that they leave.
matrix factor_shared_precision(matrix cross, vector effect_mean, vector effect_sd, data matrix mapping) {
  int K = cols(mapping);
  matrix[rows(cross), K + 1] columns
      = append_row(append_col(diag_post_multiply(mapping, effect_sd), -mapping * effect_mean),
                   append_col(rep_row_vector(0, K), 1));
  matrix[K + 1, K + 1] precision = columns' * (cross * columns);
  return cholesky_decompose(add_diag(0.5 * (precision + precision'), 1));
}

// Each product's effects given the shared ones, where `shared` weights the basis. The columns: its level in
// the last period less the part of its rate, that rate over sigma_b, and the standardised transient and
// permanent errors.
matrix product_effects_rng(array[] matrix filtered, vector shared, data int P) {
  int C = rows(shared) + 3;
  vector[C] contrast = append_row(-shared, [1, 0, 0]');
  matrix[P, 4] z = to_matrix(to_vector(normal_rng(rep_vector(0, 4 * P), 1)), P, 4);

  vector[P] permanent = (filtered[2] * contrast + z[:, 1]) ./ filtered[2][:, C];
  vector[P] rate = (filtered[1] * contrast - filtered[1][:, C] .* permanent + z[:, 2]) ./ filtered[1][:, C - 1];
  vector[P] level_sd = sqrt(filtered[5][:, 1]);
  vector[P] coupling = filtered[5][:, 2] ./ level_sd;
  vector[P] level = filtered[3] * contrast - filtered[3][:, C - 1] .* rate - filtered[3][:, C] .* permanent
                    + level_sd .* z[:, 3];
  vector[P] transient = filtered[4] * contrast - filtered[4][:, C - 1] .* rate - filtered[4][:, C] .* permanent
                      + coupling .* z[:, 3] + sqrt(fmax(filtered[5][:, 3] - square(coupling), 0)) .* z[:, 4];
  return append_col(append_col(level, rate), append_col(transient, permanent));
}

// The log density of each claim given the shared effects and the product's other claims, in the user's
// currency; for a censored claim, the log probability of lying below its floor.
vector compute_loo_densities(vector error, vector loading, vector independent, real sigma_a, real sigma_b,
                             real sigma_walk, real rho, real lam, vector log_shortfall, data vector time,
                             data array[] int product, data vector log_amount, data array[] int shortfall_index,
                             data int Z) {
  int N = rows(error);
  vector[N] loo_sd;
  vector[N] score;
  int first = 1;
  for (last in 1:N) {
    if (last == N || product[min(last + 1, N)] != product[last]) {
      int n = last - first + 1;
      matrix[n, n] precision = inverse(compute_product_covariance(loading[first:last], independent[first:last],
                                                                  sigma_a, sigma_b, sigma_walk, rho, lam,
                                                                  time[first:last]));
      loo_sd[first:last] = inv_sqrt(diagonal(precision));
      score[first:last] = (precision * error[first:last]) .* loo_sd[first:last];
      first = last + 1;
    }
  }
  vector[N] densities = -0.5 * (square(score) + log(2 * pi())) - log(loo_sd) - log_amount;
  for (n in 1:N) {
    if (shortfall_index[n] <= Z) {
      densities[n] = std_normal_lcdf(score[n] + log_shortfall[n] / loo_sd[n]);
    }
  }
  return densities;
}
