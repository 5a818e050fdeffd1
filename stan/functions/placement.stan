// Changes of variables for hierarchical models. They alter no posterior, only how easily it is sampled.
//
// A quantity has a normal prior, and the data give a rough estimate of it with a precision (one over a
// variance). The sampled z is its standardised distance from the precision-weighted mean of the two.
// That is the centred form where the data are strong, and the non-centred form where they are weak or absent.
// Each function adds its log Jacobian to the target.

// For positive quantities. Within a few standard deviations of zero, the scale turns logarithmic.
vector place_positive_lp(vector z, vector prior_mean, real prior_sd, vector estimate, vector precision) {
  vector[rows(z)] blend_sd = inv(sqrt(precision + inv_square(prior_sd)));
  vector[rows(z)] unconstrained = z + blend_sd .* (precision .* estimate + prior_mean * inv_square(prior_sd));
  vector[rows(z)] positive = log1p_exp(unconstrained);
  target += sum(log(blend_sd)) + sum(unconstrained) - sum(positive);
  return blend_sd .* positive;
}

// For quantities that may be negative, though rarely by more than `margin`. Below zero, steps shrink to suit.
vector place_mostly_positive_lp(vector z, vector prior_mean, real prior_sd, vector estimate, vector precision,
                                real margin) {
  vector[rows(z)] blend_sd = inv(sqrt(precision + inv_square(prior_sd)));
  vector[rows(z)] negative_sd = inv(sqrt(precision + inv_square(prior_sd) + inv_square(margin)));
  vector[rows(z)] unconstrained = z + blend_sd .* (precision .* estimate + prior_mean * inv_square(prior_sd));
  target += sum(log(negative_sd + (blend_sd - negative_sd) .* inv_logit(unconstrained)));
  return negative_sd .* unconstrained + (blend_sd - negative_sd) .* log1p_exp(unconstrained);
}

// The precision of estimates, after adding independent noise with the standard deviation `noise_sd`.
vector diluted(vector precision, real noise_sd) {
  return precision ./ (1 + square(noise_sd) * precision);
}

// For the positive mean of quantities whose standard deviation is `between_sd`, each with an estimate.
// `rough_prior` holds a mean and a standard deviation.
real place_mean_lp(real z, vector rough_prior, vector estimate, vector precision, real between_sd) {
  vector[rows(precision)] weight = diluted(precision, between_sd);
  real blend_sd = inv_sqrt(sum(weight) + inv_square(rough_prior[2]));
  real unconstrained = z + blend_sd * (dot_product(weight, estimate) + rough_prior[1] * inv_square(rough_prior[2]));
  target += log(blend_sd) + log_inv_logit(unconstrained);
  return blend_sd * log1p_exp(unconstrained);
}

// The sums of consecutive runs of x, given the position at which each run ends.
vector run_sums(vector x, array[] int ends) {
  vector[size(ends)] totals = cumulative_sum(x)[ends];
  return totals - append_row(0, head(totals, size(ends) - 1));
}
