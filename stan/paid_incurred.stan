// The paid-incurred model: the run-off model, extended with case reserves.
// docs/reference/paid-incurred.md has the equations. Amounts are in units of a year of each group's business.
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
  int<lower=1> n_ages;  // those of the payments, any spans across gaps, then those of the case reserves
  int<lower=1> n_periods;

  // The observed cells: all the payments, then all the case reserves
  int<lower=1> n_paid;
  int<lower=0> n_nil;
  int<lower=0> n_reserves;
  array[n_paid] int<lower=1> paid;  // the cells of either kind with a positive amount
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
  vector[n_paid + n_nil] calendar_weight;  // 0 for a case reserve
  vector[n_paid + n_nil] one_off_weight;
  vector[n_paid + n_nil] adequacy_weight;  // 0 for a payment

  // Each cell's opening case reserve
  array[n_paid + n_nil] int<lower=1> opening;
  vector<lower=0>[n_paid + n_nil] opening_amount;
  vector<lower=0>[n_paid + n_nil] reach;   // 1, but less across a gap, and 0 where there is none
  vector[n_paid + n_nil] follow_log_odds;  // of the share that depends on it, without the trust effects
  vector<lower=0>[n_paid + n_nil] strength_power;

  // The case reserves whose cell has a known payment
  int<lower=0> n_drawn;
  array[n_drawn] int<lower=1> drawn;
  array[n_drawn] int<lower=1> drawn_by;
  vector<lower=0>[n_drawn] drawn_amount;
  real<lower=0> drawdown;

  // The market's effects: each is a basis times independent normal terms. The last term is its trust.
  array[8] int<lower=0> market_sizes;
  matrix[n_origins, market_sizes[1]] market_level_basis;
  matrix[n_ages, market_sizes[2]] market_pattern_basis;
  matrix[n_origins, market_sizes[3]] market_speed_basis;
  matrix[n_periods, market_sizes[4]] market_calendar_basis;
  matrix[n_ages, market_sizes[5]] market_case_pattern_basis;
  matrix[n_periods, market_sizes[6]] market_adequacy_basis;
  matrix[n_origins, market_sizes[7]] market_origin_adequacy_basis;
  vector<lower=0>[sum(market_sizes)] market_sd;

  // Each group's effects, likewise. Its scales: noise, level sd, drift scale, adequacy scale and case noise.
  array[9] int<lower=0> own_sizes;
  matrix[n_origins, own_sizes[1]] level_basis;
  matrix[n_ages, own_sizes[2]] pattern_basis;
  matrix[n_origins, own_sizes[3]] tail_basis;
  matrix[n_periods, own_sizes[4]] calendar_basis;
  matrix[n_periods, own_sizes[5]] one_off_basis;
  matrix[n_ages, own_sizes[6]] case_pattern_basis;
  matrix[n_periods, own_sizes[7]] adequacy_basis;
  matrix[n_origins, own_sizes[8]] origin_adequacy_basis;
  matrix[sum(own_sizes), 6] variance_parts;
  matrix[n_groups, 5] scale_prior_mean;  // of their logs
  matrix[n_groups, 5] scale_prior_sd;
  real<lower=0> typical_noise;
  real<lower=0> noise_span;
  real<lower=0> largest_scale;
  real drift_power;
  real jump_power;

  // The distribution of an amount
  real claim_growth;
  real case_claim_growth;
  real<lower=0> least_variation;
  real<lower=0> case_least_variation;
  real<lower=0> nil_odds;
  real nil_power;
  real<lower=0> step_years;

  // The sampler's coordinates: see functions/runoff/coordinates.stan
  vector[sum(market_sizes)] market_centre;
  matrix[sum(market_sizes), sum(market_sizes)] market_root;
  matrix[n_groups, 5] scale_centre;
  matrix[n_groups, 5] scale_sd;
  matrix[5, 5] scale_axes;  // directions in which the scales are nearly independent
  vector[5] noises;         // for each scale, the share of the cells whose noise it multiplies
  matrix[6, n_groups] centre_multipliers;
  vector[n_groups] noise_power;
  matrix[sum(own_sizes), n_groups] centre;
  matrix[sum(own_sizes) * n_groups, sum(market_sizes)] coupling;
  array[n_groups] matrix[sum(own_sizes), sum(own_sizes)] root;
  array[n_groups] matrix[2 * sum(own_sizes), 6] response;
}
transformed data {
  int n_cells = n_paid + n_nil;
  int n_payments = n_cells - n_reserves;
  int n_terms = sum(own_sizes);
  array[n_cells] int group_origin = in_groups(group, origin, n_origins);
  array[n_cells] int group_age = in_groups(group, age, n_ages);
  array[n_cells] int group_period = in_groups(group, period, n_periods);
  vector[n_cells] is_reserve = append_row(rep_vector(0, n_payments), rep_vector(1, n_reserves));
  // Operations over all cells are slow, so effects are first summed in short tables, which hold the values for
  // the payments and then those for the case reserves. These are each cell's indices in them.
  array[n_cells] int kind = append_array(rep_array(1, n_payments), rep_array(2, n_reserves));
  array[n_cells] int group_index = in_groups(kind, group, n_groups);
  array[n_cells] int origin_index = in_groups(kind, group_origin, n_groups * n_origins);
  array[n_cells] int period_index = in_groups(kind, group_period, n_groups * n_periods);
  array[n_cells] int market_period_index = in_groups(kind, period, n_periods);
  vector[n_cells] period_weight = calendar_weight + adequacy_weight;
  vector[n_cells] log_claim_size = claim_growth * log_age
                                   + is_reserve .* ((case_claim_growth - claim_growth) * log_age + log(step_years));
  vector[n_cells] min_variance = square(least_variation + is_reserve * (case_least_variation - least_variation));
  vector[n_cells] opening_powered = pow(opening_amount, strength_power);
  vector[n_cells] minus_power = -strength_power;
  vector[n_cells] odds_against = exp(-follow_log_odds);
}
parameters {
  vector[sum(market_sizes)] z_market;
  matrix[n_terms, n_groups] z_own;
  matrix[n_groups, 5] z_scales;
}
transformed parameters {
  // The model's parameters, from the sampler's. The adequacy scale acts as the drift scale does.
  vector[sum(market_sizes)] market_terms = place_market(z_market, market_centre, market_root);
  matrix[n_groups, 5] log_scales = scale_centre + (scale_sd .* z_scales) * scale_axes;
  matrix[6, n_groups] multipliers;
  multipliers[1 : 5] = variance_multipliers(log_scales, typical_noise, noise_span, drift_power, jump_power,
                                            largest_scale);
  multipliers[6] = multipliers[3] ./ (exp(-2 * col(log_scales, 4)) + inv_square(largest_scale))';
  matrix[6, n_groups] changes = precision_changes(log_scales * noises, multipliers, scale_centre * noises,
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
    vector[n_ages] market_case_pattern = market_effect(market_case_pattern_basis, market_terms, market_sizes, 5);
    vector[n_periods] market_adequacy = market_effect(market_adequacy_basis, market_terms, market_sizes, 6);
    vector[n_origins] market_origin_adequacy = market_effect(market_origin_adequacy_basis, market_terms,
                                                             market_sizes, 7);
    vector[n_groups * n_origins] level = own_effect(level_basis, own_terms, own_sizes, 1);
    vector[n_groups * n_ages] pattern = own_effect(pattern_basis, own_terms, own_sizes, 2);
    vector[n_groups * n_origins] tail = own_effect(tail_basis, own_terms, own_sizes, 3);
    vector[n_groups * n_periods] calendar = own_effect(calendar_basis, own_terms, own_sizes, 4);
    vector[n_groups * n_ages] case_pattern = own_effect(case_pattern_basis, own_terms, own_sizes, 6);
    vector[n_groups * n_periods] adequacy = own_effect(adequacy_basis, own_terms, own_sizes, 7);
    vector[n_groups * n_origins] origin_adequacy = own_effect(origin_adequacy_basis, own_terms, own_sizes, 8);
    vector[n_groups] trust = market_terms[sum(market_sizes)] + own_terms[n_terms]';

    // The steady means: the run-off model's, and for a case reserve how strongly claims are reserved.
    // The two case patterns are 0 at the ages of the payments.
    vector[n_groups * n_origins] by_origin = level + to_vector(rep_matrix(market_level, n_groups));
    vector[n_groups * n_origins] case_by_origin = by_origin + origin_adequacy
                                                  + to_vector(rep_matrix(market_origin_adequacy, n_groups));
    vector[n_groups * n_ages] by_age = pattern + case_pattern
                                       + to_vector(rep_matrix(market_pattern + market_case_pattern, n_groups));
    vector[n_cells] log_steady = log_start + append_row(by_origin, case_by_origin)[origin_index] + by_age[group_age]
      + append_row(market_calendar, market_calendar + market_adequacy)[market_period_index]
      + market_speed_weight .* market_speed[origin] + tail_weight .* tail[group_origin]
      + period_weight .* append_row(calendar, adequacy)[period_index];
    if (own_sizes[5] > 0) {
      log_steady += one_off_weight .* own_effect(one_off_basis, own_terms, own_sizes, 5)[group_period];
    }

    // A share of each cell is proportional to the strength of its opening case reserve.
    vector[n_cells] strength = opening_powered .* exp(minus_power .* log_steady[opening]);
    vector[n_cells] share = reach ./ (1 + odds_against .* exp(-trust)[group]);
    vector[n_cells] log_mean = log_steady + log(1 + share .* (strength - 1));

    // A payment above its mean reduces the case reserve.
    if (n_drawn > 0) {
      vector[n_drawn] reserve = exp(log_mean[drawn]);
      log_mean[drawn] = log_mean[drawn]
                        + drawdown * log((reserve + exp(log_mean[drawn_by])) ./ (reserve + drawn_amount));
    }

    // A cell that expects few claims is more likely to be zero, and its amount varies more.
    vector[2 * n_groups] log_noise = append_row(col(log_scales, 1), col(log_scales, 1) + col(log_scales, 5));
    vector[n_cells] log_claims = log_mean - log_claim_size - log_noise[group_index];
    vector[n_cells] log_odds_nil = log(nil_odds) - nil_power * log_claims;
    vector[n_cells] log_prob_paid = -log(1 + exp(log_odds_nil));
    vector[n_paid] shape = 2.0 / 3 + inv(min_variance[paid] + exp(-log_claims[paid]));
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
