"""Outlier checks on single inputs: cells, premiums and the tail factor."""
