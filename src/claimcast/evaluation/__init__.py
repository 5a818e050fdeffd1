"""The common parts of backtests and comparisons: model names, splits, folds, scores and a base result."""
