"""The variance and correlation of claims, from a bootstrap of persons."""
