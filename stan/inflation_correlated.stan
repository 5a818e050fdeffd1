// Product inflation with either slope, where rho and lam are parameters with informative priors.
// Yearly totals carry little information on them, so this propagates their uncertainty into the forecast.
functions {
  #include functions/priors.stan
  #include functions/levels.stan
  #include functions/inflation.stan
}
data {
  #include blocks/inflation_data.stan
  int<lower=0, upper=1> hierarchical;      // 0 for one rate for all products
  vector[4] sigma_b_prior;
  int<lower=0, upper=1> rho_varies;        // 0 holds rho at `fixed_rho`
  int<lower=0, upper=1> lam_varies;
  real<lower=0, upper=1> fixed_rho;
  real<lower=0, upper=1> fixed_lam;
  vector[4] rho_prior;
  vector[4] lam_prior;
}
transformed data {
  int N = sum(years);
}
parameters {
  real<multiplier=0.01> inflation;                  // sampled in percentage points, to shorten the warm-up
  vector<lower=0>[hierarchical] sigma_b;
  real<lower=0> variance;                           // sigma^2
  vector<lower=0, upper=1>[rho_varies] free_rho;
  vector<lower=0, upper=1>[lam_varies] free_lam;
  vector<lower=0>[level_form == 3 ? 2 : 0] shared;  // alpha and sigma_a
  vector[P] raw_level;
}
transformed parameters {
  real rho = rho_varies ? free_rho[1] : fixed_rho;
  real lam = lam_varies ? free_lam[1] : fixed_lam;
  vector[P] level = transform_levels(raw_level, shared, level_form, level_prior, level_guess,
                                     level_guess_precision);
  real log_prior = prior_lpdf(inflation | inflation_prior)
                   + compute_noise_log_prior(variance, variance_prior, per_person)
                   + compute_level_log_prior(level, shared, level_form, level_prior, sigma_a_prior)
                   + (hierarchical ? prior_lpdf(sigma_b[1] | sigma_b_prior) : 0)
                   + (rho_varies ? prior_lpdf(rho | rho_prior) : 0)
                   + (lam_varies ? prior_lpdf(lam | lam_prior) : 0);
}
model {
  target += log_prior + raw_levels_lpdf(raw_level | level, shared, level_form, level_guess_precision);
  target += compute_noise_adjustment(variance, per_person);
  if (!prior_only) {
    matrix[P, 7] statistics = compute_statistics(observed, time, weight, claim, rho, lam);
    target += compute_log_likelihood(level, level * inflation, variance, statistics, N);
    if (hierarchical) {
      target += integrate_product_rates(level, inflation, sigma_b[1], variance, statistics);
    }
  }
}
generated quantities {
  vector[P] own_inflation = rep_vector(inflation, P);
  real log_lik_total;
  vector[pointwise ? N : 0] log_lik;
  {
    matrix[P, 7] statistics = compute_statistics(observed, time, weight, claim, rho, lam);
    if (hierarchical) {
      own_inflation = product_rates_rng(level, inflation, sigma_b[1], variance, statistics, 1 - prior_only);
    }
    log_lik_total = compute_log_likelihood(level, level .* own_inflation, variance, statistics, N);
  }
  if (pointwise) {
    log_lik = compute_loo_densities(level, own_inflation, variance, rho, lam, years, time, weight, claim, unit);
  }
}
