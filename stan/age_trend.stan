// Claims per person by age x and year t, in one or several groups (benefits or sexes):
//   log claims = profile(x) + level(t) + t * age_drift(x) + sum of age_shocks(x) + noise(x, t)
//   level(t)   = t * (drift + group drift) + sum of permanent (lasting) shocks + transient (passing) shock(t)
// Conditional on the parameters below, the model is normal, so the effects are integrated out.
functions {
  #include functions/priors.stan
  #include functions/age_trend.stan
}
data {
  int<lower=1> G;                           // groups
  int<lower=2> T;                           // years
  int<lower=1> K;                           // components of the smooth age basis
  // Each group's cells, less each age's mean, rotated into R rows whose age shocks are independent.
  // The columns are the T levels, the K age drifts, the drift and, last, the log claims.
  int<lower=1> R;
  array[G] matrix[R, T + K + 2] turned;
  array[G] vector[R] shock_weight;          // a row's variance from age shocks with an sd of 1
  array[G] matrix[T + K + 2, T + K + 2] rest;  // the cross-products of the other rows, which hold only noise
  array[G] int freedom;                     // degrees of freedom: cells less ages
  // The N cells themselves, ordered by group. Only the pointwise terms need them.
  int<lower=0> N;
  array[G] int<lower=0> cells;
  matrix[N, R] turn;                        // the rotation
  matrix[N, T + K + 2] centred;             // times the cell's weight
  vector[N] centred_weight;

  real<lower=0> year_spread;                // the sd of the log of a year's multiplier of its shock
  real<lower=0> least_noise;                // a lower bound, so that exact data have a positive variance
  vector<lower=0>[2] calm_and_usual;        // the offset and the reference sd in `turbulence`
  vector[4] drift_prior;
  vector[2] drift_guess;                    // that prior's location and scale
  vector[4] lasting_prior;
  vector[4] passing_prior;
  vector[4] age_shock_prior;
  vector[4] age_drift_prior;
  vector[4] noise_prior;
  vector[4] group_drift_prior;
  vector[4] correlation_prior;
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> pointwise;
}
transformed data {
  int has_groups = G > 1;
  array[G * (T + K)] int level_index = build_level_indices(G, T, K);
  vector[T] time = linspaced_vector(T, 1 - T, 0);
  matrix[T, T - 1] steps = build_step_matrix(T);
  array[G * T] int group;
  array[G * T] int year;
  array[G] matrix[(T + K + 2) * (T + K + 2), R] products;
  for (g in 1:G) {
    group[((g - 1) * T + 1):(g * T)] = rep_array(g, T);
    year[((g - 1) * T + 1):(g * T)] = linspaced_int_array(T, 1, T);
    products[g] = compute_row_products(turned[g]);
  }
}
parameters {
  real raw_drift;                           // see `compute_drift_moments`
  vector<lower=0>[G] age_shock_sd;
  vector<lower=0>[G] noise;                 // of a typical cell
  vector<lower=0>[G] usual_lasting_sd;      // these three apply at a turbulence of 1
  vector<lower=0>[G] usual_passing_sd;
  vector<lower=0>[G] usual_age_drift_sd;
  vector[T - 1] lasting_size;               // each year's multiplier gives the shocks heavy tails
  vector[T] passing_size;
  vector<lower=0>[has_groups] group_drift_sd;
  vector<lower=0, upper=1>[has_groups] correlation;  // of the groups' permanent and transient shocks
}
transformed parameters {
  // A short history has few common shocks but many by age, so the sd of the latter scales the former.
  vector[G] turbulence = sqrt((calm_and_usual[1] + age_shock_sd) / sum(calm_and_usual));
  vector[G] lasting_sd = usual_lasting_sd .* turbulence;
  vector[G] passing_sd = usual_passing_sd .* turbulence;
  vector[G] age_drift_sd = usual_age_drift_sd .* turbulence;
  vector[G] noise_variance = square(noise) + square(least_noise);
  vector[T - 1] lasting_factor = exp(year_spread * lasting_size);
  vector[T] passing_factor = exp(year_spread * passing_size);

  vector[3] terms = rep_vector(0, 3);
  if (!prior_only) {
    matrix[G * T, G * T] levels = compute_level_covariance(
      lasting_sd, passing_sd, lasting_factor, passing_factor, sum(correlation), sum(group_drift_sd), time, steps,
      group, year);
    terms = compute_likelihood_terms(
      build_normal_equations(levels, age_drift_sd, age_shock_sd, noise_variance, products, shock_weight, rest,
                             level_index),
      levels, age_drift_sd, age_shock_sd, noise_variance, shock_weight, freedom, K);
  }
  vector[2] drift_moments = compute_drift_moments(terms, drift_guess);
  real drift = drift_moments[1] + drift_moments[2] * raw_drift;
  real log_lik_total = -0.5 * (terms[1] + terms[2] * square(drift) - 2 * terms[3] * drift);

  real log_prior = prior_lpdf(drift | drift_prior);
  for (g in 1:G) {
    log_prior += prior_lpdf(age_shock_sd[g] | age_shock_prior) + prior_lpdf(noise[g] | noise_prior)
                 + prior_lpdf(usual_lasting_sd[g] | lasting_prior) + prior_lpdf(usual_passing_sd[g] | passing_prior)
                 + prior_lpdf(usual_age_drift_sd[g] | age_drift_prior);
  }
  if (has_groups) {
    log_prior += prior_lpdf(group_drift_sd[1] | group_drift_prior) + prior_lpdf(correlation[1] | correlation_prior);
  }
}
model {
  target += log_prior + log_lik_total + log(drift_moments[2]);
  lasting_size ~ std_normal();
  passing_size ~ std_normal();
}
generated quantities {
  vector[pointwise ? N : 0] log_lik;        // each cell conditional on all the others
  if (pointwise) {
    matrix[G * T, G * T] levels = compute_level_covariance(
      lasting_sd, passing_sd, lasting_factor, passing_factor, sum(correlation), sum(group_drift_sd), time, steps,
      group, year);
    log_lik = compute_loo_densities(
      build_normal_equations(levels, age_drift_sd, age_shock_sd, noise_variance, products, shock_weight, rest,
                             level_index),
      drift, age_shock_sd, noise_variance, turned, shock_weight, cells, turn, centred, centred_weight);
  }
}
