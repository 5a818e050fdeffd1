// Meyers' changing settlement rate model, for one triangle:
//   log(cumulative paid / premium) ~ normal(alpha[i] + beta[d] * (1 - gamma)^years[i], sigma[d])
// beta is 0 at the last age, and sigma[d]^2 is the sum of the variance steps from age d on.
//
// Only gamma and the variances are sampled. alpha and beta are integrated out of the likelihood, and
// drawn exactly afterwards: see functions/csr.stan.
functions {
  #include functions/priors.stan
  #include functions/csr.stan
}
data {
  int<lower=2> origins;
  int<lower=2> ages;
  int<lower=1> cells;
  array[cells] int<lower=1, upper=origins> origin;
  array[cells] int<lower=1, upper=ages> age;
  vector[cells] log_ratio;
  vector[origins] years;  // since the first origin

  real alpha_mean;
  real<lower=0> alpha_sd;
  real beta_mean;
  real<lower=0> beta_sd;
  vector[4] gamma_prior;
  real<lower=0> smallest_step;
  real<lower=smallest_step> largest_step;

  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> pointwise;
}
transformed data {
  // The cells on their grid, with alpha's prior mean subtracted. Both are 0 where a cell is not used.
  matrix[origins, ages] used = rep_matrix(0, origins, ages);
  matrix[origins, ages] y = rep_matrix(0, origins, ages);
  if (!prior_only) {
    for (n in 1 : cells) {
      used[origin[n], age[n]] = 1;
      y[origin[n], age[n]] = log_ratio[n] - alpha_mean;
    }
  }
}
parameters {
  real<multiplier=0.02> slowing;  // log(1 - gamma); the multiplier shortens the warm-up
  vector<lower=smallest_step, upper=largest_step>[ages] variance_step;  // uniform
}
transformed parameters {
  real gamma = -expm1(slowing);
  vector[ages] variance = reverse(cumulative_sum(reverse(variance_step)));
  vector[origins] speed = exp(years * slowing);  // (1 - gamma)^years
}
model {
  target += prior_lpdf(gamma | gamma_prior) + slowing;  // with the Jacobian
  // y[i, d] ~ normal(alpha[i] + beta[d] * speed[i], sqrt(variance[d])), under the priors of alpha and beta
  observe_settlement_lp(y, used, speed, variance, alpha_sd, beta_mean, beta_sd);
}
generated quantities {
  vector[ages] sigma = sqrt(variance);
  vector[ages] beta;
  vector[origins] alpha;
  {
    vector[origins + ages - 1] drawn = alpha_and_beta_rng(y, used, speed, variance, alpha_mean, alpha_sd,
                                                          beta_mean, beta_sd);
    alpha = head(drawn, origins);
    beta = append_row(tail(drawn, ages - 1), 0);
  }
  vector[pointwise ? cells : 0] log_lik;
  for (n in 1 : size(log_lik)) {
    log_lik[n] = normal_lpdf(log_ratio[n] | alpha[origin[n]] + beta[age[n]] * speed[origin[n]], sigma[age[n]]);
  }
  real log_prior = prior_lpdf(gamma | gamma_prior) + normal_lpdf(alpha | alpha_mean, alpha_sd)
                   + normal_lpdf(beta[1 : ages - 1] | beta_mean, beta_sd);
}
