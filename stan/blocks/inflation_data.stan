// The data of all three inflation programs. Each matrix has a row for each product: its observed years in
// order, then zeros.
int<lower=1> P;                          // products
int<lower=2> T;                          // observed years of the longest product
array[P] int<lower=1, upper=T> years;    // observed years of each product
matrix<lower=0, upper=1>[P, T] observed;
matrix[P, T] time;                       // -1 in the last observed year
matrix<lower=0>[P, T] weight;            // sqrt(exposure / reference exposure) / (1 + iota time)
matrix[P, T] claim;                      // divided by `unit`
real<lower=0> unit;                      // the median claim

int<lower=1, upper=3> level_form;        // see functions/levels.stan
vector[P] level_guess;
vector<lower=0>[P] level_guess_precision;

vector[4] level_prior;                   // see functions/priors.stan
vector[4] sigma_a_prior;
vector[4] inflation_prior;
vector[4] variance_prior;
real<lower=0> per_person;                // if above 0, variance_prior is for the noise, sigma x per_person

int<lower=0, upper=1> prior_only;
int<lower=0, upper=1> pointwise;
