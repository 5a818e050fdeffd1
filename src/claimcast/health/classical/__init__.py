"""Least-squares lines and Rusam's method."""
