"""Compound trend through shared shocks, with what the actuary knows."""
