// Product levels, from unbounded `raw` values that are easy to sample. `form` is the level prior:
//   1 uniform(prior[2], prior[3])      2 lognormal(prior[2], prior[3])      3 lognormal(log alpha, sigma_a)
// `shared` holds alpha and sigma_a, and is empty for the other forms.
//
// A log level is centred on the precision-weighted mean of its prior and a rough `guess` from the claims. The
// parameterisation is thus centred with much data and non-centred with little. The posterior is unchanged.

vector transform_levels(vector raw, vector shared, data int form, data vector prior, data vector guess,
              data vector guess_precision) {
  if (form == 1) {
    return prior[2] + (prior[3] - prior[2]) * inv_logit(raw);
  }
  real centre = form == 3 ? log(shared[1]) : prior[2];
  vector[rows(raw)] precision = guess_precision + inv_square(form == 3 ? shared[2] : prior[3]);
  return exp(centre + (guess - centre) .* guess_precision ./ precision + raw ./ sqrt(precision));
}

// The priors of levels that have no hyperparameters, which power-scaling may scale.
real compute_level_log_prior(vector level, vector shared, data int form, data vector prior,
                             data vector sigma_a_prior) {
  if (form == 3) {
    return prior_lpdf(shared[1] | prior) + prior_lpdf(shared[2] | sigma_a_prior);
  } else if (form == 2) {
    return lognormal_lpdf(level | prior[2], prior[3]);
  }
  return 0;
}

// The remaining density of `raw`: the Jacobian of `transform_levels`, and for form 3 the levels given `shared`.
real raw_levels_lpdf(vector raw, vector level, vector shared, data int form, data vector guess_precision) {
  if (form == 3) {
    return normal_lpdf(log(level) | log(shared[1]), shared[2])
           - 0.5 * sum(log(guess_precision + inv_square(shared[2])));
  } else if (form == 2) {
    return sum(log(level));
  }
  return logistic_lpdf(raw | 0, 1);
}
