"""Inflation models scored on later claims."""
