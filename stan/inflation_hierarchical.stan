// Product inflation with a rate for each product (Piontkowski):
//   trend_p(t) = level_p (1 + own_inflation_p t),   own_inflation_p ~ normal(inflation, sigma_b)
// The products' rates are integrated out for the sampler, and drawn exactly afterwards.
functions {
  #include functions/priors.stan
  #include functions/levels.stan
  #include functions/inflation.stan
}
data {
  #include blocks/inflation_data.stan
  vector[4] sigma_b_prior;
  real<lower=0, upper=1> rho;
  real<lower=0, upper=1> lam;
}
transformed data {
  int N = sum(years);
  matrix[P, 7] statistics = compute_statistics(observed, time, weight, claim, rho, lam);
}
parameters {
  real<multiplier=0.01> inflation;                  // sampled in percentage points, to shorten the warm-up
  real<lower=0> sigma_b;
  real<lower=0> variance;                           // sigma^2
  vector<lower=0>[level_form == 3 ? 2 : 0] shared;  // alpha and sigma_a
  vector[P] raw_level;
}
transformed parameters {
  vector[P] level = transform_levels(raw_level, shared, level_form, level_prior, level_guess,
                                     level_guess_precision);
  real log_prior = prior_lpdf(inflation | inflation_prior) + prior_lpdf(sigma_b | sigma_b_prior)
                   + compute_noise_log_prior(variance, variance_prior, per_person)
                   + compute_level_log_prior(level, shared, level_form, level_prior, sigma_a_prior);
}
model {
  target += log_prior + raw_levels_lpdf(raw_level | level, shared, level_form, level_guess_precision);
  target += compute_noise_adjustment(variance, per_person);
  if (!prior_only) {
    target += compute_log_likelihood(level, level * inflation, variance, statistics, N)
              + integrate_product_rates(level, inflation, sigma_b, variance, statistics);
  }
}
generated quantities {
  vector[P] own_inflation = product_rates_rng(level, inflation, sigma_b, variance, statistics, 1 - prior_only);
  real log_lik_total = compute_log_likelihood(level, level .* own_inflation, variance, statistics, N);
  vector[pointwise ? N : 0] log_lik;
  if (pointwise) {
    log_lik = compute_loo_densities(level, own_inflation, variance, rho, lam, years, time, weight, claim, unit);
  }
}
