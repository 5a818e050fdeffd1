// Medical trend through shared shocks. See docs/reference/medical-trend.md. For product p in period t:
//   log claim = shared effects + product level + product rate x t + random walk + errors
// The shared effects are the columns of a design: the common level and inflation, each year's permanent and
// transient shock, the seasons, disrupted periods and benefit changes. Given the scales below, all of these are
// normal, so they are integrated out for the sampler and drawn exactly afterwards.
functions {
  #include functions/priors.stan
  #include functions/medical_trend.stan
}
data {
  int<lower=1> P;                          // products
  int<lower=2> T;                          // periods
  int<lower=2> Y;                          // years
  int<lower=1> per_year;
  vector[T] time;                          // years since the first period
  int<lower=1> N;                          // observations, by product and then period
  array[N] int<lower=1, upper=P> product;
  array[N] int<lower=1, upper=T> period;
  vector<lower=0>[N] exposure;
  vector[N] log_claim;                     // of the claim over `unit` and any index; of its floor if censored
  vector[N] log_amount;                    // of the claim in the user's currency
  vector<lower=0>[N] extra_variance;       // for rounding, and for a product's deviation in a disruption
  int<lower=0> Z;
  array[Z] int<lower=1, upper=N> censored; // claims that are only known to lie below a floor, such as zeros
  real<lower=0> unit;                      // a year's claims of one person, at the median

  // The design is basis x mapping, because its K columns span only J dimensions. They are, in order: Y - 1
  // permanent shocks, Y transient ones, S seasons, and F effects with normal priors. Inflation is last.
  int<lower=0> S;
  int<lower=2> F;
  int<lower=1> J;
  array[T] matrix[P, J] basis;
  matrix[J, 2 * Y - 1 + S + F] mapping;
  vector[F] given_mean;
  vector<lower=0>[F] given_sd;

  real<lower=0> one_off_share;             // the one-off variance, on average, over the correlated
  real<lower=0> one_off_tail;              // the sd of the log of a cell's one-off variance
  real<lower=0> shock_tail;                // the same for a shock's variance
  real<lower=0> noise_spread;              // the sd of the log of a product's noise
  int<lower=0, upper=1> rho_varies;        // 0 holds rho at `fixed_rho`
  int<lower=0, upper=1> lam_varies;
  real<lower=0, upper=1> fixed_rho;
  real<lower=0, upper=1> fixed_lam;

  vector[4] noise_prior;                   // see functions/priors.stan
  vector[4] sigma_a_prior;
  vector[4] sigma_b_prior;
  vector[4] sigma_walk_prior;
  vector[4] sigma_lasting_prior;
  vector[4] sigma_passing_prior;
  vector[4] sigma_season_prior;
  vector[4] period_noise_prior;
  vector[4] rho_prior;
  vector[4] lam_prior;

  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> pointwise;
}
transformed data {
  int K = cols(mapping);
  // Each cell's observation, or N + 1 where it has none; and each observation's censored value, or Z + 1.
  array[P * T] int cell_index = rep_array(N + 1, P * T);
  array[N] int shortfall_index = rep_array(Z + 1, N);
  for (n in 1:N) {
    cell_index[product[n] + P * (period[n] - 1)] = n;
  }
  for (z in 1:Z) {
    shortfall_index[censored[z]] = z;
  }
  matrix[P, T] is_observed = to_grid(rep_vector(1 - prior_only, N), cell_index, P, T);
}
parameters {
  // The upper bounds are in the extreme tails. They keep every moment of a forecast finite.
  real<lower=0, upper=1000> relative_noise;          // the sd of one person's yearly claims over their mean
  real<lower=0, upper=3> sigma_a;                    // between the products' log levels
  real<lower=0, upper=0.5> sigma_b;                  // between their rates
  real<lower=0, upper=1> sigma_walk;                 // of a product's random-walk step in a year
  real<lower=0, upper=2> sigma_lasting;
  real<lower=0, upper=2> sigma_passing;
  vector<lower=0, upper=2>[S > 0] sigma_season;
  vector<lower=0, upper=1000>[S > 0] period_sd;      // as relative_noise, for noise independent between periods
  vector<lower=0, upper=1>[rho_varies] free_rho;
  vector<lower=0, upper=1>[lam_varies] free_lam;
  vector[P] raw_noise;
  vector[N] raw_one_off;
  vector[2 * Y - 1] raw_shock;
  vector<lower=0>[Z] shortfall;                      // of a censored log claim below its floor
}
model {
  #include blocks/medical_trend_terms.stan
  target += top_level_prior - (S > 0) * log(relative_noise);  // with the Jacobian of period_noise
  raw_noise ~ std_normal();
  raw_one_off ~ std_normal();
  raw_shock ~ std_normal();
  if (prior_only) {
    shortfall ~ exponential(1);                      // unused here, but it needs a proper prior
  } else {
    target += marginal;
  }
}
generated quantities {
  vector[K] effects;
  matrix[P, 4] own;                                  // see product_effects_rng
  real log_prior;
  real log_lik_total;
  vector[pointwise ? N : 0] log_lik;
  {
    #include blocks/medical_trend_terms.stan
    vector[K] innovation = to_vector(normal_rng(rep_vector(0, K), 1));
    vector[K] standard = mdivide_right_tri_low(root[K + 1, 1:K] + innovation', root[1:K, 1:K])';
    effects = effect_mean + effect_sd .* standard;
    own = product_effects_rng(filtered, mapping * effects, P);
    own[:, 2] *= sigma_b;
    // Inflation counts as a top-level parameter, so the likelihood is the one given its value.
    log_prior = top_level_prior + std_normal_lpdf(standard[K]);
    log_lik_total = marginal + log(root[K, K]) + std_normal_lpdf(innovation[K]) - std_normal_lpdf(standard[K]);
    if (pointwise) {
      vector[N] shared;
      for (n in 1:N) {
        shared[n] = basis[period[n], product[n]] * mapping * effects;
      }
      log_lik = compute_loo_densities(centred - shared, sqrt(correlated), independent, sigma_a, sigma_b,
                                      sigma_walk, rho, lam, log_shortfall, time[period], product, log_amount,
                                      shortfall_index, Z);
    }
  }
}
