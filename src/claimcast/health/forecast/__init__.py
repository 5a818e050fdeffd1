"""What every Bayesian inflation model gives: its result, tables and plots."""
