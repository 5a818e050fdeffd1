// Hierarchical growth curves for paid losses. For company k, origin i and age t in years:
//
//   paid / premium ~ lognormal(log(origin_ulr[i, k] * G(t; company_omega[k], company_theta[k])), sigma)
//   origin_ulr[i, k] ~ normal(company_ulr[k], sd_origin)
//   (company_theta, company_omega, company_ulr)[k] ~ multivariate normal around (theta, omega, ulr)
//
// origin_ulr, company_omega and company_theta are positive, with no renormalising. A single company has no
// company effects. Read the model in `log_growth`, `log_prior` and the model block. The calls of `place_...`
// only change the variables that are sampled: see functions/placement.stan.
functions {
  #include functions/priors.stan
  #include functions/placement.stan

  // The logarithm of G, the share of the ultimate that is paid by age t, from x = omega * log(t / theta).
  vector log_growth(vector x, int weibull) {
    if (weibull) {
      return log1m_exp(-exp(x)); // G = 1 - exp(-(t / theta)^omega)
    }
    return log_inv_logit(x); // G = t^omega / (t^omega + theta^omega)
  }
}
data {
  int<lower=1> n_companies;
  int<lower=1> n_origins; // over all companies, sorted by company
  int<lower=1> n_points; // pairs of a company and an age: G is evaluated once for each
  int<lower=1> n_cells; // sorted by origin
  array[n_origins] int<lower=1, upper=n_companies> origin_company;
  array[n_points] int<lower=1, upper=n_companies> point_company;
  vector<lower=0>[n_points] point_age;
  array[n_cells] int<lower=1, upper=n_origins> cell_origin;
  array[n_cells] int<lower=1, upper=n_points> cell_point;
  vector<lower=0>[n_cells] paid; // cumulative
  vector<lower=0>[n_cells] premium;
  int<lower=0, upper=1> weibull; // otherwise log-logistic

  vector[4] ulr_prior;
  vector[4] omega_prior;
  vector[4] theta_prior;
  vector[4] sigma_prior;
  vector[4] sd_origin_prior;
  vector[4] sd_ulr_prior;
  vector[4] sd_omega_prior;
  vector[4] sd_theta_prior;
  real<lower=0> lkj_shape;
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> pointwise;

  // Estimates for the reparameterisation. Poor ones slow the sampler, but do not alter the posterior.
  vector[2] rough_ulr_prior; // a mean and a standard deviation
  vector[2] rough_omega_prior;
  vector[2] rough_theta_prior;
  vector[n_companies] theta_estimate; // by least squares
  vector[n_companies] omega_estimate;
  vector[n_companies] omega_slope; // the slope of the optimal log omega in log theta
  vector<lower=0>[n_companies] theta_information; // an estimate's precision, at a sigma of 1
  vector<lower=0>[n_companies] omega_information;
}
transformed data {
  int pooled = n_companies > 1;
  vector[n_points] log_age = log(point_age);
  vector[n_cells] log_ratio = log(paid ./ premium);
  vector[n_origins] cell_count = rep_vector(0, n_origins);
  array[n_origins] int last_cell;
  array[n_companies] int last_origin;
  for (n in 1 : n_cells) {
    cell_count[cell_origin[n]] += 1;
    last_cell[cell_origin[n]] = n;
  }
  for (i in 1 : n_origins) {
    last_origin[origin_company[i]] = i;
  }
  vector[n_origins] log_ratio_sum = run_sums(log_ratio, last_cell);
}
parameters {
  // These two are well determined. On this scale they suit the sampler's first steps, before it has adapted.
  real<multiplier=(prior_only ? 1 : inv_sqrt(n_cells))> log_sigma;
  real<multiplier=(prior_only ? 1 : inv_sqrt(n_origins))> log_sd_origin;
  vector<lower=0>[3 * pooled] sd_company; // of theta, omega and ulr
  cholesky_factor_corr[1 + 2 * pooled] cor_factor; // in the same order
  vector[3] z_industry;
  vector[n_companies * pooled] z_theta;
  vector[n_companies * pooled] z_omega;
  vector[n_companies * pooled] z_ulr;
  vector[n_origins] z_origin;
}
transformed parameters {
  real sigma = exp(log_sigma);
  real sd_origin = exp(log_sd_origin);
  real theta;
  real omega;
  real ulr;
  vector[n_companies] company_theta;
  vector[n_companies] company_omega;
  vector[n_companies] company_ulr;
  vector[n_origins] origin_ulr;
  vector[n_points] log_g;
  // A company's multivariate normal, one variable at a time: theta, omega given theta, and ulr given both.
  vector[3] sd_given = rep_vector(0, 3);
  vector[n_companies] omega_shift = rep_vector(0, n_companies);
  vector[n_companies] ulr_shift = rep_vector(0, n_companies);
  if (pooled) {
    sd_given = sd_company .* diagonal(cor_factor);
  }
  {
    real weight = prior_only ? 0 : inv_square(sigma);

    vector[n_companies] theta_precision = weight * theta_information;
    theta = place_mean_lp(z_industry[1], rough_theta_prior, theta_estimate, theta_precision, sd_given[1]);
    company_theta = rep_vector(theta, n_companies);
    if (pooled) {
      company_theta = place_positive_lp(z_theta, company_theta, sd_given[1], theta_estimate, theta_precision);
      omega_shift = sd_company[2] * cor_factor[2, 1] / sd_given[1] * (company_theta - theta);
    }

    vector[n_companies] conditional_omega = omega_estimate
                                            .* exp(omega_slope .* log(company_theta ./ theta_estimate));
    vector[n_companies] omega_precision = weight * omega_information;
    omega = place_mean_lp(z_industry[2], rough_omega_prior, conditional_omega - omega_shift, omega_precision,
                          sd_given[2]);
    company_omega = omega + omega_shift;
    if (pooled) {
      company_omega = place_positive_lp(z_omega, company_omega, sd_given[2], conditional_omega, omega_precision);
      ulr_shift = sd_company[3] * cor_factor[3, 1] / sd_given[1] * (company_theta - theta)
                  + sd_company[3] * cor_factor[3, 2] / sd_given[2] * (company_omega - omega - omega_shift);
    }
    log_g = log_growth(company_omega[point_company] .* (log_age - log(company_theta)[point_company]), weibull);

    // Each origin's cells imply a loss ratio under these curves, and their weighted mean one for the company.
    vector[n_origins] implied_ulr = exp((log_ratio_sum - run_sums(log_g[cell_point], last_cell)) ./ cell_count);
    vector[n_origins] origin_precision = weight * cell_count ./ square(implied_ulr);
    vector[n_origins] origin_weight = diluted(origin_precision, sd_origin);
    vector[n_companies] ulr_precision = run_sums(origin_weight, last_origin);
    vector[n_companies] ulr_estimate = run_sums(origin_weight .* implied_ulr, last_origin) ./ (ulr_precision + 1e-12);
    ulr = place_mean_lp(z_industry[3], rough_ulr_prior, ulr_estimate - ulr_shift, ulr_precision, sd_given[3]);
    company_ulr = ulr + ulr_shift;
    if (pooled) {
      company_ulr = place_mostly_positive_lp(z_ulr, company_ulr, sd_given[3], ulr_estimate, ulr_precision,
                                             sd_origin / 4);
    }
    origin_ulr = place_positive_lp(z_origin, company_ulr[origin_company], sd_origin, implied_ulr, origin_precision);
  }

  real log_prior = prior_lpdf(ulr | ulr_prior) + prior_lpdf(omega | omega_prior)
                   + prior_lpdf(theta | theta_prior) + prior_lpdf(sigma | sigma_prior)
                   + prior_lpdf(sd_origin | sd_origin_prior);
  if (pooled) {
    log_prior += prior_lpdf(sd_company[1] | sd_theta_prior) + prior_lpdf(sd_company[2] | sd_omega_prior)
                 + prior_lpdf(sd_company[3] | sd_ulr_prior) + lkj_corr_cholesky_lpdf(cor_factor | lkj_shape);
  }
}
model {
  target += log_prior + log_sigma + log_sd_origin; // with the Jacobian of the two logarithms
  if (pooled) {
    company_theta ~ normal(theta, sd_given[1]);
    company_omega ~ normal(omega + omega_shift, sd_given[2]);
    company_ulr ~ normal(ulr + ulr_shift, sd_given[3]);
  }
  origin_ulr ~ normal(company_ulr[origin_company], sd_origin);
  if (!prior_only) {
    log_ratio ~ normal(log(origin_ulr)[cell_origin] + log_g[cell_point], sigma);
  }
}
generated quantities {
  vector[n_cells * pointwise] log_lik;
  for (n in 1 : n_cells * pointwise) {
    real log_median = log(premium[n] * origin_ulr[cell_origin[n]]) + log_g[cell_point[n]];
    log_lik[n] = lognormal_lpdf(paid[n] | log_median, sigma);
  }
}
