// The sampler's coordinates. They change its speed, never the posterior.
//
// A large insurer's data determine some effects a hundred times more precisely than others. So Python fits a
// normal approximation of the posterior, and the sampler's parameters z are standard normal under it.

// For the market's terms and the scales, the change is linear, so its Jacobian is a constant.
vector place_market(vector z, data vector centre, data matrix root) {
  return centre + root * z;
}

matrix place_scales(matrix z, data matrix centre, data matrix sd) {
  return centre + sd .* z;
}

// The change of each precision from its value in the approximation, in a column for each group:
// the observations' in the first row, and below it the priors' that each multiplier governs.
//   log_noise, multipliers            at the current scales
//   centre_noise, centre_multipliers  at the approximation's
//   noise_power                       the observations' precision falls with this power of the noise
// A change is relative, and damped where it is large.
matrix precision_changes(vector log_noise, matrix multipliers, data vector centre_noise,
                         data matrix centre_multipliers, data vector noise_power) {
  matrix[rows(multipliers), cols(multipliers)] ratios = centre_multipliers ./ multipliers;
  ratios[1] = exp(noise_power .* (centre_noise - log_noise))';
  return (ratios - 1) ./ (1 + 0.1 * ratios);
}

// The groups' terms, in a column for each group. Adds its log Jacobian to the target.
//
// The approximation holds each group's scales fixed. When they move, the terms' mean and sd are updated by
// one Newton step along each axis of the root.
//   z, z_market  the sampler's parameters
//   changes      from precision_changes
//   centre       the approximation's mean
//   coupling     the slope of that mean in z_market
//   root         for each group, a square root of its covariance given the market
//   response     for each group, the slopes of each axis's precision, then of its information, in the changes
matrix place_own_lp(matrix z, vector z_market, matrix changes, data matrix centre, data matrix coupling,
                    data array[] matrix root, data array[] matrix response) {
  int n_terms = rows(z);
  int n_groups = cols(z);
  matrix[2 * n_terms, n_groups] increments;
  for (k in 1 : n_groups) {
    increments[ : , k] = response[k] * col(changes, k);
  }
  matrix[n_terms, n_groups] inverse_sd = sqrt(1 + increments[1 : n_terms]);
  matrix[n_terms, n_groups] step = (z - increments[n_terms + 1 : 2 * n_terms] ./ inverse_sd) ./ inverse_sd;
  matrix[n_terms, n_groups] deviations;
  for (k in 1 : n_groups) {
    deviations[ : , k] = root[k] * col(step, k);
  }
  target += -sum(log(inverse_sd));
  return centre + to_matrix(coupling * z_market, n_terms, n_groups) + deviations;
}
