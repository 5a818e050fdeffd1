// The terms of medical_trend.stan. The model and the generated quantities both need them, and as transformed
// parameters they would be stored with every draw.
real rho = rho_varies ? sum(free_rho) : fixed_rho;
real lam = lam_varies ? sum(free_lam) : fixed_lam;
real period_noise = sum(period_sd) / relative_noise;  // the data identify period_sd better than this ratio
real top_level_prior = prior_lpdf(relative_noise * unit | noise_prior) + prior_lpdf(sigma_a | sigma_a_prior)
                       + prior_lpdf(sigma_b | sigma_b_prior) + prior_lpdf(sigma_walk | sigma_walk_prior)
                       + prior_lpdf(sigma_lasting | sigma_lasting_prior)
                       + prior_lpdf(sigma_passing | sigma_passing_prior)
                       + (S > 0 ? prior_lpdf(sum(sigma_season) | sigma_season_prior) : 0)
                       + (S > 0 ? prior_lpdf(period_noise | period_noise_prior) : 0)
                       + (rho_varies ? prior_lpdf(rho | rho_prior) : 0)
                       + (lam_varies ? prior_lpdf(lam | lam_prior) : 0);

// Errors and shocks are lognormal factors with a mean of 1. One of variance v has log(1 + v) in its log.
vector[N] variance = (square(relative_noise) * exp(2 * noise_spread * raw_noise))[product] ./ exposure;
vector[N] correlated = log1p(variance);
vector[N] independent = log1p(variance .* (per_year * one_off_share * to_tail_weights(raw_one_off, one_off_tail)
                                           + (per_year - 1) * square(period_noise))) + extra_variance;
vector[N] log_shortfall = append_row(shortfall, 0)[shortfall_index];
vector[N] centred = log_claim - log_shortfall + 0.5 * (correlated + independent);

vector[2 * Y - 1] shock_variance
    = log1p(append_row(rep_vector(square(sigma_lasting), Y - 1), rep_vector(square(sigma_passing), Y))
            .* to_tail_weights(raw_shock, shock_tail));
vector[K] effect_mean = append_row(append_row(-0.5 * shock_variance, rep_vector(0, S)), given_mean);
vector[K] effect_sd = append_row(append_row(sqrt(shock_variance), rep_vector(sum(sigma_season), S)), given_sd);

array[5 + T] matrix[P, J + 3] filtered
    = filter_products(to_grid(centred, cell_index, P, T), to_grid(sqrt(correlated), cell_index, P, T),
                      to_grid(independent, cell_index, P, T), sigma_a, sigma_b, sigma_walk, rho, lam,
                      is_observed, time, basis);
matrix[K + 1, K + 1] root = factor_shared_precision(sum_cross_products(filtered, T, J), effect_mean, effect_sd,
                                                    mapping);
real marginal = sum(filtered[5][:, 4]) - sum(log(diagonal(root)[1:K])) - 0.5 * square(root[K + 1, K + 1]);
