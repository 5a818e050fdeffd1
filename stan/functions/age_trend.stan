// Each row's products of its columns, as a column, so that a weighted sum over the rows is one multiplication.
matrix compute_row_products(matrix turned) {
  matrix[cols(turned) * cols(turned), rows(turned)] products;
  for (r in 1:rows(turned)) products[:, r] = to_vector(turned[r]' * turned[r]);
  return products;
}

// The effects are ordered by group: T levels, then K age drifts. Returns the index of each among the G * T levels,
// or G * T + 1 for an age drift.
array[] int build_level_indices(int G, int T, int K) {
  array[G * (T + K)] int level_index = rep_array(G * T + 1, G * (T + K));
  for (g in 1:G) {
    for (t in 1:T) level_index[(g - 1) * (T + K) + t] = (g - 1) * T + t;
  }
  return level_index;
}

// Years by yearly steps: 1 where the step comes after the year. Levels are measured back from the last year.
matrix build_step_matrix(int T) {
  matrix[T, T - 1] steps;
  for (t in 1:T) {
    for (step in 1:(T - 1)) steps[t, step] = step >= t;
  }
  return steps;
}

// The covariance of the yearly levels, ordered by group.
//   lasting_sd, passing_sd            by group
//   lasting_factor, passing_factor    each year's multipliers of those
//   correlation, group_drift_sd       between groups; 0 for one group
//   group, year                       of each level
matrix compute_level_covariance(vector lasting_sd, vector passing_sd, vector lasting_factor, vector passing_factor,
                                real correlation, real group_drift_sd, data vector time, data matrix steps,
                                data array[] int group, data array[] int year) {
  int G = rows(lasting_sd);
  int T = rows(time);
  matrix[T, T] lasting = tcrossprod(diag_post_multiply(steps, lasting_factor));
  matrix[T, T] passing = diag_matrix(square(passing_factor));
  matrix[G, G] identity = identity_matrix(G);
  matrix[G, G] group_correlation = correlation + (1 - correlation) * identity;
  return quad_form_diag(group_correlation, lasting_sd)[group, group] .* lasting[year, year]
         + quad_form_diag(group_correlation, passing_sd)[group, group] .* passing[year, year]
         + square(group_drift_sd) * (identity[group, group] .* (time * time')[year, year]);
}

// The generalised least squares of the levels and age drifts, with their priors. Two more rows and columns, for
// the drift and the log claims, come last.
//   levels      from compute_level_covariance
//   products    from compute_row_products
matrix build_normal_equations(matrix levels, vector age_drift_sd, vector age_shock_sd, vector noise_variance,
                              data array[] matrix products, data array[] vector shock_weight, data array[] matrix rest,
                              data array[] int level_index) {
  int G = size(rest);
  int T = rows(levels) %/% G;
  int m = rows(rest[1]) - 2;
  matrix[G * m, G * m] precision = append_col(append_row(inverse(levels), rep_row_vector(0, G * T)),
                                              rep_vector(0, G * T + 1))[level_index, level_index];
  matrix[G * m, 2] border;
  matrix[2, 2] corner = rep_matrix(0, 2, 2);
  for (g in 1:G) {
    int start = (g - 1) * m + 1;
    matrix[m + 2, m + 2] sums = rest[g] / noise_variance[g] + to_matrix(
      products[g] * inv(noise_variance[g] + square(age_shock_sd[g]) * shock_weight[g]), m + 2, m + 2);
    precision[start:(g * m), start:(g * m)] += add_diag(
      sums[1:m, 1:m], append_row(rep_vector(0, T), rep_vector(inv_square(age_drift_sd[g]), m - T)));
    border[start:(g * m)] = sums[1:m, (m + 1):(m + 2)];
    corner += sums[(m + 1):(m + 2), (m + 1):(m + 2)];
  }
  return append_row(append_col(0.5 * (precision + precision'), border),
                    append_col(border', 0.5 * (corner + corner')));
}

// With all effects integrated out, the log likelihood is, up to a constant,
//   -(terms[1] + terms[2] * drift^2 - 2 * terms[3] * drift) / 2.
vector compute_likelihood_terms(matrix equations, matrix levels, vector age_drift_sd, vector age_shock_sd,
                                vector noise_variance, data array[] vector shock_weight, data array[] int freedom, int K) {
  int n = rows(equations) - 2;
  matrix[n, n] factor = cholesky_decompose(equations[1:n, 1:n]);
  matrix[2, 2] schur = equations[(n + 1):(n + 2), (n + 1):(n + 2)]
                      - crossprod(mdivide_left_tri_low(factor, equations[1:n, (n + 1):(n + 2)]));
  real log_determinant_sum = 2 * (sum(log(diagonal(cholesky_decompose(levels)))) + K * sum(log(age_drift_sd))
                         + sum(log(diagonal(factor))));
  for (g in 1:size(freedom)) {
    log_determinant_sum += freedom[g] * log(noise_variance[g])
                  + sum(log1p((square(age_shock_sd[g]) / noise_variance[g]) * shock_weight[g]));
  }
  return [log_determinant_sum + schur[2, 2], schur[1, 1], schur[1, 2]]';
}

// The drift's mean and sd conditional on the other parameters, if its prior were normal. The drift is sampled
// in these units, since small shocks determine it much more precisely than large ones. The posterior is the same.
//   terms            from compute_likelihood_terms
//   prior_moments    the location and the scale of the prior
vector compute_drift_moments(vector terms, data vector prior_moments) {
  real precision = terms[2] + inv_square(prior_moments[2]);
  return [(terms[3] + prior_moments[1] * inv_square(prior_moments[2])) / precision, inv_sqrt(precision)]';
}

// The log density of each cell's log claims conditional on all other cells. With P the precision of all cells and
// r their deviations from the mean, a cell's error is (P r) / diagonal(P) and its variance 1 / diagonal(P).
vector compute_loo_densities(matrix equations, real drift, vector age_shock_sd, vector noise_variance,
                             data array[] matrix turned, data array[] vector shock_weight, data array[] int cells,
                             data matrix turn, data matrix centred, data vector centred_weight) {
  int n = rows(equations) - 2;
  int m = cols(centred) - 2;
  matrix[n, n] covariance = inverse(equations[1:n, 1:n]);
  vector[n] effects = covariance * (equations[1:n, n + 2] - drift * equations[1:n, n + 1]);
  vector[rows(turn)] densities;
  for (g in 1:size(cells)) {
    int end = sum(cells[1:g]);
    int start = end - cells[g] + 1;
    array[m] int span = linspaced_int_array(m, (g - 1) * m + 1, g * m);
    vector[cols(turn)] explained = inv(noise_variance[g])
                                   - inv(noise_variance[g] + square(age_shock_sd[g]) * shock_weight[g]);
    matrix[cells[g], m + 2] weighted = centred[start:end] / noise_variance[g]
                                       - turn[start:end] * diag_pre_multiply(explained, turned[g]);
    matrix[cells[g], m] design = weighted[:, 1:m];
    vector[cells[g]] precision = centred_weight[start:end] / noise_variance[g] - square(turn[start:end]) * explained
                                 - rows_dot_product(design * covariance[span, span], design)
                                 + 1e-6;  // nothing predicts the only cell of an age
    vector[cells[g]] information = weighted[:, m + 2] - drift * weighted[:, m + 1] - design * effects[span];
    densities[start:end] = 0.5 * (log(precision / (2 * pi())) - square(information) ./ precision);
  }
  return densities;
}
