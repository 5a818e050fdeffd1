"""Simulated portfolios, whose true values are known."""
