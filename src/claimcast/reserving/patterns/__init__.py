"""Development patterns: the selection of factors, their averages, tails and variances."""
