"""Inflation forecasts side by side."""
