// The run-off model of paid triangles. docs/reference/runoff.md has the equations.
// Amounts are in units of a year of each group's business.
functions {
  #include functions/runoff/effects.stan
  #include functions/runoff/payment.stan
  #include functions/runoff/coordinates.stan
}
data {
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> pointwise;
  int<lower=1> n_groups;
  int<lower=1> n_origins;
  int<lower=1> n_ages;  // a span of ages across a gap counts as one more
  int<lower=1> n_periods;

  // The observed cells
  int<lower=1> n_paid;
  int<lower=0> n_nil;
  array[n_paid] int<lower=1> paid;  // the cells with a positive amount
  array[n_nil] int<lower=1> nil;    // the others
  vector<lower=0>[n_paid] amount;
  vector<lower=0>[n_paid] unit;     // in the user's currency
  array[n_paid + n_nil] int<lower=1, upper=n_groups> group;
  array[n_paid + n_nil] int<lower=1, upper=n_origins> origin;
  array[n_paid + n_nil] int<lower=1, upper=n_ages> age;
  array[n_paid + n_nil] int<lower=1, upper=n_periods> period;
  vector[n_paid + n_nil] log_start;  // exposure times the base curve
  vector[n_paid + n_nil] log_age;
  vector[n_paid + n_nil] market_speed_weight;
  vector[n_paid + n_nil] tail_weight;
  vector[n_paid + n_nil] calendar_weight;
  vector[n_paid + n_nil] one_off_weight;  // 1 in a period that is one-off

  // The market's effects: each is a basis times independent normal terms
  array[4] int<lower=0> market_sizes;
  matrix[n_origins, market_sizes[1]] market_level_basis;
  matrix[n_ages, market_sizes[2]] market_pattern_basis;
  matrix[n_origins, market_sizes[3]] market_speed_basis;
  matrix[n_periods, market_sizes[4]] market_calendar_basis;
  vector<lower=0>[sum(market_sizes)] market_sd;

  // Each group's effects, whose variances depend on its scales: noise, level sd and drift scale
  array[5] int<lower=0> own_sizes;
  matrix[n_origins, own_sizes[1]] level_basis;
  matrix[n_ages, own_sizes[2]] pattern_basis;
  matrix[n_origins, own_sizes[3]] tail_basis;
  matrix[n_periods, own_sizes[4]] calendar_basis;
  matrix[n_periods, own_sizes[5]] one_off_basis;
  matrix[sum(own_sizes), 5] variance_parts;
  matrix[n_groups, 3] scale_prior_mean;  // of their logs
  matrix[n_groups, 3] scale_prior_sd;
  real<lower=0> typical_noise;
  real<lower=0> noise_span;
  real<lower=0> largest_scale;
  real drift_power;
  real jump_power;

  // The distribution of a payment
  real claim_growth;
  real<lower=0> nil_odds;
  real nil_power;
  real<lower=0> least_variation;

  // The sampler's coordinates: see functions/runoff/coordinates.stan
  vector[sum(market_sizes)] market_centre;
  matrix[sum(market_sizes), sum(market_sizes)] market_root;
  matrix[n_groups, 3] scale_centre;
  matrix[n_groups, 3] scale_sd;
  matrix[5, n_groups] centre_multipliers;
  vector[n_groups] noise_power;
  matrix[sum(own_sizes), n_groups] centre;
  matrix[sum(own_sizes) * n_groups, sum(market_sizes)] coupling;
  array[n_groups] matrix[sum(own_sizes), sum(own_sizes)] root;
  array[n_groups] matrix[2 * sum(own_sizes), 5] response;
}
transformed data {
  int n_cells = n_paid + n_nil;
  int n_terms = sum(own_sizes);
  array[n_cells] int group_origin = in_groups(group, origin, n_origins);
  array[n_cells] int group_age = in_groups(group, age, n_ages);
  array[n_cells] int group_period = in_groups(group, period, n_periods);
}
parameters {
  vector[sum(market_sizes)] z_market;
  matrix[n_terms, n_groups] z_own;
  matrix[n_groups, 3] z_scales;
}
transformed parameters {
  // The model's parameters, from the sampler's
  vector[sum(market_sizes)] market_terms = place_market(z_market, market_centre, market_root);
  matrix[n_groups, 3] log_scales = place_scales(z_scales, scale_centre, scale_sd);
  matrix[5, n_groups] multipliers = variance_multipliers(log_scales, typical_noise, noise_span,
                                                         drift_power, jump_power, largest_scale);
  matrix[5, n_groups] changes = precision_changes(col(log_scales, 1), multipliers, col(scale_centre, 1),
                                                  centre_multipliers, noise_power);
  matrix[n_terms, n_groups] own_terms = place_own_lp(z_own, z_market, changes, centre, coupling, root, response);

  // The likelihood. Its intermediate values are local, so draws by cell are stored only if pointwise is 1.
  real log_lik_total;
  vector[pointwise * n_cells] log_lik;
  {
    vector[n_origins] market_level = market_effect(market_level_basis, market_terms, market_sizes, 1);
    vector[n_ages] market_pattern = market_effect(market_pattern_basis, market_terms, market_sizes, 2);
    vector[n_origins] market_speed = market_effect(market_speed_basis, market_terms, market_sizes, 3);
    vector[n_periods] market_calendar = market_effect(market_calendar_basis, market_terms, market_sizes, 4);
    vector[n_groups * n_origins] level = own_effect(level_basis, own_terms, own_sizes, 1);
    vector[n_groups * n_ages] pattern = own_effect(pattern_basis, own_terms, own_sizes, 2);
    vector[n_groups * n_origins] tail = own_effect(tail_basis, own_terms, own_sizes, 3);
    vector[n_groups * n_periods] calendar = own_effect(calendar_basis, own_terms, own_sizes, 4);

    vector[n_cells] log_mean = log_start
      + market_level[origin] + market_pattern[age] + market_speed_weight .* market_speed[origin]
      + market_calendar[period]
      + level[group_origin] + pattern[group_age] + tail_weight .* tail[group_origin]
      + calendar_weight .* calendar[group_period];
    if (own_sizes[5] > 0) {
      log_mean += one_off_weight .* own_effect(one_off_basis, own_terms, own_sizes, 5)[group_period];
    }

    // A cell that expects few claims is more likely to pay nothing, and its amount varies more.
    vector[n_cells] log_claims = log_mean - col(log_scales, 1)[group] - claim_growth * log_age;
    vector[n_cells] log_odds_nil = log(nil_odds) - nil_power * log_claims;
    vector[n_cells] log_prob_paid = -log(1 + exp(log_odds_nil));
    vector[n_paid] shape = 2.0 / 3 + inv(square(least_variation) + exp(-log_claims[paid]));
    vector[n_paid] log_amount_density = amount_log_densities(log(amount) - (log_mean - log_prob_paid)[paid], shape)
                                        - log(amount .* unit);
    log_lik_total = sum(log_prob_paid) + sum(log_amount_density) + sum(log_odds_nil[nil]);
    if (pointwise) {
      log_lik[paid] = log_prob_paid[paid] + log_amount_density;
      log_lik[nil] = log_prob_paid[nil] + log_odds_nil[nil];
    }
  }
}
model {
  market_terms ~ normal(0, market_sd);
  to_vector(log_scales) ~ normal(to_vector(scale_prior_mean), to_vector(scale_prior_sd));
  to_vector(own_terms) ~ normal(0, sqrt(to_vector(variance_parts * multipliers)));
  if (!prior_only) {
    target += log_lik_total;
  }
}
generated quantities {
  // The top-level prior only, for power-scaling
  real log_prior = normal_lpdf(market_terms | 0, market_sd)
                   + normal_lpdf(to_vector(log_scales) | to_vector(scale_prior_mean), to_vector(scale_prior_sd));
}
